//! The bytes of a cell: content, then optional fields, then one byte that says which are there.
//!
//! The description comes last so that a small object is made from, and turned back into, its
//! content without moving any of it. Every cell is encoded this way, blocks included.

use crate::{Error, Result, RunId};
use serde::{Deserialize, Serialize};

const EXPIRES: u8 = 1;
const RUN: u8 = 2;
const FLAGS: u8 = 4;
const CAS: u8 = 8;
const STALE: u8 = 16;
const CLAIMED: u8 = 32;
const KNOWN: u8 = EXPIRES | RUN | FLAGS | CAS | STALE | CLAIMED;
/// Nothing longer is a counter, even with blanks around its digits.
const COUNTER_BYTES: usize = 32;

/// A large object's blocks. A block that is missing or short is filled with zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    /// Names the blocks.
    pub id: RunId,
    /// The object's length in bytes.
    pub size: u64,
}

/// Where an object's bytes are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// In the head itself.
    Inline(Vec<u8>),
    /// In blocks.
    Run(Run),
}

/// What memcached clients keep with an object. The default takes no room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    /// See [`crate::item::Meta::flags`].
    pub flags: u32,
    /// The CAS value, where it is not the object's version: a client chose it, or only the
    /// description has changed since the value was written.
    pub cas: Option<u64>,
    /// See [`crate::item::Meta::is_stale`].
    pub is_stale: bool,
    /// See [`crate::item::Meta::is_claimed`].
    pub is_claimed: bool,
}

impl Marks {
    /// Appends the fields that are set, and says which they are.
    fn encode(self, bytes: &mut Vec<u8>) -> u8 {
        let mut fields = u8::from(self.is_stale) * STALE + u8::from(self.is_claimed) * CLAIMED;
        if self.flags != 0 {
            bytes.extend_from_slice(&self.flags.to_le_bytes());
            fields |= FLAGS;
        }
        if let Some(cas) = self.cas {
            bytes.extend_from_slice(&cas.to_le_bytes());
            fields |= CAS;
        }
        fields
    }

    /// Takes `fields` off the end of `bytes`.
    fn decode(bytes: &mut Vec<u8>, fields: u8) -> Option<Self> {
        let has = |field| fields & field != 0;
        let mut marks = Self { is_stale: has(STALE), is_claimed: has(CLAIMED), ..Self::default() };
        if has(CAS) {
            marks.cas = Some(u64::from_le_bytes(pop(bytes)?));
        }
        if has(FLAGS) {
            marks.flags = Some(u32::from_le_bytes(pop(bytes)?)).filter(|&flags| flags != 0)?;
        }
        Some(marks)
    }
}

fn pop<const N: usize>(bytes: &mut Vec<u8>) -> Option<[u8; N]> {
    let field = *bytes.last_chunk()?;
    bytes.truncate(bytes.len() - N);
    Some(field)
}

/// A decoded cell.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Head {
    /// The object's bytes, or where to find them.
    pub content: Content,
    /// When it expires, in milliseconds since 1970.
    pub expires_at_ms: Option<u64>,
    /// What memcached clients keep with it.
    pub marks: Marks,
}

impl Head {
    /// A cell with no marks.
    pub fn new(content: Content, expires_at_ms: Option<u64>) -> Self {
        Self { content, expires_at_ms, marks: Marks::default() }
    }

    /// A cell that holds `bytes` and never expires.
    pub fn plain(bytes: Vec<u8>) -> Self {
        Self::new(Content::Inline(bytes), None)
    }

    /// A copy of an object's bytes, with room for the byte that ends a plain cell.
    #[inline]
    pub fn room_for(value: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(value.len() + 1);
        bytes.extend_from_slice(value);
        bytes
    }

    /// The cell as it is stored in a lane whose times are `offset_ms` ahead of those that users see.
    pub fn with_time_offset(self, offset_ms: u64) -> Self {
        let stored =
            |time_ms: u64| time_ms.saturating_add(offset_ms).min(u64::MAX - 1).max(time_ms);
        Self { expires_at_ms: self.expires_at_ms.map(stored), ..self }
    }

    /// The reverse of [`Self::with_time_offset`].
    pub fn without_time_offset(self, offset_ms: u64) -> Self {
        Self { expires_at_ms: self.expires_at_ms.map(|ms| ms.saturating_sub(offset_ms)), ..self }
    }

    /// The object's length in bytes.
    pub fn size(&self) -> u64 {
        match &self.content {
            Content::Inline(bytes) => bytes.len() as u64,
            Content::Run(run) => run.size,
        }
    }

    /// Its run, if it is large.
    pub fn run(&self) -> Option<Run> {
        match self.content {
            Content::Inline(_) => None,
            Content::Run(run) => Some(run),
        }
    }

    /// The cell's bytes.
    pub fn encode(self) -> Vec<u8> {
        let (mut bytes, mut fields) = match self.content {
            Content::Inline(bytes) => (bytes, 0),
            Content::Run(run) => ([&run.id.0[..], &run.size.to_le_bytes()].concat(), RUN),
        };
        fields |= self.marks.encode(&mut bytes);
        bytes.reserve_exact(if self.expires_at_ms.is_some() { 9 } else { 1 });
        if let Some(time) = self.expires_at_ms {
            bytes.extend_from_slice(&time.to_le_bytes());
            fields |= EXPIRES;
        }
        bytes.push(fields);
        bytes
    }

    /// Reads a cell's bytes.
    pub fn decode(mut bytes: Vec<u8>) -> Result<Self> {
        let damaged = || Error::internal("a stored object is damaged or from a later release");
        let expires_at_ms = Self::expiry_of(&bytes);
        let fields = bytes.pop().filter(|fields| fields & !KNOWN == 0).ok_or_else(damaged)?;
        if fields & EXPIRES != 0 {
            pop::<8>(&mut bytes).ok_or_else(damaged)?;
        }
        let marks = Marks::decode(&mut bytes, fields).ok_or_else(damaged)?;
        let content = if fields & RUN == 0 {
            Content::Inline(bytes)
        } else {
            let (id, size) = bytes.split_first_chunk().ok_or_else(damaged)?;
            let size = u64::from_le_bytes(size.try_into().map_err(|_| damaged())?);
            Content::Run(Run { id: RunId(*id), size })
        };
        Ok(Self { content, expires_at_ms, marks })
    }

    /// When the cell with these bytes expires.
    pub fn expiry_of(bytes: &[u8]) -> Option<u64> {
        let (fields, rest) = bytes.split_last()?;
        let time = rest.last_chunk().filter(|_| fields & EXPIRES != 0)?;
        Some(u64::from_le_bytes(*time))
    }

    /// The object in the cell with these bytes, unless it is large or has marks.
    pub fn value_of(bytes: &[u8]) -> Option<&[u8]> {
        match bytes.split_last()? {
            (0, value) => Some(value),
            (&EXPIRES, rest) => Some(rest.split_last_chunk::<8>()?.0),
            _ => None,
        }
    }

    /// Whether the cell with these bytes neither expires nor points at a run.
    pub fn is_plain(bytes: &[u8]) -> bool {
        bytes.last().is_some_and(|fields| fields & (EXPIRES | RUN) == 0)
    }

    /// Whether the cell with these bytes points at a run.
    pub fn is_run(bytes: &[u8]) -> bool {
        bytes.last().is_some_and(|fields| fields & RUN != 0)
    }

    /// The bytes of a counter after adding `delta` to the cell `base`, as of the time `now_ms`.
    /// The counter keeps its expiry and flags, and one that is missing or has expired starts at 0.
    pub fn add(base: Option<&[u8]>, delta: i64, now_ms: u64) -> Result<Vec<u8>> {
        let live = base.filter(|base| Self::expiry_of(base).is_none_or(|time| time > now_ms));
        let (count, expires_at_ms, flags) = match live {
            None => (0, None, 0),
            Some(base) => {
                let head = Self::decode(base.to_vec())?;
                let count = head.counter().ok_or_else(|| {
                    Error::invalid(
                        "add needs an object that holds a 64-bit integer as decimal text",
                    )
                })?;
                (count, head.expires_at_ms, head.marks.flags)
            }
        };
        let sum = count.checked_add(delta).ok_or_else(|| {
            Error::invalid(format!("adding {delta} to {count} overflows a 64-bit counter"))
        })?;
        let content = Content::Inline(sum.to_string().into_bytes());
        Ok(Self { content, expires_at_ms, marks: Marks { flags, ..Marks::default() } }.encode())
    }

    /// A short cell to which [`Self::add`] does just what it does to the cell with these bytes.
    pub fn base_for_add(bytes: Vec<u8>) -> Vec<u8> {
        if bytes.len() <= 2 * COUNTER_BYTES {
            return bytes;
        }
        Self::new(Content::Inline(Vec::new()), Self::expiry_of(&bytes)).encode()
    }

    /// Its number, if it is a counter.
    pub fn counter(&self) -> Option<i64> {
        let Content::Inline(text) = &self.content else { return None };
        let text = Some(text).filter(|text| text.len() <= COUNTER_BYTES)?;
        str::from_utf8(text.trim_ascii()).ok()?.parse().ok()
    }
}
