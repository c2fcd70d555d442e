//! Installing what the tasks need beyond Rust and a C compiler.

use anyhow::{Result, ensure};
use std::path::{Path, PathBuf};
use std::process::Command;
use xtask::shell::{self, command, has_program, read, run};

pub const KERBEROS: &[&str] =
    &["libkrb5-dev", "libclang-dev", "pkg-config", "krb5-kdc", "krb5-admin-server", "krb5-user"];

/// Installs the Debian packages that are missing, through `sudo` unless this is root.
pub fn packages(wanted: &[&str]) -> Result<()> {
    if !has_program("apt-get") {
        eprintln!(
            "This is not Debian or Ubuntu. Install your system's versions of: {}",
            wanted.join(" ")
        );
        return Ok(());
    }
    let installed = |package: &str| {
        read(command("dpkg-query -W -f ${db:Status-Status}").arg(package))
            .is_ok_and(|status| status == "installed")
    };
    let missing: Vec<_> = wanted.iter().filter(|package| !installed(package)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    ensure!(shell::is_root() || has_program("sudo"), "root is needed to install {missing:?}");
    refresh_package_lists()?;
    run(apt_get("install -y --no-install-recommends").args(missing))
}

pub fn refresh_package_lists() -> Result<()> {
    run(&mut apt_get("update"))
}

fn apt_get(words: &str) -> Command {
    let sudo = if shell::is_root() { "" } else { "sudo" };
    command(&format!("{sudo} env DEBIAN_FRONTEND=noninteractive apt-get -qq {words}"))
}

/// Installs the npm packages of `package.json`, and gives the folder of their programs.
pub fn node_modules() -> Result<PathBuf> {
    if !has_program("npm") {
        packages(&["nodejs", "npm"])?;
    }
    if read(&mut command("npm ls")).is_err() {
        run(&mut command("npm install --no-package-lock --no-audit --no-fund"))?;
    }
    Ok(shell::project().join("node_modules/.bin"))
}

/// Installs CMake's own Python package in `folder`, and gives its program. Debian's is too old for Aeron.
pub fn cmake(folder: &Path) -> Result<PathBuf> {
    let program = folder.join("bin/cmake");
    if !program.is_file() {
        packages(&["python3-venv"])?;
        run(command("python3 -m venv").arg(folder))?;
        run(Command::new(folder.join("bin/pip")).args(["install", "--quiet", "cmake==3.31.*"]))?;
    }
    Ok(program)
}

/// The name of this machine's target.
pub fn host() -> Result<String> {
    Ok(read(&mut command("rustc --print host-tuple"))?.trim().into())
}
