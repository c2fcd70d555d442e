//! A derived struct to bytes, packed or as a plain map.

use super::field::Layout;
use super::kind::Kind;
use super::local::LocalShape;
use crate::limits::RECORD_BYTES;
use crate::value::encode::Container;
use crate::value::writer::{Prefix, Writer};
use crate::value::{ValueError, tag};

/// What the derive says of a struct. Every method goes through the fields in ascending order of name.
pub trait Fields: Sized {
    const LAYOUT: Layout;

    fn local_shape() -> &'static LocalShape;

    fn describe() -> Vec<(&'static str, Kind)>;

    /// Exactly what `pack_fields` writes.
    fn packed_field_bytes(&self) -> usize;

    fn pack_fields(&self, writer: &mut Writer<'_>) -> Result<(), ValueError>;

    /// Appends the keys and values of the plain map.
    fn put_entries(&self, out: &mut Vec<u8>) -> Result<(), ValueError>;
}

#[inline(always)]
fn checked_bytes(record: &impl Fields) -> Result<usize, ValueError> {
    let bytes = record.packed_field_bytes();
    if bytes > RECORD_BYTES { Err(ValueError::RecordTooLarge) } else { Ok(bytes) }
}

/// Appends `prefix` and the packed record.
#[inline(always)]
pub fn put_record<R: Fields>(
    record: &R,
    prefix: Prefix,
    out: &mut Vec<u8>,
) -> Result<(), ValueError> {
    let Some(id) = R::local_shape().id::<R>() else {
        prefix.put(out);
        return put_map(record, out);
    };
    let id = Prefix::number(id);
    let field_bytes = checked_bytes(record)?;
    let length = Prefix::number((id.width() + field_bytes) as u32);
    let mut writer = Writer::new(out, prefix, 1 + 2 * Prefix::ROOM + field_bytes);
    writer.put([tag::RECORD]);
    writer.put_prefix(length);
    writer.put_prefix(id);
    record.pack_fields(&mut writer)?;
    writer.finish();
    Ok(())
}

/// Appends the record as a plain map. It refuses what could not be packed, so that the route makes
/// no difference.
#[inline(never)]
pub fn put_map(record: &impl Fields, out: &mut Vec<u8>) -> Result<(), ValueError> {
    checked_bytes(record)?;
    let container = Container::open(tag::MAP, out);
    record.put_entries(out)?;
    container.close(out)
}
