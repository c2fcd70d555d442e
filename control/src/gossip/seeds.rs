//! The seeds, each looked up again and again, since a name can appear late and can move.

use parking_lot::Mutex;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tautline_identity::settings;
use tokio::task::{JoinSet, spawn_blocking};

const LOOK_UP_INTERVAL: Duration = Duration::from_secs(2);

type Addresses = Arc<Mutex<Vec<SocketAddr>>>;

/// Dropping it ends the look-ups.
pub(super) struct Seeds {
    found: Vec<Addresses>,
    _look_ups: JoinSet<()>,
}

impl Seeds {
    /// Each name has its own task, so a slow name server holds up nothing else.
    pub fn follow(seeds: &[String]) -> Self {
        let mut found = Vec::new();
        let mut look_ups = JoinSet::new();
        for seed in seeds {
            let addresses = Addresses::default();
            if let Ok(address) = seed.parse() {
                addresses.lock().push(address);
            } else {
                look_ups.spawn(keep_looking_up(seed.clone(), addresses.clone()));
            }
            found.push(addresses);
        }
        Self { found, _look_ups: look_ups }
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.found.iter().flat_map(|addresses| addresses.lock().clone()).collect()
    }
}

/// A name that goes missing keeps its last addresses.
async fn keep_looking_up(seed: String, addresses: Addresses) {
    let mut was_missing = false;
    loop {
        let name = seed.clone();
        let Ok(answer) = spawn_blocking(move || settings::resolve(&name)).await else { return };
        let is_missing = answer.is_err();
        match answer {
            Ok(found) => {
                if was_missing {
                    tracing::info!("the seed {seed} is at {found:?}");
                }
                *addresses.lock() = found;
            }
            Err(_) if was_missing => {}
            Err(cause) => tracing::warn!("cannot look up a seed, and will keep trying: {cause}"),
        }
        was_missing = is_missing;
        tokio::time::sleep(LOOK_UP_INTERVAL).await;
    }
}
