//! `taut connect`

use crate::options::Global;
use crate::server;
use anyhow::{Context, Result, ensure};
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::os::unix::net::UnixStream;
use tautline::Path;
use tautline::internal::Connector;

#[derive(clap::Args)]
pub struct Args {
    /// The path under which the service is exposed
    name: Path,
    /// Carry each connection to this address, rather than standard input and output
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    #[command(flatten)]
    metrics: crate::options::Metrics,
}

pub fn run(global: &Global, args: &Args) -> Result<()> {
    args.metrics.serve(None)?;
    let settings = global.settings()?;
    let (insecure, connector) =
        (settings.insecure, Connector::start(&settings.into(), &args.name)?);
    let Some(address) = args.listen else {
        return carry_standard_streams(&connector).with_context(|| args.name.to_string());
    };
    ensure!(
        address.ip().to_canonical().is_loopback() || insecure,
        "anyone who can reach {address} could use the tunnel in your name; allow that with `--insecure`"
    );
    let mut signals = server::stop_signals()?;
    server::announce(connector.listen(address)?);
    signals.forever().next();
    Ok(())
}

/// Ends when the service has ended its side and, unless it is a terminal, the input has too.
fn carry_standard_streams(connector: &Connector) -> Result<()> {
    let (ours, theirs) = UnixStream::pair()?;
    theirs.set_nonblocking(true)?;
    let (outcome, inward) = (connector.carry(theirs.into()), ours.try_clone()?);
    std::thread::spawn(move || {
        copy(io::stdin(), &inward).and_then(|()| inward.shutdown(Shutdown::Write))
    });
    match copy(&ours, io::stdout()) {
        // The tunnel's own outcome says why.
        Err(cause) if cause.kind() != io::ErrorKind::ConnectionReset => return Err(cause.into()),
        _ if io::IsTerminal::is_terminal(&io::stdin()) => drop(ours.shutdown(Shutdown::Write)),
        // The reader may wait for the end of the output before it ends the input.
        _ => rustix::stdio::dup2_stdout(std::fs::File::create("/dev/null")?)?,
    }
    Ok(outcome.wait()?)
}

fn copy(mut from: impl Read, mut to: impl Write) -> io::Result<()> {
    let mut buffer = vec![0; 128 << 10];
    loop {
        match from.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(length) => to.write_all(&buffer[..length]).and_then(|()| to.flush())?,
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
}
