//! `cargo xtask package`: a .deb, with Kerberos, units, example settings, man pages and completions.

use crate::install;
use anyhow::Result;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use xtask::shell::{self, command, read, run};

/// Each server, what it does, and what its unit has besides the common part.
const SERVERS: [(&str, &str, &str); 4] = [
    ("control", "control plane", ""),
    ("edge", "edge", ""),
    ("broker", "broker", ""),
    (
        "relay",
        "relay",
        "# For XDP. Without them the relay forwards in user space.\nCapabilityBoundingSet=CAP_BPF CAP_NET_ADMIN\nAmbientCapabilities=CAP_BPF CAP_NET_ADMIN\nSystemCallFilter=bpf",
    ),
];

pub fn build() -> Result<()> {
    install::packages(&[install::KERBEROS, &["dpkg-dev"]].concat())?;
    run(&mut command("cargo build --locked --release --features kerberos"))?;
    let (taut, stage) = (shell::target().join("release/taut"), tempfile::tempdir()?);
    let source = |name: &str| std::fs::read_to_string(shell::project().join(name));
    let put = |name: &str, bytes: &[u8], mode| {
        let file = stage.path().join(name);
        file.parent().map(std::fs::create_dir_all).transpose()?;
        std::fs::write(&file, bytes)
            .and_then(|()| std::fs::set_permissions(&file, PermissionsExt::from_mode(mode)))
    };
    put("usr/bin/taut", &std::fs::read(&taut)?, 0o755)?;
    let mut settings = String::new();
    for (role, description, more) in SERVERS {
        let unit = source("packaging/server.service")?
            .replace("@ROLE@", role)
            .replace("@DESCRIPTION@", description)
            .replace("@MORE@", more);
        put(&format!("usr/lib/systemd/system/tautline-{role}.service"), unit.as_bytes(), 0o644)?;
        put(
            &format!("etc/tautline/{role}.toml"),
            source(&format!("packaging/{role}.toml"))?.as_bytes(),
            0o644,
        )?;
        settings += &format!("/etc/tautline/{role}.toml\n");
    }
    for (shell, name) in [
        ("bash", "bash-completion/completions/taut"),
        ("zsh", "zsh/vendor-completions/_taut"),
        ("fish", "fish/vendor_completions.d/taut.fish"),
    ] {
        put(
            &format!("usr/share/{name}"),
            read(Command::new(&taut).args(["completions", shell]))?.as_bytes(),
            0o644,
        )?;
    }
    put("usr/share/doc/tautline/copyright", source("LICENSE")?.as_bytes(), 0o644)?;
    let pages = stage.path().join("usr/share/man/man1");
    std::fs::create_dir_all(&pages)?;
    run(Command::new(&taut).arg("manual").arg(&pages))?;
    run(command("gzip -9nr").arg(&pages))?;
    run(command("cp -r README.md docs").arg(stage.path().join("usr/share/doc/tautline")))?;
    run(command("strip").arg(stage.path().join("usr/bin/taut")))?;

    let (version, architecture) =
        (env!("CARGO_PKG_VERSION"), read(&mut command("dpkg --print-architecture"))?);
    let control = source("packaging/control")?
        .replace("@VERSION@", version)
        .replace("@ARCHITECTURE@", architecture.trim())
        .replace("@LIBRARIES@", &libraries(&taut)?);
    put("DEBIAN/control", control.as_bytes(), 0o644)?;
    put("DEBIAN/conffiles", settings.as_bytes(), 0o644)?;
    ["postinst", "prerm"].into_iter().try_for_each(|script| {
        put(&format!("DEBIAN/{script}"), source(&format!("packaging/{script}"))?.as_bytes(), 0o755)
    })?;
    run(command("chmod -R a+rX,go-w").arg(stage.path()))?;
    let package = shell::target().join(format!("tautline_{version}_{}.deb", architecture.trim()));
    run(command("dpkg-deb --root-owner-group --build").arg(stage.path()).arg(package))
}

/// The packages and versions that a program is linked against.
fn libraries(program: &std::path::Path) -> Result<String> {
    // The tool wants to be run in a source package.
    let folder = tempfile::tempdir()?;
    std::fs::create_dir(folder.path().join("debian"))
        .and_then(|()| std::fs::write(folder.path().join("debian/control"), ""))?;
    Ok(read(command("dpkg-shlibdeps -O").arg(program).current_dir(&folder))?
        .trim()
        .replace("shlibs:Depends=", ""))
}
