//! `cargo xtask kernels`: system tests on Debian's older kernels, in QEMU.
//!
//! The guest has no disk and no network. Its only file system is an archive of the test program,
//! `taut` and the tools that they call, each at the path that it has on this host.

use crate::install;
use anyhow::{Context, Result, bail, ensure};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use xtask::shell::{self, command, read, run};

/// Each version, and the package of Debian 12 that depends on its newest image.
const KERNELS: [(&str, &str); 2] =
    [("6.1", "linux-image-cloud-amd64"), ("6.12", "linux-image-6.12-cloud-amd64")];

/// The tests that depend on the kernel. Emulation is too slow for all of them.
const TESTS: &[&str] = &[
    "kernels::",
    "xdp::it_is_safe_on_a_busy_host",
    "xdp::the_kernel_and_user_space_give_the_same_verdict_and_bytes",
    "xdp::auto_delivers_with_default_offloads",
    "xdp::a_checksum_that_was_left_to_the_device_comes_out_right",
    "a_killed_publisher_is_replaced_by_its_twin",
    "a_relay_on_loopback_needs_no_settings",
    "io_uring_is_chosen_where_the_host_allows_it",
];

/// BusyBox's versions of these lack what the tests use.
const TOOLS: &[&str] = &[
    "cat", "ethtool", "ip", "nft", "nsenter", "nstat", "prlimit", "setpriv", "sh", "ss", "unshare",
];

/// In the order of loading.
const MODULES: &[&str] = &[
    "crc32c-intel",
    "libcrc32c",
    "nfnetlink",
    "nf_tables",
    "llc",
    "stp",
    "bridge",
    "veth",
    "inet_diag",
    "tcp_diag",
];

const PASSED: &str = "the guest's tests have passed";
/// After this a guest counts as hung.
const TIME_LIMIT: &str = "12m";

pub fn test(filters: &[String]) -> Result<()> {
    let tools = ["busybox-static", "cpio", "ethtool", "iproute2", "nftables", "qemu-system-x86"];
    install::packages(&[install::KERBEROS, &tools].concat())?;
    let filters = if filters.is_empty() { TESTS.join(" ") } else { filters.join(" ") };
    let programs = Programs::build()?;
    let mut guests = Vec::new();
    for (version, package) in KERNELS {
        guests.push(Guest::pack(version, &unpack_kernel(version, package)?, &programs, &filters)?);
    }
    std::thread::scope(|scope| {
        let running: Vec<_> = guests.iter().map(|guest| scope.spawn(|| guest.run())).collect();
        running.into_iter().try_for_each(|guest| guest.join().expect("it does not panic"))
    })
}

struct Programs {
    taut: PathBuf,
    tests: PathBuf,
}

impl Programs {
    fn build() -> Result<Self> {
        let build = "cargo test --locked --workspace --features kerberos --test system --no-run";
        run(&mut command(build))?;
        let messages = read(command(build).arg("--message-format=json"))?;
        let executable = |name: &str| {
            messages
                .lines()
                .filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok())
                .filter(|message| message["target"]["name"] == name)
                .find_map(|message| message["executable"].as_str().map(PathBuf::from))
                .with_context(|| format!("cargo has not built {name}"))
        };
        Ok(Self { taut: executable("taut")?, tests: executable("system")? })
    }
}

/// Gives the folder with the files of a kernel's package, which is downloaded once.
fn unpack_kernel(version: &str, package: &str) -> Result<PathBuf> {
    let kernels = shell::target().join("kernels");
    let folder = kernels.join(version);
    if folder.is_dir() {
        return Ok(folder);
    }
    install::refresh_package_lists()?;
    let dependencies = read(command("apt-cache depends").arg(package))
        .context("the kernels come from Debian 12's packages")?;
    let image = dependencies
        .lines()
        .find_map(|line| line.trim().strip_prefix("Depends: "))
        .with_context(|| format!("{package} depends on no image"))?;
    std::fs::create_dir_all(&kernels)?;
    let scratch = tempfile::tempdir_in(&kernels)?;
    run(command("sh -ec")
        .arg(format!("apt-get -qq download {image}; dpkg-deb -x *.deb files"))
        .current_dir(&scratch))?;
    std::fs::rename(scratch.path().join("files"), &folder)?;
    Ok(folder)
}

/// The one file below `folder` whose name matches.
fn find(folder: &Path, pattern: &str) -> Result<PathBuf> {
    let found = read(command("find").arg(folder).args(["-name", pattern]))?;
    let first = found.lines().next();
    first.map(PathBuf::from).with_context(|| format!("{} has no {pattern}", folder.display()))
}

/// The folder that becomes a guest's file system.
struct Root(PathBuf);

impl Root {
    fn copy(&self, file: &Path, to: &Path) -> Result<()> {
        let to = self.0.join(to.strip_prefix("/")?);
        std::fs::create_dir_all(to.parent().context("a file has a folder")?)?;
        std::fs::copy(file, to).with_context(|| format!("cannot copy {}", file.display()))?;
        Ok(())
    }

    /// With the libraries that it is linked against.
    fn copy_program(&self, program: &Path, to: &Path) -> Result<()> {
        self.copy(program, to)?;
        // It fails for a static program.
        let listed = read(command("ldd").arg(program)).unwrap_or_default();
        for library in listed.split_whitespace().filter(|word| word.starts_with('/')) {
            self.copy(library.as_ref(), library.as_ref())?;
        }
        Ok(())
    }

    fn copy_tool(&self, name: &str, folder: &str) -> Result<()> {
        let program = shell::find_program(name).with_context(|| format!("{name} is missing"))?;
        self.copy_program(&program, &Path::new(folder).join(name))
    }
}

struct Guest {
    version: &'static str,
    image: PathBuf,
    folder: tempfile::TempDir,
}

impl Guest {
    fn pack(
        version: &'static str,
        kernel: &Path,
        programs: &Programs,
        filters: &str,
    ) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let root = Root(folder.path().join("root"));
        root.copy_tool("busybox", "/bin")?;
        for tool in TOOLS {
            root.copy_tool(tool, "/usr/bin")?;
        }
        root.copy_program(&programs.taut, &programs.taut)?;
        root.copy_program(&programs.tests, &programs.tests)?;
        for module in MODULES {
            let file = find(kernel, &format!("{module}.ko*"))?;
            root.copy(&file, &Path::new("/modules").join(file.file_name().unwrap_or_default()))?;
        }
        let init = root.0.join("init");
        std::fs::write(&init, init_script(&programs.tests, filters))?;
        std::fs::set_permissions(&init, PermissionsExt::from_mode(0o755))?;
        read(command("sh -ec").arg("find . | cpio -o -H newc > ../initrd").current_dir(&root.0))?;
        Ok(Self { version, image: find(kernel, "vmlinuz-*")?, folder })
    }

    fn run(&self) -> Result<()> {
        let console = read(&mut self.qemu())?;
        eprintln!("Linux {}:\n{console}", self.version);
        if !console.contains(PASSED) {
            bail!("the tests have failed on Linux {}", self.version);
        }
        ensure!(!console.contains("running 0 tests"), "no test matches");
        Ok(())
    }

    fn qemu(&self) -> Command {
        // With `--preserve-status` a hung guest's output is shown too.
        let mut qemu =
            command(&format!("timeout --preserve-status {TIME_LIMIT} qemu-system-x86_64"));
        qemu.args(["-accel", "tcg", "-cpu", "max", "-m", "2048"]);
        qemu.args(["-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"]);
        // With fixed addresses, QEMU translates a program once rather than at each start.
        qemu.args(["-serial", "stdio", "-append", "console=ttyS0 quiet panic=-1 norandmaps"]);
        qemu.arg("-kernel").arg(&self.image).arg("-initrd").arg(self.folder.path().join("initrd"));
        qemu
    }
}

fn init_script(tests: &Path, filters: &str) -> String {
    format!(
        r#"#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin CI=1
mkdir -p /dev /etc /proc /sys /tmp
chmod 755 /
chmod 1777 /tmp
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
echo 127.0.0.1 localhost > /etc/hosts
unxz /modules/*.xz 2>/dev/null
for module in {modules}; do insmod /modules/$module.ko; done
ip link set lo up
uname -r
'{tests}' --include-ignored --test-threads=1 --color=never {filters} && echo "{PASSED}"
poweroff -f
"#,
        modules = MODULES.join(" "),
        tests = tests.display(),
    )
}
