//! Building Aeron's C client and media driver, for the peers to link.

use crate::install;
use anyhow::{Context, Result, bail};
use std::path::{Path, PathBuf};
use std::process::Command;
use xtask::shell::{self, command, run};

/// This crate holds the sources of Aeron 1.52.2, and nothing else of it is used. Its later versions
/// hold an Aeron that has not been released.
const CRATE: &str = "rusteron-media-driver";
const VERSION: &str = "0.2.10";

const SWITCHED_OFF: [&str; 9] = [
    "BUILD_AERON_ARCHIVE_API",
    "AERON_TESTS",
    "AERON_UNIT_TESTS",
    "AERON_SYSTEM_TESTS",
    "AERON_BUILD_SAMPLES",
    "AERON_BUILD_DOCUMENTATION",
    "AERON_INSTALL_TARGETS",
    // Without libbsd, whether or not the host has it, so that the peers know what to link.
    "LIBBSD_EXISTS",
    "BSDSTDLIB_H_EXISTS",
];

/// Builds the static library unless it is there, and gives its folder.
pub fn library() -> Result<PathBuf> {
    let home = shell::target().join("peers/aeron");
    let build = home.join("build");
    let libraries = build.join("lib");
    if libraries.join("libaeron_driver_static.a").is_file() {
        return Ok(libraries);
    }
    install::packages(&["g++", "make", "uuid-dev"])?;
    let cmake = install::cmake(&home.join("cmake"))?;
    // A copy, so that the build cannot write into Cargo's cache.
    let source = home.join("source");
    run(command("cp -rT").arg(unpack()?.join("aeron")).arg(&source))?;

    let mut configure = Command::new(&cmake);
    configure.arg("-S").arg(&source).arg("-B").arg(&build);
    configure.arg("-DCMAKE_BUILD_TYPE=Release");
    configure.args(SWITCHED_OFF.map(|option| format!("-D{option}=OFF")));
    run(&mut configure)?;
    let jobs = std::thread::available_parallelism()?.to_string();
    let mut compile = Command::new(&cmake);
    compile.arg("--build").arg(&build);
    run(compile.args(["--target", "aeron_driver_static", "--parallel", &jobs]))?;
    Ok(libraries)
}

/// Has Cargo download and unpack the crate, and finds where it put it.
fn unpack() -> Result<PathBuf> {
    shell::read(&mut command(&format!("cargo info {CRATE}@{VERSION}")))?;
    let cargo_home = std::env::var_os("CARGO_HOME").context("run this as `cargo xtask`")?;
    for registry in std::fs::read_dir(Path::new(&cargo_home).join("registry/src"))? {
        let folder = registry?.path().join(format!("{CRATE}-{VERSION}"));
        if folder.is_dir() {
            return Ok(folder);
        }
    }
    bail!("Cargo did not unpack {CRATE} {VERSION}")
}
