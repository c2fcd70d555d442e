//! Items: what the frames of a connection carry. Each is an update or a control message.
//!
//! An update is a LEB128 id and a value. Id 0 introduces a message: a LEB128 length and a body.

use crate::{Malformed, leb128, value};
use prost::Message;

/// The id that introduces a message.
const MESSAGE: u8 = 0;
/// In place of a value's tag: a `u64` request and a value follow. The id is the path's alias.
const WRITE: u8 = 0x48;
/// In place of a value's tag: the `u64` request of a write and a value follow.
pub const REPLY: u8 = 0x49;

const TOO_LARGE: Malformed = Malformed("a message is larger than the size limit");
const STRAY_UPDATE: Malformed = Malformed("an update arrived where only messages may");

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
    Ok(message_body(rest, message_limit)?.map(|(body, n)| (Item::Message(body), value_at + n)))
}

/// As [`next`], where only messages may come.
pub fn next_message<M: Message + Default>(
    bytes: &[u8],
    limit: usize,
) -> Result<Option<(M, usize)>, Malformed> {
    if bytes.first().is_some_and(|&id| id != MESSAGE) {
        return Err(STRAY_UPDATE);
    }
    match next(bytes, limit)? {
        Some((Item::Message(body), length)) => Ok(Some((parse(body)?, length))),
        _ => Ok(None),
    }
}

/// What a subscriber sends.
#[derive(Debug, PartialEq)]
pub enum Request<'a> {
    /// Its value has been checked.
    Write {
        alias: u32,
        request: u64,
        value: &'a [u8],
    },
    Message(&'a [u8]),
}

/// What a publisher sends between its updates.
#[derive(Debug, PartialEq)]
pub enum Response<'a> {
    /// Its value has been checked.
    Reply {
        request: u64,
        value: &'a [u8],
    },
    Message(&'a [u8]),
}

/// Something at the front of some bytes and its length, or `None` if more must arrive.
type Found<T> = Result<Option<(T, usize)>, Malformed>;

/// Checks a subscriber's first item.
#[inline]
pub fn next_request(bytes: &[u8], limit: usize) -> Found<Request<'_>> {
    let Some((alias, width)) = leb128::get(bytes)? else { return Ok(None) };
    let found = if alias == u32::from(MESSAGE) {
        message_body(&bytes[width..], limit)?.map(|(body, length)| (Request::Message(body), length))
    } else {
        numbered_value(&bytes[width..], WRITE, limit)?
            .map(|((request, value), length)| (Request::Write { alias, request, value }, length))
    };
    Ok(found.map(|(request, length)| (request, width + length)))
}

/// Checks a publisher's first item, which is no update.
#[inline]
pub fn next_response(bytes: &[u8], limit: usize) -> Found<Response<'_>> {
    let Some((id, width)) = leb128::get(bytes)? else { return Ok(None) };
    let found = if id == u32::from(MESSAGE) {
        message_body(&bytes[width..], limit)?
            .map(|(body, length)| (Response::Message(body), length))
    } else {
        numbered_value(&bytes[width..], REPLY, limit)?
            .map(|((request, value), length)| (Response::Reply { request, value }, length))
    };
    Ok(found.map(|(response, length)| (response, width + length)))
}

#[inline]
fn message_body(bytes: &[u8], limit: usize) -> Found<&[u8]> {
    let Some((length, width)) = leb128::get(bytes)? else { return Ok(None) };
    if length as usize > limit {
        return Err(TOO_LARGE);
    }
    Ok(bytes[width..].get(..length as usize).map(|body| (body, width + body.len())))
}

#[inline]
fn numbered_value(bytes: &[u8], tag: u8, limit: usize) -> Found<(u64, &[u8])> {
    if bytes.first().is_some_and(|&first| first != tag) {
        return Err(STRAY_UPDATE);
    }
    let Some((&[_, request @ ..], rest)) = bytes.split_first_chunk::<9>() else { return Ok(None) };
    match value::measure(rest)? {
        Some(length) if length <= limit => {
            Ok(Some(((u64::from_le_bytes(request), &rest[..length]), 9 + length)))
        }
        None if rest.len() <= limit => Ok(None),
        _ => Err(TOO_LARGE),
    }
}

/// Appends a write of an encoded value.
#[inline]
pub fn put_write(out: &mut Vec<u8>, alias: u32, request: u64, value: &[u8]) {
    leb128::put(out, alias);
    out.push(WRITE);
    out.extend_from_slice(&request.to_le_bytes());
    out.extend_from_slice(value);
}

/// Appends the reply to a write that was an item too.
#[inline]
pub fn put_reply(out: &mut Vec<u8>, request: u64, value: &[u8]) {
    out.extend_from_slice(&[crate::stamp::NO_ID, REPLY]);
    out.extend_from_slice(&request.to_le_bytes());
    out.extend_from_slice(value);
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
