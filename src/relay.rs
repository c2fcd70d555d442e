//! `taut relay`

use crate::options::{self, Global};
use crate::server::{self, Place};
use anyhow::Result;
use tautline::Config;
use tautline::internal::Relay;
use tautline_identity::settings::{List, Parsed, Settings, XdpChoice};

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

impl Args {
    fn apply(&self, mut settings: Settings) -> Config {
        let relay = &mut settings.relay;
        if let Some(sponsor) = &self.sponsor {
            relay.sponsor = sponsor.clone();
        }
        relay.xdp = self.xdp.map_or(relay.xdp, Parsed);
        if !self.interfaces.is_empty() {
            relay.interfaces = List(self.interfaces.clone());
        }
        settings.into()
    }
}

pub fn run(global: &Global, args: Args) -> Result<()> {
    let relay = Relay::start(&args.apply(args.place.settings(global)?))?;
    let mut signals = server::Signals::catch()?;
    server::announce(relay.address());
    signals.wait_for_stop(|| {
        relay.reload(&args.apply(args.place.read_settings(global)?))?;
        Ok("relay.sponsor")
    });
    Ok(())
}
