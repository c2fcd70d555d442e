//! The fixed limits of the protocol. `docs/limits.md` says what happens past each.

/// Bytes in a path or a pattern.
pub const PATH_BYTES: usize = 4096;
/// Segments in a path or a pattern.
pub const PATH_DEPTH: usize = 128;
/// Bytes in the body of a string, blob, array or map.
pub const VALUE_BYTES: usize = 128 << 20;
/// Levels of arrays and maps inside each other.
pub const NESTING: usize = 32;
/// Elements of an array or map, nested ones included. A decoded element takes far more memory than
/// its smallest encoding, so the byte limit alone would not bound it.
pub const ELEMENTS: usize = 1 << 24;
/// Plaintext bytes in a frame. Larger items span frames.
pub const FRAME_BYTES: usize = 128 << 10;
/// Bytes in a handshake message. Kerberos tickets with many groups come close.
pub const HANDSHAKE_BYTES: usize = 64 << 10;
/// Bytes in a message to or from the control plane.
pub const CONTROL_MESSAGE_BYTES: usize = 1 << 20;
/// Bytes in a session message: a write, with its path and value.
pub const SESSION_MESSAGE_BYTES: usize = VALUE_BYTES + PATH_BYTES + 256;
/// Paths that one publisher holds at once, which bounds the ids on the wire.
pub const PUBLISHER_PATHS: u32 = 1 << 26;
