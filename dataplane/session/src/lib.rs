//! A publisher's log, and the state that is built from a stream of its updates at either end.
//!
//! Nothing here has a socket or reads a clock. This crate is internal: use `tautline`.

pub mod batch;
mod bindings;
pub mod chunk;
pub mod decoder;
pub mod generations;
pub mod last;
pub mod log;
#[cfg(all(test, feature = "loom"))]
mod models;
pub mod paged;
mod pass;
pub mod runs;
pub mod scattered;
mod sieve;
pub mod stack;
#[cfg(all(test, not(feature = "loom")))]
mod stream_tests;
mod sync;
pub mod table;
