//! A value that is kept or passed on together with its stamp.

use std::sync::Arc;
use tautline_protocol::stamp::Stamp;

#[derive(Clone)]
pub(super) struct Stamped {
    /// Encoded and checked.
    pub value: Arc<[u8]>,
    pub stamp: Stamp,
}

impl Stamped {
    pub fn new(value: &[u8], stamp: Stamp) -> Self {
        Self { value: value.into(), stamp }
    }
}

impl From<(Vec<u8>, Stamp)> for Stamped {
    fn from((value, stamp): (Vec<u8>, Stamp)) -> Self {
        Self { value: value.into(), stamp }
    }
}
