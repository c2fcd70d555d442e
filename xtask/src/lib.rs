//! What the tasks and the system tests share.

pub mod realm;
pub mod released;
pub mod shell;
