//! `taut edge`

use crate::options::Global;
use crate::output;
use crate::server::{self, Place};
use anyhow::Result;
use std::net::SocketAddr;
use std::path::PathBuf;
use tautline::internal::Edge;
use tautline_identity::settings::{EdgeRole, Parsed};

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

pub fn run(global: &Global, args: Args) -> Result<()> {
    let mut settings = args.place.settings(global)?;
    let own = &mut settings.edge;
    own.websocket = args.websocket.or(own.websocket);
    own.certificate = args.certificate.or(own.certificate.take());
    own.private_key = args.private_key.or(own.private_key.take());
    own.origins.0.extend(args.origins);
    own.role = args.role.map_or(own.role, Parsed);
    let (scheme, edge) =
        (if own.certificate.is_some() { "wss" } else { "ws" }, Edge::start(&settings.into())?);
    let mut signals = server::Signals::catch()?;
    server::announce(edge.address());
    let _ = edge
        .websocket()
        .map(|address| output::print(&format!("websocket on {scheme}://{address}/\n")));
    signals.wait_for_stop(|| Ok("nothing"));
    edge.drain();
    Ok(())
}
