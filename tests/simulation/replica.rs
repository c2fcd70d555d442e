//! A replica of the control plane: the real resolver, handshake and logins, without their runtime.

use anyhow::{Result, ensure};
use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Instant;
use tautline_control::parts::{Client, Cluster, Gate, Logins, Replicas, Resolver};
use tautline_control::permissions::Permissions;
use tautline_identity::settings::Settings;
use tautline_protocol::handshake::{Established, Handshake, Server};
use tautline_protocol::item;
use tautline_protocol::limits::CONTROL_MESSAGE_BYTES;
use tautline_protocol::message::control::{Login, Query, Request, Response};

pub struct Replica {
    listener: UnixListener,
    gate: Arc<Gate>,
    logins: Logins,
    /// Its clients borrow it, so it is leaked. `cargo xtask simulate` starts a new process now and then.
    resolver: &'static Resolver,
    connections: Vec<Connection>,
    tick_at: Instant,
}

struct Connection {
    socket: UnixStream,
    since: Instant,
    handshake: Server,
    open: Option<(Established, Client<'static>)>,
    unsent: Vec<u8>,
}

impl Replica {
    pub fn new(
        settings: &Settings,
        listener: UnixListener,
        address: SocketAddr,
        others: Vec<SocketAddr>,
    ) -> Self {
        let gate = Arc::new(Gate::new(settings).unwrap());
        let permissions = settings
            .server
            .permissions
            .as_deref()
            .map(|file| Permissions::from_file(file).unwrap());
        let cluster = Cluster::new(settings, address, gate.key.public(), false).unwrap();
        let resolver = Box::leak(Box::new(Resolver::new(cluster, permissions, Instant::now())));
        let others = others.into_iter().map(|other| (other, String::new())).collect();
        resolver.set_replicas(Replicas { others, ..Replicas::alone(address) });
        Self {
            listener,
            logins: Logins::new(&gate),
            gate,
            resolver,
            connections: Vec::new(),
            tick_at: Instant::now(),
        }
    }

    pub fn run(&mut self) {
        let now = Instant::now();
        if self.tick_at <= now {
            self.tick_at = now + self.resolver.cluster.tick();
            self.resolver.tick(now);
        }
        while self.resolver.is_sweeping() {
            self.resolver.sweep();
        }
        while let Ok((socket, _)) = self.listener.accept() {
            socket.set_nonblocking(true).unwrap();
            self.connections.push(Connection {
                socket,
                since: now,
                handshake: self.gate.handshake(self.resolver.permissions()),
                open: None,
                unsent: Vec::new(),
            });
        }
        let mut connections = std::mem::take(&mut self.connections);
        connections.retain_mut(|connection| self.serve(connection, now).is_ok());
        self.connections = connections;
    }

    fn serve(&self, connection: &mut Connection, now: Instant) -> Result<()> {
        let Connection { socket, since, handshake, open, unsent } = connection;
        let mut input = Vec::new();
        let is_open = socket
            .read_to_end(&mut input)
            .is_err_and(|cause| cause.kind() == ErrorKind::WouldBlock);
        match open {
            Some((link, _)) => link.opener.feed(&input)?,
            None if input.is_empty() => {}
            None => {
                let connect = |link: Established| {
                    self.resolver
                        .connect(self.gate.caller(&link.peer), Ipv4Addr::LOCALHOST.into(), now)
                        .map(|client| (link, client))
                };
                *open = handshake.advance(&input, unsent)?.map(connect).transpose()?;
            }
        }
        if let Some((link, client)) = open {
            let mut output = Vec::new();
            loop {
                std::iter::from_fn(|| client.next_push())
                    .for_each(|push| item::put_message(&mut output, &push));
                let Some((request, length)) =
                    item::next_message(link.opener.plaintext(), CONTROL_MESSAGE_BYTES)?
                else {
                    break;
                };
                link.opener.consume(length);
                self.answer(client, request, &mut output, now);
            }
            link.sealer.seal_onto(&output, unsent);
            *since = client.heard_at;
        }
        if !unsent.is_empty() {
            unsent.drain(..socket.write(unsent).unwrap_or(0));
        }
        ensure!(is_open && now < *since + self.resolver.cluster.lease);
        Ok(())
    }

    fn answer(
        &self,
        client: &mut Client<'_>,
        request: Request,
        output: &mut Vec<u8>,
        now: Instant,
    ) {
        if let Some(Query::Login(Login { credential: Some(credential) })) = request.query {
            let login = self.logins.log_in(
                credential,
                &client.caller,
                &self.gate,
                self.resolver.permissions().as_deref(),
            );
            client.heard_at = now;
            return item::put_message(
                output,
                &Response {
                    id: request.id,
                    refusal: login.clone().err(),
                    login: login.ok(),
                    ..Response::default()
                },
            );
        }
        let mut task = client.begin(request);
        loop {
            let response = client.step(&mut task, now);
            item::put_message(output, &response);
            if !response.more {
                return;
            }
        }
    }
}
