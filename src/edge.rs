//! `taut edge`

use crate::options::Global;
use crate::output;
use crate::server::{self, Place};
use anyhow::Result;
use std::net::SocketAddr;
use std::path::PathBuf;
use tautline::internal::Edge;
use tautline_identity::settings::{EdgeRole, Parsed, Settings};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    place: Place,
    /// Also serve JSON over WebSocket, and a page that shows the namespace
    #[arg(long, value_name = "ADDR")]
    websocket: Option<SocketAddr>,
    /// A PEM chain, for TLS on that port
    #[arg(long, value_name = "FILE", requires = "private_key")]
    certificate: Option<PathBuf>,
    /// The certificate's key, as PEM
    #[arg(long, value_name = "FILE", requires = "certificate")]
    private_key: Option<PathBuf>,
    /// A web origin that may connect besides the edge's own page; give it once for each
    #[arg(long = "origin", value_name = "URL", value_parser = tautline_identity::settings::origin)]
    origins: Vec<String>,
    /// edge (holds clients), search (finds the edges that want an address) or both [default: both]
    #[arg(long)]
    role: Option<EdgeRole>,
}

impl Args {
    /// Puts these options on top of the settings.
    fn apply(&self, mut settings: Settings) -> Settings {
        let own = &mut settings.edge;
        own.websocket = self.websocket.or(own.websocket);
        own.certificate = self.certificate.clone().or(own.certificate.take());
        own.private_key = self.private_key.clone().or(own.private_key.take());
        own.origins.0.extend_from_slice(&self.origins);
        own.role = self.role.map_or(own.role, Parsed);
        settings
    }
}

pub fn run(global: &Global, args: Args) -> Result<()> {
    let settings = args.apply(args.place.settings(global)?);
    let has_tls = settings.edge.certificate.is_some();
    let edge = Edge::start(&settings.into())?;
    let mut signals = server::Signals::catch()?;
    server::announce(edge.address());
    if let Some(address) = edge.websocket() {
        let scheme = if has_tls { "wss" } else { "ws" };
        let _ = output::print(&format!("websocket on {scheme}://{address}/\n"));
    }
    signals.wait_for_stop(|| {
        edge.reload(&args.apply(args.place.read_settings(global)?).into())?;
        Ok(if has_tls {
            "the certificate, the origins, node_timeout, client_silence and client_backlog_bytes"
        } else {
            "the origins, node_timeout, client_silence and client_backlog_bytes"
        })
    });
    edge.drain();
    Ok(())
}
