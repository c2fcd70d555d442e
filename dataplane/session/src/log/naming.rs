//! The entries that publish and unpublish. Each takes one position, as an update does.

/// Why a path has gone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Departure {
    Unpublished,
    /// Only at an edge: its stream has broken further up.
    Lost,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Naming<'a> {
    Publish {
        id: u32,
        path: &'a str,
        value: &'a [u8],
    },
    Unpublish {
        id: u32,
        path: &'a str,
        departure: Departure,
    },
    /// Changes nothing and takes no position. It is there for what an append orders.
    Barrier,
}

const PUBLISH: u8 = 0;
const UNPUBLISH: u8 = 1;
const LOSE: u8 = 2;
const BARRIER: u8 = 3;

impl<'a> Naming<'a> {
    pub fn put(&self, out: &mut Vec<u8>) {
        let (kind, id, path, value): (_, _, _, &[u8]) = match *self {
            Self::Publish { id, path, value } => (PUBLISH, id, path, value),
            Self::Unpublish { id, path, departure: Departure::Unpublished } => {
                (UNPUBLISH, id, path, &[])
            }
            Self::Unpublish { id, path, departure: Departure::Lost } => (LOSE, id, path, &[]),
            Self::Barrier => (BARRIER, 0, "", &[]),
        };
        out.push(kind);
        out.extend_from_slice(&id.to_le_bytes());
        out.extend_from_slice(&(path.len() as u16).to_le_bytes());
        out.extend_from_slice(path.as_bytes());
        out.extend_from_slice(value);
    }

    /// Reads what [`Naming::put`] has written.
    pub fn read(bytes: &'a [u8]) -> Self {
        let (&[kind, a, b, c, d, low, high], rest) =
            bytes.split_first_chunk().expect("a naming starts with its head");
        let id = u32::from_le_bytes([a, b, c, d]);
        let (path, value) = rest.split_at(u16::from_le_bytes([low, high]).into());
        let path = str::from_utf8(path).expect("it was written from text");
        match kind {
            PUBLISH => Self::Publish { id, path, value },
            UNPUBLISH => Self::Unpublish { id, path, departure: Departure::Unpublished },
            LOSE => Self::Unpublish { id, path, departure: Departure::Lost },
            _ => Self::Barrier,
        }
    }
}
