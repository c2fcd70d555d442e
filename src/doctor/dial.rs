//! The doctor's own connections, on blocking sockets.

use anyhow::{Context, Result};
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::mpsc;
use std::time::Duration;
use tautline_identity::blocking::Connection;
use tautline_identity::credentials::{Credentials, ServerName};
use tautline_identity::settings;
use tautline_protocol::handshake::Client;
use tautline_protocol::message::control::{Response, Welcome};

const ANSWER_TIME: Duration = Duration::from_secs(5);
/// How long one of a name's addresses is tried alone, before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);

/// Connects to whichever address of `host:port` answers first.
pub(super) fn connect(address: &str) -> Result<TcpStream> {
    let found = settings::resolve(address).map_err(anyhow::Error::msg)?;
    let socket = race(found)?;
    socket.set_read_timeout(Some(ANSWER_TIME))?;
    Ok(socket)
}

fn race(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let (report, outcomes) = mpsc::channel();
    let mut failure = io::Error::other("the name has no address");
    for address in addresses {
        let report = report.clone();
        std::thread::Builder::new()
            .spawn(move || report.send(TcpStream::connect_timeout(&address, ANSWER_TIME)))?;
        match outcomes.recv_timeout(HEAD_START) {
            Ok(Ok(socket)) => return Ok(socket),
            Ok(Err(cause)) => failure = cause,
            Err(_) => {}
        }
    }
    drop(report);
    for outcome in outcomes {
        match outcome {
            Ok(socket) => return Ok(socket),
            Err(cause) => failure = cause,
        }
    }
    Err(failure)
}

/// Connects to a replica of the control plane.
pub(super) fn greet(
    address: &str,
    credentials: &Credentials,
    name: &ServerName,
) -> Result<(Connection, Welcome)> {
    let terms = credentials.control_terms(name)?;
    let mut connection = Connection::open(connect(address)?, Client::new(terms()))?;
    let response: Response = connection.receive()?;
    if let Some(refusal) = response.refusal {
        return Err(io::Error::other(refusal).into());
    }
    Ok((connection, response.welcome.context("it did not introduce itself")?))
}
