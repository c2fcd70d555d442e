//! The client's side of the control plane.

mod directory;
mod enrolment;
mod reader;
mod registrar;

pub(crate) use directory::{ClusterId, Directory, HOME, Notice, ReplicaId};
pub(crate) use enrolment::{Callback, Enrolment, member};
pub(crate) use reader::Reader;
pub(crate) use registrar::Registrar;

/// The most paths in one request, so that a large batch cannot hold a replica up.
pub(crate) const PIECE_PATHS: usize = 2048;
/// The most bytes of paths in one request.
pub(crate) const PIECE_BYTES: usize = 256 << 10;
