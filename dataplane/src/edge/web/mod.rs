//! An edge's web clients: JSON over WebSocket, and the built-in page.

mod actions;
pub(crate) mod messages;
mod notify;
mod socket;

use super::interests::Session;
use super::logins::Standing;
use super::node::Node;
use crate::route::{LinkId, address};
use crate::{Error, ErrorKind, Path, Pattern, Pending, Result};
use ahash::{AHashMap, AHashSet};
use messages::Outgoing;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use slotmap::SecondaryMap;
use socket::Socket;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::files;
use tautline_identity::settings::{self, Settings};

const PING_AFTER: Duration = Duration::from_secs(30);
const SILENCE: Duration = Duration::from_secs(90);
/// Messages of one client in one turn.
const SHARE: usize = 256;
/// A client is not read while this many of its requests are unanswered.
const MAX_UNANSWERED: usize = 1024;
/// Nor while this many of them are listings, whose answers can be long.
const MAX_OWN_LISTINGS: usize = 4;

struct Client {
    socket: Socket,
    standing: Standing,
    /// Good on this connection only.
    session_id: String,
    /// Each pattern, with whether it conflates.
    subscriptions: AHashMap<(Pattern, bool), Subscribed>,
    wildcard_bytes: usize,
    /// The origin's entries that it holds, and the paths that it merges into.
    published: AHashSet<usize>,
    merging: AHashSet<Path>,
    owed: notify::Owed,
    /// What the control plane or the cluster must answer before its next message is read.
    blocked: Option<Blocked>,
    unanswered: usize,
    listings: usize,
    heard_at: Instant,
    is_pinged: bool,
}

#[derive(Default)]
struct Subscribed {
    references: usize,
    /// The `tx` of each subscribe that has not been acknowledged.
    waiting: Vec<String>,
}

enum Blocked {
    Login(String),
    Merge(String, Path, crate::Value),
}

pub(super) struct Web {
    clients: SecondaryMap<LinkId, Box<Client>>,
    tls: Option<Arc<rustls::ServerConfig>>,
    /// The clients that may have messages to read.
    resumed: Vec<LinkId>,
    /// The clients that are owed values, and when conflated ones go next.
    owing: AHashSet<LinkId>,
    repay_at: Option<Instant>,
    listings: Vec<(LinkId, String, Pending<Vec<Path>>)>,
    abandoned_listings: usize,
    subscriptions: usize,
    notices: u64,
    /// Password logins are allowed until this lies a second ahead.
    passwords_until: Option<Instant>,
}

/// Without TLS, passwords and values would cross the network in clear.
pub(super) fn check_exposure(settings: &Settings, address: SocketAddr) -> Result<SocketAddr> {
    if settings.edge.certificate.is_none()
        && !address.ip().to_canonical().is_loopback()
        && !settings.insecure
    {
        return Err(Error::new(
            ErrorKind::Config,
            format!(
                "serving {address} without TLS needs `--insecure`; give it --certificate and --private-key"
            ),
        ));
    }
    address::check_exposure(settings, address)
}

/// Reads the certificate and its key, if the settings name them.
#[allow(deprecated, reason = "the other provider would add a second cryptography library")]
pub fn load_tls(settings: &settings::Edge) -> Result<Option<Arc<rustls::ServerConfig>>> {
    let (certificate, key) = match (&settings.certificate, &settings.private_key) {
        (None, None) => return Ok(None),
        (Some(certificate), Some(key)) => (certificate, key),
        _ => {
            return Err(Error::new(
                ErrorKind::Config,
                "TLS needs both edge.certificate and edge.private_key",
            ));
        }
    };
    let chain: Result<_, _> =
        CertificateDer::pem_slice_iter(files::read_text(certificate)?.as_bytes()).collect();
    let chain =
        chain.map_err(|_| files::in_file(certificate, "it is not a chain of PEM certificates"))?;
    let secret = PrivateKeyDer::from_pem_slice(files::read_secret(key)?.as_bytes())
        .map_err(|_| files::in_file(key, "it is not a PEM private key"))?;
    let versions = rustls::ServerConfig::builder_with_provider(Arc::new(
        rustls::crypto::ring::default_provider(),
    ))
    .with_safe_default_protocol_versions();
    let config =
        versions.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret));
    Ok(Some(Arc::new(config.map_err(|cause| files::in_file(certificate, cause))?)))
}

impl Web {
    pub fn new(settings: &settings::Edge) -> Result<Self> {
        let (clients, resumed, owing, repay_at, listings, subscriptions, notices, passwords_until) =
            Default::default();
        Ok(Self {
            clients,
            tls: load_tls(settings)?,
            resumed,
            owing,
            repay_at,
            listings,
            abandoned_listings: 0,
            subscriptions,
            notices,
            passwords_until,
        })
    }

    pub fn len(&self) -> usize {
        self.clients.len()
    }

    #[inline]
    pub fn has_subscribers(&self) -> bool {
        self.subscriptions > 0
    }

    pub fn standings(&mut self) -> impl Iterator<Item = (LinkId, &mut Standing)> {
        self.clients.iter_mut().map(|(link, client)| (link, &mut client.standing))
    }

    pub fn resume(&mut self, link: LinkId) {
        self.resumed.push(link);
    }

    pub fn admit(&mut self, link: LinkId, now: Instant) {
        let Ok(mut tls) = self.tls.clone().map(rustls::ServerConnection::new).transpose() else {
            return;
        };
        tls.iter_mut().for_each(|tls| tls.set_buffer_limit(None));
        let session_id = format!("{:032x}", u128::from_le_bytes(tautline_protocol::key::random()));
        let (socket, standing, heard_at) = (Socket::new(link, tls), Standing::new(now), now);
        let (subscriptions, wildcard_bytes, published, merging, owed) = Default::default();
        let (blocked, unanswered, listings, is_pinged) = Default::default();
        self.clients.insert(
            link,
            Box::new(Client {
                socket,
                standing,
                session_id,
                subscriptions,
                wildcard_bytes,
                published,
                merging,
                owed,
                blocked,
                unanswered,
                listings,
                heard_at,
                is_pinged,
            }),
        );
    }
}

impl Node {
    pub(super) fn web_received(&mut self, link: LinkId, bytes: &[u8], now: Instant) -> Result<()> {
        let Some(client) = self.web.clients.get_mut(link) else { return Err(Error::closed()) };
        (client.heard_at, client.is_pinged) = (now, false);
        match client.socket.feed(bytes, &self.settings.origins.0, &mut self.links)? {
            true => self.read_web(link, now),
            false => self.end_web(link, "it was a plain request"),
        }
        Ok(())
    }

    /// Serves a client's messages until it has none, has had its share, or must wait.
    fn read_web(&mut self, link: LinkId, now: Instant) {
        self.finish_merge(link);
        for _ in 0..SHARE {
            let Some(client) = self.web.clients.get_mut(link) else { return };
            let must_wait = client.blocked.is_some()
                || client.unanswered >= MAX_UNANSWERED
                || client.listings >= MAX_OWN_LISTINGS
                || self.links.backlog(link) >= 2 * self.settings.client_backlog_bytes;
            if must_wait || !client.published.is_empty() && self.origin.is_congested() {
                self.throttled.extend((!must_wait).then_some(link));
                return self.links.pause(link, true);
            }
            match client.socket.next(&mut self.links) {
                Ok(Some(message)) => self.act(link, &message, now),
                Ok(None) => return self.links.pause(link, false),
                Err(cause) => return self.end_web(link, &cause.to_string()),
            }
        }
        self.links.pause(link, true);
        self.web.resume(link);
    }

    fn send_web(&mut self, link: LinkId, message: Outgoing) {
        self.web
            .clients
            .get_mut(link)
            .into_iter()
            .zip([message])
            .for_each(|(client, message)| client.socket.send(&message.finish(), &mut self.links));
    }

    /// Sends the answer to a request that was not answered at once.
    fn answer_late(&mut self, link: LinkId, message: Outgoing) {
        let Some(client) = self.web.clients.get_mut(link) else { return };
        client.unanswered -= 1;
        self.send_web(link, message);
        if self.links.is_paused(link) {
            self.web.resume(link);
        }
    }

    /// Says whether it has done anything that the rest of the node must follow up.
    pub(super) fn work_web(&mut self, now: Instant) -> bool {
        self.collect_listings();
        self.repay_conflated(now);
        let mut resumed = std::mem::take(&mut self.web.resumed);
        resumed.dedup();
        resumed.iter().for_each(|&link| self.read_web(link, now));
        !resumed.is_empty()
    }

    pub(super) fn ping_web(&mut self, now: Instant) {
        let mut silent = Vec::new();
        for (link, client) in &mut self.web.clients {
            if client.heard_at + SILENCE <= now {
                silent.push(link);
            } else if client.heard_at + PING_AFTER <= now
                && !std::mem::replace(&mut client.is_pinged, true)
            {
                client.socket.ping(&mut self.links);
            }
        }
        silent.into_iter().for_each(|link| self.end_web(link, "it fell silent"));
    }

    pub(super) fn close_all_web(&mut self) {
        self.web
            .clients
            .keys()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|link| self.end_web(link, "the edge is shutting down"));
    }

    pub(super) fn end_web(&mut self, link: LinkId, reason: &str) {
        let Some(mut client) = self.web.clients.remove(link) else { return };
        if self.links.backlog(link) < self.settings.client_backlog_bytes {
            client.socket.close(reason, &mut self.links);
            self.links.dismiss(link);
        } else {
            self.links.abort(link);
        }
        self.web.owing.remove(&link);
        self.web.abandoned_listings += client.listings;
        self.web.subscriptions -= client.subscriptions.len();
        client.subscriptions.into_keys().for_each(|(pattern, conflate)| {
            self.drop_interest(Session::Web(link, conflate), &pattern)
        });
        client
            .merging
            .into_iter()
            .for_each(|path| self.drop_interest(Session::Merging(link), &path.into()));
        // Whatever was acknowledged to it has been delivered, so this is no gap.
        client.published.into_iter().for_each(|index| self.origin.release(link, index, false));
    }
}
