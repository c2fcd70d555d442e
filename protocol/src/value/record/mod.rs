//! Records: maps whose keys and types, their *shape*, cross a connection once.

pub mod field;
pub mod kind;
pub mod local;
pub mod packed;
pub mod read;
pub mod shape;
pub mod source;
pub mod write;
