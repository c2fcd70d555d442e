//! `taut init`

use crate::options::wrong_usage;
use crate::{key, output};
use anyhow::{Context, Result, ensure};
use std::fmt::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use tautline_control::permissions::check_key_name;
use tautline_identity::files;
use tautline_identity::settings::{self, DEFAULT_CONTROL};

#[derive(clap::Args)]
pub struct Args {
    /// The folder to write to. No file in it is overwritten
    #[arg(default_value = "tautline")]
    folder: PathBuf,
    /// Where the control plane will listen
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_CONTROL)]
    listen: SocketAddr,
    /// The host:port at which clients will reach it [default: from --listen]
    #[arg(long, value_name = "HOST:PORT")]
    address: Option<String>,
    /// A client to make a key and settings for; give it once for each
    #[arg(long = "client", value_name = "NAME", default_value = "client", value_parser = client_name)]
    clients: Vec<String>,
}

fn client_name(name: &str) -> Result<String, String> {
    check_key_name(name)?;
    if ["control", "permissions"].contains(&name) {
        Err("that file name is taken".into())
    } else {
        Ok(name.into())
    }
}

pub fn run(args: &Args) -> Result<()> {
    let address = args.address.clone().unwrap_or_else(|| match args.listen.ip().is_unspecified() {
        true => format!(
            "{}:{}",
            rustix::system::uname().nodename().to_string_lossy(),
            args.listen.port()
        ),
        false => args.listen.to_string(),
    });
    settings::check_address(&address).unwrap_or_else(|cause| wrong_usage(cause));
    if address.ends_with(":0") {
        wrong_usage("clients need a fixed port, so it cannot be 0");
    }
    write_set_up(&args.folder, args.listen, &address, &args.clients)?;
    let (folder, client) = (args.folder.display(), &args.clients[0]);
    output::print(&format!(
        "Wrote keys, settings and permissions to {folder}. Start the control plane, then use it:\n\n  \
         taut control --config {folder}/control.toml\n  \
         taut pub --config {folder}/{client}.toml /hello world\n  \
         taut sub --config {folder}/{client}.toml /hello\n"
    ))
}

/// Writes `control.toml`, `permissions.toml`, and `NAME.toml` for each client, with their keys.
pub fn write_set_up(
    folder: &Path,
    listen: SocketAddr,
    address: &str,
    clients: &[String],
) -> Result<()> {
    std::fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    let file = |name: &str, extension: &str| folder.join(format!("{name}.{extension}"));
    for (at, name) in
        clients.iter().map(String::as_str).chain(["control", "permissions"]).enumerate()
    {
        ensure!(
            !clients.iter().take(at).any(|other| other == name),
            "the client {name} is named twice"
        );
        for taken in [file(name, "toml"), file(name, "key")] {
            ensure!(
                taken.symlink_metadata().is_err(),
                "{} exists already, so nothing was written",
                taken.display()
            );
        }
    }
    let (server_key, mut keys) = (key::create(&file("control", "key"))?, String::new());
    for name in clients {
        writeln!(keys, "{name:?} = \"{}\"", key::create(&file(name, "key"))?)?;
        let settings = format!(
            "control = \"{address}\"\n\n[identity]\nkey_file = \"{name}.key\"\n\n[trust]\nkey = \"{server_key}\""
        );
        files::create(&file(name, "toml"), &settings, false)?;
    }
    let control = format!(
        "[identity]\nkey_file = \"control.key\"\n\n[server]\nlisten = \"{listen}\"\npermissions = \"permissions.toml\""
    );
    files::create(&file("control", "toml"), &control, false)?;
    let permissions = format!(
        "# Send the control plane SIGHUP after a change. `taut permissions check` explains a decision.\n\n\
         # `taut key new FILE` makes another key, and prints what goes here.\n[keys]\n{keys}\n\
         [groups]\nadmins = {clients:?}\n\n\
         [members]\nedge = \"group:admins\"\nbroker = \"group:admins\"\nrelay = \"group:admins\"\n\n\
         # The rights are subscribe, write, list, publish and publish-default.\n\
         [[rule]]\npath = \"/\"\nwho = \"group:admins\"\nallow = \"all\"\n\n\
         [[rule]]\npath = \"/home/$user\"\nwho = \"authenticated\"\nallow = \"all\""
    );
    Ok(files::create(&file("permissions", "toml"), &permissions, false)?)
}
