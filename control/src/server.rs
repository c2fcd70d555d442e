//! Starting the control plane, and its main thread: accepting, housekeeping, gossip and signals.

use crate::connection::{self, Service};
use crate::gossip::Gossip;
use crate::identity::Gate;
use crate::permissions::Permissions;
use crate::resolver::{Cluster, Resolver};
use crate::runtime;
use anyhow::{Context, Result, bail, ensure};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::settings::{DEFAULT_CONTROL, Settings};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Semaphore;

/// How long accepting rests after an error, such as running out of descriptors.
const ACCEPT_REST: Duration = Duration::from_millis(250);

/// Serves until SIGINT or SIGTERM. `ready` gets the address once clients can connect.
pub fn run(settings: &Settings, ready: impl FnOnce(SocketAddr)) -> Result<()> {
    let server = &settings.server;
    let gate = Arc::new(Gate::new(settings)?);
    let permissions = server.permissions.as_deref().map(Permissions::from_file).transpose()?;
    let listen = server.listen.map_or_else(|| DEFAULT_CONTROL.parse(), Ok)?;
    ensure!(
        listen.ip().to_canonical().is_loopback() || permissions.is_some() || settings.insecure,
        "anyone who can reach {listen} could publish and subscribe; \
         set up keys with `taut init`, or allow it with `--insecure`"
    );
    let (listener, udp) = bind(listen)?;
    let bound = listener.local_addr()?;
    let address = server.advertise.map_or_else(|| reachable(bound, &server.seeds.0), Ok)?;
    // On a port that it picked itself, and with no peers, it has no earlier clients to wait for.
    let is_new = listen.port() == 0 && server.seeds.0.is_empty();
    let cluster = Cluster::new(server, address, gate.key.public(), is_new)?;
    let resolver = Resolver::new(cluster, permissions, Instant::now());
    let service = Arc::new(Service {
        resolver,
        logins: crate::login::Logins::new(&gate),
        gate,
        handshakes: Semaphore::new(16),
    });

    tautline_identity::metrics::observe(&service);

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let gossip = Gossip::start(udp, address, &server.seeds.0, &service).await?;
        serve(settings, &service, listener, gossip, || ready(bound)).await
    })
}

/// Reads all that [`run`] would, and starts nothing.
pub fn check(settings: &Settings) -> Result<()> {
    settings.server.permissions.as_deref().map(Permissions::from_file).transpose()?;
    Cluster::new(
        &settings.server,
        DEFAULT_CONTROL.parse()?,
        Gate::new(settings)?.key.public(),
        false,
    )
    .map(drop)
}

async fn serve(
    settings: &Settings,
    service: &Arc<Service>,
    listener: TcpListener,
    mut gossip: Gossip,
    ready: impl FnOnce(),
) -> Result<()> {
    let driver = runtime::choose(settings.reactor.driver.0)?;
    let count = settings.reactor.cores.unwrap_or(std::thread::available_parallelism()?.get());
    ensure!((1..=1024).contains(&count), "reactor.cores must be between 1 and 1024");
    let start = |_| {
        let service = service.clone();
        runtime::start_core(driver, move |stream, (peer, place)| {
            connection::serve(service.clone(), stream, peer, place)
        })
    };
    let cores =
        (0..count).map(start).collect::<Result<Vec<_>, _>>().context("cannot start a core")?;
    let mut turns = cores.iter().cycle();
    let places = Arc::new(Semaphore::new(settings.server.max_clients.min(Semaphore::MAX_PERMITS)));
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let (mut hangup, mut interrupt, mut terminate) = (
        signal(SignalKind::hangup())?,
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    let mut housekeeping = tokio::time::interval(service.resolver.cluster.tick());
    housekeeping.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut refused = 0u64;
    ready();
    loop {
        tokio::select! {
            accepted = listener.accept() => match (accepted, places.clone().try_acquire_owned(), turns.next()) {
                (Ok((socket, peer)), Ok(place), Some(core)) => drop(socket.into_std().map(|socket| core.send((socket, (peer, place))))),
                (Ok(_), ..) => refused += 1,
                (Err(cause), ..) => {
                    tracing::warn!("cannot accept connections for now: {cause}");
                    tokio::time::sleep(ACCEPT_REST).await;
                }
            },
            _ = housekeeping.tick() => {
                if refused > 0 {
                    tracing::warn!("refused {} connections: server.max_clients is reached", std::mem::take(&mut refused));
                }
                ensure!(cores.iter().all(|core| !core.is_closed()), "a core has stopped");
                service.resolver.tick(Instant::now());
            }
            // Last in line in effect: it yields first, so the other arms get their turn between pieces.
            () = tokio::task::yield_now(), if service.resolver.is_sweeping() => service.resolver.sweep(),
            replicas = gossip.changed() => service.resolver.set_replicas(replicas?),
            _ = hangup.recv() => reload(settings, &service.resolver),
            _ = interrupt.recv() => return Ok(()),
            _ = terminate.recv() => return Ok(()),
        }
    }
}

fn reload(settings: &Settings, resolver: &Resolver) {
    match settings.server.permissions.as_deref().map(Permissions::from_file) {
        Some(Ok(permissions)) => {
            resolver.reload(permissions, Instant::now());
            tracing::info!("reloaded the permissions");
        }
        Some(Err(cause)) => tracing::error!("the old permissions stay in force: {cause}"),
        None => tracing::warn!("there is no permissions file to reload"),
    }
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

/// The address under which other replicas announce this one to clients.
fn reachable(bound: SocketAddr, seeds: &[String]) -> Result<SocketAddr> {
    if !bound.ip().is_unspecified() {
        return Ok(bound);
    }
    // Connecting a UDP socket only picks a route. The documentation addresses stand for the default one.
    let peers =
        seeds.iter().map(String::as_str).chain(["192.0.2.1:9", "[2001:db8::1]:9", "127.0.0.1:9"]);
    let facing = |peer: &str| {
        let socket = UdpSocket::bind((bound.ip(), 0)).ok()?;
        socket.connect(peer).and_then(|()| socket.local_addr()).ok()
    };
    let own = peers
        .filter_map(facing)
        .next()
        .context("cannot tell this host's address; set server.advertise")?;
    Ok((own.ip().to_canonical(), bound.port()).into())
}
