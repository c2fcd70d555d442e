//! Starting the control plane, and its main thread: accepting, housekeeping, gossip and signals.

use crate::connection;
use crate::gossip::{Gossip, OwnAddress};
use crate::identity::Gate;
use crate::lobby::{Lobby, Seat};
use crate::permissions::Permissions;
use crate::resolver::{Cluster, Resolver};
use crate::runtime::{self, Core};
use crate::service::Service;
use anyhow::{Context, Result, bail, ensure};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::settings::{self, DEFAULT_CONTROL, MAX_CORES, Settings};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::MissedTickBehavior;

/// How long accepting rests after an error, such as running out of descriptors.
const ACCEPT_REST: Duration = Duration::from_millis(250);

/// Serves until SIGINT or SIGTERM. `read_again` gives the settings anew for SIGHUP, and `ready` gets
/// the address once clients can connect.
pub fn run(
    settings: Settings,
    read_again: impl Fn() -> Result<Settings>,
    ready: impl FnOnce(SocketAddr),
) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let served = runtime.block_on(async {
        let mut server = Server::start(settings).await?;
        server.serve(read_again, ready).await
    });
    // A look-up of a name may be stuck, and is not waited for.
    runtime.shutdown_background();
    served
}

/// Reads all that [`run`] would, and starts nothing.
pub fn check(settings: &Settings) -> Result<()> {
    read_permissions(settings)?;
    Cluster::new(settings, DEFAULT_CONTROL.parse()?, Gate::new(settings)?.key.public(), false)?;
    Ok(())
}

fn read_permissions(settings: &Settings) -> Result<Option<Permissions>> {
    Ok(settings.server.permissions.as_deref().map(Permissions::from_file).transpose()?)
}

fn fingerprint(permissions: &Permissions, gate: &Gate) -> String {
    permissions.fingerprint(&*gate.shared_secret("permissions"))
}

struct Server {
    settings: Settings,
    service: Arc<Service>,
    listener: tokio::net::TcpListener,
    gossip: Gossip,
    cores: Vec<Core<(SocketAddr, Seat)>>,
}

impl Server {
    async fn start(settings: Settings) -> Result<Self> {
        let server = &settings.server;
        let seeds = &server.seeds.0;
        let gate = Gate::new(&settings)?;
        let permissions = read_permissions(&settings)?;
        let listen = server.listen.map_or_else(|| DEFAULT_CONTROL.parse(), Ok)?;
        ensure!(
            listen.ip().to_canonical().is_loopback() || permissions.is_some() || settings.insecure,
            "anyone who can reach {listen} could publish and subscribe; \
             set up keys with `taut init`, or allow it with `--insecure`"
        );
        seeds.iter().try_for_each(|seed| settings::check_address(seed))?;
        let (listener, udp) = bind(listen)?;
        let bound = listener.local_addr()?;
        // On a port that it picked itself, and with no peers, it has no earlier clients to wait for.
        let is_new = listen.port() == 0 && seeds.is_empty();
        let cluster = Cluster::new(&settings, bound, gate.key.public(), is_new)?;

        let secret = gate.shared_secret("gossip");
        let gossip = Gossip::start(
            udp,
            &*secret,
            &cluster.root,
            OwnAddress::new(bound, server.advertise),
            seeds,
            permissions.as_ref().map(|read| fingerprint(read, &gate)).unwrap_or_default(),
        );
        let gossip = gossip.await?;
        let service = Service::new(Resolver::new(cluster, permissions, Instant::now()), gate);
        service.resolver.set_replicas(gossip.replicas());
        tautline_identity::metrics::observe(&service);
        let cores = start_cores(&settings, service.clone())?;
        let listener = tokio::net::TcpListener::from_std(listener)?;
        Ok(Self { settings, service, listener, gossip, cores })
    }

    async fn serve(
        &mut self,
        read_again: impl Fn() -> Result<Settings>,
        ready: impl FnOnce(SocketAddr),
    ) -> Result<()> {
        let service = self.service.clone();
        let resolver = &service.resolver;
        let lobby = Lobby::new();
        let mut hangup = signal(SignalKind::hangup())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut housekeeping = tokio::time::interval(resolver.cluster.tick());
        housekeeping.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut next_core = 0;
        ready(self.listener.local_addr()?);
        loop {
            tokio::select! {
                accepted = self.listener.accept() => {
                    match accepted.and_then(|(socket, peer)| Ok((socket.into_std()?, peer))) {
                        Ok((socket, peer)) => {
                            // A core that has stopped is noticed by the housekeeping.
                            let _ = self.cores[next_core].send((socket, (peer, lobby.enter(peer.ip()))));
                            next_core = (next_core + 1) % self.cores.len();
                        }
                        Err(cause) => {
                            tracing::warn!("cannot accept connections for now: {cause}");
                            *service.accept_failed_at.lock() = Some(Instant::now());
                            tokio::time::sleep(ACCEPT_REST).await;
                        }
                    }
                }
                _ = housekeeping.tick() => self.keep_house().await?,
                // Last in line in effect: it yields first, so the other arms get their turn between pieces.
                () = tokio::task::yield_now(), if resolver.is_sweeping() => resolver.sweep(),
                changed = self.gossip.changed() => {
                    changed?;
                    resolver.set_replicas(self.gossip.replicas());
                }
                _ = hangup.recv() => {
                    // Rights must be withdrawn even while the other settings are broken.
                    if let Err(cause) = read_again().and_then(|new| self.reload_settings(new)) {
                        tracing::error!("the old settings stay in force: {cause:#}");
                    }
                    self.reload_permissions().await;
                }
                _ = interrupt.recv() => return Ok(()),
                _ = terminate.recv() => return Ok(()),
            }
        }
    }

    async fn keep_house(&mut self) -> Result<()> {
        ensure!(self.cores.iter().all(|core| !core.is_closed()), "a core has stopped");
        self.service.resolver.tick(Instant::now());
        self.gossip.tick().await?;
        self.service.resolver.set_replicas(self.gossip.replicas());
        if let Some(tokens) = self.service.gate.tokens() {
            tokens.keep_fresh();
        }
        Ok(())
    }

    fn reload_settings(&mut self, new: Settings) -> Result<()> {
        let old = &mut self.settings.server;
        let new = new.server;
        ensure!(
            new.permissions.is_some() == old.permissions.is_some(),
            "turning server.permissions on or off needs a restart"
        );
        self.service.gate.reload(new.oidc.as_ref())?;
        if new.seeds != old.seeds {
            self.gossip.set_seeds(&new.seeds.0);
            old.seeds = new.seeds;
            tracing::info!("the seeds are now {:?}", old.seeds.0);
        }
        old.permissions = new.permissions;
        Ok(())
    }

    async fn reload_permissions(&mut self) {
        let Service { resolver, gate, .. } = &*self.service;
        match read_permissions(&self.settings) {
            Ok(Some(permissions)) => {
                self.gossip.set_fingerprint(fingerprint(&permissions, gate)).await;
                resolver.reload(permissions, Instant::now());
                resolver.set_replicas(self.gossip.replicas());
                tracing::info!("reloaded the permissions");
            }
            Ok(None) => tracing::warn!("there is no permissions file to reload"),
            Err(cause) => tracing::error!("the old permissions stay in force: {cause}"),
        }
    }
}

fn start_cores(
    settings: &Settings,
    service: Arc<Service>,
) -> Result<Vec<Core<(SocketAddr, Seat)>>> {
    let all = std::thread::available_parallelism().map_or(1, |count| count.get().min(MAX_CORES));
    let count = settings.reactor.cores.unwrap_or(all);
    ensure!((1..=1024).contains(&count), "reactor.cores must be between 1 and 1024");
    runtime::start_cores(settings.reactor.driver.0, count, move |stream, (peer, seat)| {
        connection::serve(service.clone(), stream, peer, seat)
    })
}

/// Clients come over TCP and gossip over UDP, on one port number.
fn bind(address: SocketAddr) -> Result<(TcpListener, UdpSocket)> {
    for _ in 0..64 {
        let listen = || {
            let socket = socket2::Socket::new(
                socket2::Domain::for_address(address),
                socket2::Type::STREAM.nonblocking(),
                None,
            )?;
            socket.set_reuse_address(true)?;
            tautline_identity::ports::bind_patiently(|| socket.bind(&address.into()))?;
            socket.listen(i32::MAX).map(|()| TcpListener::from(socket))
        };
        let listener = listen().with_context(|| format!("cannot listen on {address}"))?;
        match UdpSocket::bind(listener.local_addr()?) {
            Err(_) if address.port() == 0 => {}
            udp => {
                return Ok((
                    listener,
                    udp.with_context(|| format!("cannot listen on UDP {address}"))?,
                ));
            }
        }
    }
    bail!("cannot find a port that is free for both TCP and UDP")
}
