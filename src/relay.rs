//! `taut relay`

use crate::options::{self, Global};
use crate::server::{self, Place};
use anyhow::Result;
use tautline::internal::Relay;
use tautline_identity::settings::{List, Parsed, XdpChoice};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    place: Place,
    /// The relay above this one, and others to fall back on. Without it, this is a root
    #[arg(long, value_name = "ADDR[,ADDR…]", value_parser = options::addresses)]
    sponsor: Option<List<String>>,
    /// auto, driver, generic or off [default: auto]
    #[arg(long, value_name = "MODE")]
    xdp: Option<XdpChoice>,
    /// An interface to attach XDP to; give it once for each [default: the one with the address]
    #[arg(long = "interface", value_name = "NAME")]
    interfaces: Vec<String>,
}

pub fn run(global: &Global, args: Args) -> Result<()> {
    let mut settings = args.place.settings(global)?;
    let relay = &mut settings.relay;
    relay.sponsor = args.sponsor.unwrap_or(std::mem::take(&mut relay.sponsor));
    relay.xdp = args.xdp.map_or(relay.xdp, Parsed);
    if !args.interfaces.is_empty() {
        relay.interfaces = List(args.interfaces);
    }
    let relay = Relay::start(&settings.into())?;
    let mut signals = server::Signals::catch()?;
    server::announce(relay.address());
    signals.wait_for_stop(|| Ok("nothing"));
    Ok(())
}
