//! Items: what the frames of a connection carry. Each is an update or a control message.
//!
//! An update is a LEB128 id and a value. Id 0 introduces a message: a LEB128 length and a body.

use crate::{Malformed, leb128, value};
use prost::Message;

/// The id that introduces a message.
const MESSAGE: u8 = 0;

/// What [`next`] found at the front of the bytes.
#[derive(Debug, PartialEq)]
pub enum Item<'a> {
    /// The checked value starts `value_at` bytes into the item.
    Update {
        id: u32,
        value_at: usize,
    },
    Message(&'a [u8]),
}

/// Checks the first item and gives it with its length, or `None` if more must arrive.
#[inline(always)]
pub fn next(bytes: &[u8], message_limit: usize) -> Result<Option<(Item<'_>, usize)>, Malformed> {
    let Some((id, value_at)) = leb128::get(bytes)? else { return Ok(None) };
    let rest = &bytes[value_at..];
    if id != u32::from(MESSAGE) {
        return Ok(value::measure(rest)?.map(|n| (Item::Update { id, value_at }, value_at + n)));
    }
    let Some((length, width)) = leb128::get(rest)? else { return Ok(None) };
    if length as usize > message_limit {
        return Err(Malformed("a message is larger than the size limit"));
    }
    let body = rest[width..].get(..length as usize);
    Ok(body.map(|body| (Item::Message(body), value_at + width + body.len())))
}

/// As [`next`], where only messages may come.
pub fn next_message<M: Message + Default>(
    bytes: &[u8],
    limit: usize,
) -> Result<Option<(M, usize)>, Malformed> {
    if bytes.first().is_some_and(|&id| id != MESSAGE) {
        return Err(Malformed("an update arrived where only messages may"));
    }
    match next(bytes, limit)? {
        Some((Item::Message(body), length)) => Ok(Some((parse(body)?, length))),
        _ => Ok(None),
    }
}

/// Decodes the body of a message, skipping the fields that it does not know.
pub fn parse<M: Message + Default>(body: &[u8]) -> Result<M, Malformed> {
    M::decode(body).map_err(|_| Malformed("a message cannot be decoded"))
}

/// Appends `message` as an item.
pub fn put_message(out: &mut Vec<u8>, message: &impl Message) {
    out.push(MESSAGE);
    message.encode_length_delimited(out).expect("a Vec grows as needed");
}
