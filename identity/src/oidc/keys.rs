//! The issuer's signing keys. They are fetched on a thread of their own, so that a slow issuer holds
//! up nobody whose key is known.

use super::issuer::{self, Issuer};
use super::{Failure, HANDSHAKE_WAIT};
use crate::settings::OidcServer;
use crate::{SettingsError, files};
use jsonwebtoken::DecodingKey;
use jsonwebtoken::jwk::Jwk;
use parking_lot::{Condvar, Mutex};
use serde_json::Value;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long a key that the issuer has withdrawn can still be believed, while the issuer answers.
const KEYS_LIFETIME: Duration = Duration::from_secs(300);
/// Made-up key ids must not turn the control plane against the issuer.
const FETCH_INTERVAL: Duration = Duration::from_secs(1);
/// Nor may they take all the threads that check credentials.
const MAX_WAITING: usize = 8;
const SHARED_WAIT: Duration = Duration::from_secs(1);

/// Who is held up while a token waits for the issuer's keys.
#[derive(Clone, Copy, PartialEq)]
pub enum Queue {
    /// Only its holder.
    Own,
    /// Everyone behind it, as with the logins of an edge. It waits only for a fetch that it started.
    Shared,
}

pub(super) struct Keys {
    pub settings: OidcServer,
    state: Mutex<State>,
    fetched: Condvar,
}

struct Key {
    id: Option<String>,
    key: DecodingKey,
}

#[derive(Default)]
struct State {
    keys: Vec<Key>,
    /// When the last fetch ended, and why if it failed.
    fetched_at: Option<Instant>,
    failure: Option<Failure>,
    is_fetching: bool,
    waiting: usize,
}

impl State {
    fn find(&self, id: Option<&str>) -> Option<DecodingKey> {
        let is_only = id.is_none() && self.keys.len() == 1;
        let found = self.keys.iter().find(|key| is_only || key.id.as_deref() == id);
        found.map(|found| found.key.clone())
    }
}

impl Keys {
    pub fn new(settings: &OidcServer) -> Result<Arc<Self>, SettingsError> {
        if let Some(url) = &settings.jwks_uri {
            issuer::require_private(url)
                .map_err(|cause| SettingsError(format!("jwks_uri {cause}")))?;
        }
        let keys =
            Self { settings: settings.clone(), state: Mutex::default(), fetched: Condvar::new() };
        keys.issuer()?;
        Ok(Arc::new(keys))
    }

    fn issuer(&self) -> Result<Issuer<'_>, SettingsError> {
        let settings = &self.settings;
        let bearer = settings.bearer_token_file.as_deref().map(files::read_token).transpose()?;
        Ok(Issuer::new(&settings.issuer, settings.ca_file.as_deref())?.with_bearer(bearer))
    }

    pub fn are_missing(&self) -> bool {
        let state = self.state.lock();
        state.keys.is_empty() && state.failure.is_some()
    }

    /// Starts a fetch if the keys are old, or if the last one failed.
    pub fn keep_fresh(self: &Arc<Self>) {
        let mut state = self.state.lock();
        let allowed = if state.failure.is_some() { 2 * FETCH_INTERVAL } else { KEYS_LIFETIME };
        if state.fetched_at.is_none_or(|at| at.elapsed() >= allowed) {
            self.start_fetch(&mut state);
        }
    }

    pub fn refresh(self: &Arc<Self>) {
        self.start_fetch(&mut self.state.lock());
    }

    /// The key with this id. For an unknown one it asks the issuer.
    pub fn get(self: &Arc<Self>, id: Option<&str>, queue: Queue) -> Result<DecodingKey, Failure> {
        let mut state = self.state.lock();
        if let Some(key) = state.find(id) {
            return Ok(key);
        }
        let is_recent = state.fetched_at.is_some_and(|at| at.elapsed() < FETCH_INTERVAL);
        let wait = match queue {
            Queue::Own => HANDSHAKE_WAIT,
            Queue::Shared if is_recent || state.is_fetching => Duration::ZERO,
            Queue::Shared => SHARED_WAIT,
        };
        if queue == Queue::Own || !is_recent {
            self.start_fetch(&mut state);
        }
        if state.is_fetching && state.waiting < MAX_WAITING {
            state.waiting += 1;
            self.fetched.wait_for(&mut state, wait);
            state.waiting -= 1;
        }
        if let Some(key) = state.find(id) {
            return Ok(key);
        }
        // Whatever keeps the control plane from its issuer, the client has done nothing wrong.
        Err(match &state.failure {
            Some(cause) => Failure::Outage(format!("cannot fetch the issuer's keys: {cause}")),
            None if state.is_fetching => {
                Failure::Outage("the issuer's keys are still being fetched".into())
            }
            None => Failure::Refused(
                "the token is signed with a key that the issuer does not list".into(),
            ),
        })
    }

    fn start_fetch(self: &Arc<Self>, state: &mut State) {
        if state.is_fetching {
            return;
        }
        let since = state.fetched_at.map_or(FETCH_INTERVAL, |at| at.elapsed());
        let keys = self.clone();
        let work = move || {
            std::thread::sleep(FETCH_INTERVAL.saturating_sub(since));
            keys.take(keys.fetch());
        };
        match std::thread::Builder::new().name("taut-keys".into()).spawn(work) {
            Ok(_) => state.is_fetching = true,
            Err(cause) => {
                state.failure = Some(Failure::Outage(format!("cannot start a thread: {cause}")));
            }
        }
    }

    fn take(&self, fetched: Result<Vec<Key>, Failure>) {
        let mut state = self.state.lock();
        match fetched {
            Ok(keys) => {
                if state.failure.take().is_some() {
                    tracing::info!("fetched the OIDC keys");
                }
                state.keys = keys;
            }
            Err(failure) => {
                if state.failure.as_ref() != Some(&failure) {
                    tracing::warn!("cannot fetch the OIDC keys, and will keep trying: {failure}");
                }
                state.failure = Some(failure);
            }
        }
        state.fetched_at = Some(Instant::now());
        state.is_fetching = false;
        self.fetched.notify_all();
    }

    fn fetch(&self) -> Result<Vec<Key>, Failure> {
        let issuer = self.issuer()?;
        let set = match &self.settings.jwks_uri {
            Some(url) => issuer.get(url)?,
            None => issuer.get(issuer::endpoint(&issuer.discover()?, "jwks_uri")?)?,
        };
        let listed = set["keys"].as_array();
        let listed = listed.ok_or_else(|| Failure::Refused("the answer has no `keys`".into()))?;
        Ok(listed.iter().filter_map(signing_key).collect())
    }
}

/// One key of an unknown kind must not spoil the others.
fn signing_key(listed: &Value) -> Option<Key> {
    if listed["use"] == "enc" {
        return None;
    }
    let key: Jwk = serde_json::from_value(listed.clone()).ok()?;
    Some(Key { key: DecodingKey::from_jwk(&key).ok()?, id: key.common.key_id })
}
