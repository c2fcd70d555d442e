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
/// Shapes of records that one session may define. Their ids are below this.
pub const SHAPES: usize = 4096;
/// Bytes in the definitions of all the shapes of one session.
pub const SHAPE_DEFINITION_BYTES: usize = 1 << 20;
/// Fields in a record.
pub const RECORD_FIELDS: usize = 1024;
/// Bytes in the name of a field.
pub const FIELD_NAME_BYTES: usize = 255;
/// Levels of options and arrays in the type of a field.
pub const FIELD_NESTING: usize = 8;
/// Fields of a record and elements of its arrays, in all.
pub const RECORD_ELEMENTS: usize = 1 << 20;
/// Bytes in the packed fields of a record. What is left of [`VALUE_BYTES`] holds the names, tags and
/// lengths that the same record has as a plain map.
pub const RECORD_BYTES: usize = VALUE_BYTES - (8 << 20);

const _: () = {
    let names = RECORD_FIELDS * (2 + FIELD_NAME_BYTES);
    let tags_and_lengths = RECORD_ELEMENTS * 5;
    assert!(RECORD_BYTES + names + tags_and_lengths <= VALUE_BYTES);
    assert!(RECORD_ELEMENTS <= ELEMENTS && FIELD_NESTING < NESTING);
};
