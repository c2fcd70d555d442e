//! What every core of a replica shares.

use crate::identity::Gate;
use crate::login::Logins;
use crate::resolver::Resolver;
use anyhow::Result;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tautline_identity::metrics::{Observed, Page};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

/// The threads that work on credentials, which may block.
const BLOCKING_JOBS: usize = 16;
/// How long a failure to accept counts against `/health`. One that lasts is repeated sooner.
const ACCEPT_FAULT_TIME: Duration = Duration::from_secs(1);

pub struct Service {
    pub resolver: Resolver,
    pub gate: Arc<Gate>,
    pub logins: Logins,
    pub accept_failed_at: Mutex<Option<Instant>>,
    jobs: Arc<Semaphore>,
}

impl Service {
    pub fn new(resolver: Resolver, gate: Gate) -> Arc<Self> {
        Arc::new(Self {
            resolver,
            logins: Logins::new(&gate),
            gate: Arc::new(gate),
            accept_failed_at: Mutex::default(),
            jobs: Arc::new(Semaphore::new(BLOCKING_JOBS)),
        })
    }

    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T> {
        let permit = self.jobs.clone().acquire_owned().await?;
        let service = self.clone();
        let job = move || {
            // The job holds the permit, since it outlives a caller that times out.
            let _permit = permit;
            work(&service)
        };
        Ok(spawn_blocking(job).await?)
    }
}

impl Observed for Service {
    fn report(&self, page: &mut Page) {
        self.resolver.report(page);
        if self.accept_failed_at.lock().is_some_and(|at| at.elapsed() < ACCEPT_FAULT_TIME) {
            page.fault("the control plane cannot accept connections");
        }
        if self.gate.tokens().is_some_and(|tokens| tokens.lacks_keys()) {
            page.fault("the control plane cannot fetch its OIDC issuer's keys");
        }
    }
}
