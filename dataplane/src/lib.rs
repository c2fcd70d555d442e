//! Publish a value under a path; subscribe to it from anywhere, and get every change, in order,
//! encrypted. A control plane (`taut control`) holds the names; values never pass through it.
//!
//! ```no_run
//! use tautline::{Config, Event, Publisher, Subscriber};
//!
//! let config = Config::from_env()?;
//! let publisher = Publisher::new(&config)?;
//! let bid = publisher.publish("/market/EURUSD/bid", 1.0841)?;
//!
//! let (subscriber, mut updates) = Subscriber::new(&config)?;
//! let bids = subscriber.subscribe("/market/*/bid")?;
//! bids.established().wait()?;
//!
//! let mut batch = publisher.batch();
//! batch.update(&bid, 1.0843)?;
//! batch.flush()?;
//!
//! for event in updates.recv()? {
//!     if let Event::Update(update) = event {
//!         println!("{} is {:?}", update.path(), update.value());
//!     }
//! }
//! # Ok::<(), tautline::Error>(())
//! ```

#![warn(missing_docs)]
// The servers use some internals that the library alone does not.
#![cfg_attr(not(feature = "servers"), allow(dead_code, unused_imports))]

mod broker;
mod config;
#[cfg(feature = "servers")]
mod edge;
mod error;
mod last;
mod paged;
mod pending;
mod publisher;
mod reactor;
mod relay;
mod resolver;
mod route;
mod subscriber;
mod surroundings;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testing;
mod tunnel;

/// What the `taut` command is built from. It is not a stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::broker::{Broker, ListenerTable};
    #[cfg(feature = "servers")]
    pub use crate::edge::{Edge, web::load_tls};
    #[cfg(feature = "servers")]
    pub use crate::relay::{address, clock_ms, server::Relay, tables::Book, xdp::Forwarder};
    pub use crate::route::shm::check as check_shared_memory;
    pub use crate::subscriber::laggards;
    pub use crate::tunnel::{Connector, Exposed};
}

pub use config::Config;
pub use error::{Error, ErrorKind, Result};
pub use pending::Pending;
pub use publisher::{
    Batch, Client, DefaultPublisher, Demand, Flushed, Published, Publisher, PublisherEvent,
    WriteRequest,
};
pub use reactor::Reactor;
pub use subscriber::{
    Event, Events, Member, Options, PublisherInfo, Subscriber, Subscription, Update, Updates,
};
pub use tautline_identity::settings::{Driver, Idle, Route};
pub use tautline_protocol::path::{Path, PathError};
pub use tautline_protocol::pattern::Pattern;
#[doc(hidden)]
pub use tautline_protocol::value::derived as __derived;
pub use tautline_protocol::value::{
    ArrayRef, Decimal, Encode, MapRef, Record, RecordError, Value, ValueRef,
};

/// Serves this process's figures for Prometheus at `/metrics`, and `/health`, from a thread of its
/// own until the process ends. Gives the address that it got. Anyone who can reach it can read them.
pub fn serve_metrics(address: std::net::SocketAddr) -> Result<std::net::SocketAddr> {
    tautline_identity::metrics::serve(address)
        .map_err(|cause| Error::io(format_args!("cannot serve metrics on {address}"), cause))
}
