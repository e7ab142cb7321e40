//! One commit in a log entry. Every write passes through here twice, so it is encoded by hand.
//!
//! ```text
//! commit  node  nonce  sequence  settled  space  count  write...  length  reply
//! write   length  key  (length + 1, or 0 for a deletion)  bytes
//! ```
//!
//! The nonce has eight bytes, little-endian. All other numbers are LEB128.

use crate::{CommitId, Done, SessionId};
use atoll_model::{CellKey, NodeId, SpaceId, Version};
use bytes::Bytes;
use smallvec::SmallVec;

/// A cell's new bytes, or `None` for a deletion.
type Written<'a> = (CellKey, Option<&'a [u8]>);

/// A validated commit. Its adds have become plain bytes, so applying it twice does no harm.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Logged<'a> {
    pub id: CommitId,
    /// The session no longer waits for any number below this.
    pub settled: u64,
    pub space: SpaceId,
    pub writes: SmallVec<[Written<'a>; 2]>,
    pub reply: &'a [u8],
}

impl<'a> Logged<'a> {
    pub fn done(&self, version: Version) -> Done {
        Done { version, reply: Bytes::copy_from_slice(self.reply) }
    }

    /// Takes one commit off the front of `rest`.
    pub fn decode(rest: &mut &'a [u8]) -> Option<Self> {
        let node = NodeId(take_number(rest)?.try_into().ok()?);
        let nonce = u64::from_le_bytes(take_bytes(rest, 8)?.try_into().ok()?);
        let id = CommitId { session: SessionId { node, nonce }, sequence: take_number(rest)? };
        let (settled, space) = (take_number(rest)?, SpaceId(take_number(rest)?));
        let mut writes = SmallVec::new();
        for _ in 0..take_number(rest)? {
            let key = CellKey::from_bytes(take_counted(rest)?);
            let bytes = match take_number(rest)? {
                0 => None,
                length => Some(take_bytes(rest, length - 1)?),
            };
            writes.push((key, bytes));
        }
        Some(Self { id, settled, space, writes, reply: take_counted(rest)? })
    }
}

/// Appends what [`Logged::decode`] reads.
pub(super) fn encode<'a>(
    out: &mut Vec<u8>,
    id: CommitId,
    settled: u64,
    space: SpaceId,
    writes: impl ExactSizeIterator<Item = (&'a CellKey, Option<&'a [u8]>)>,
    reply: &[u8],
) {
    put_number(out, id.session.node.0.into());
    out.extend_from_slice(&id.session.nonce.to_le_bytes());
    for number in [id.sequence, settled, space.0, writes.len() as u64] {
        put_number(out, number);
    }
    for (key, bytes) in writes {
        put_number(out, key.as_bytes().len() as u64);
        out.extend_from_slice(key.as_bytes());
        put_number(out, bytes.map_or(0, |bytes| bytes.len() as u64 + 1));
        out.extend_from_slice(bytes.unwrap_or_default());
    }
    put_number(out, reply.len() as u64);
    out.extend_from_slice(reply);
}

fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_number(rest: &mut &[u8]) -> Option<u64> {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = *rest.split_off_first()?;
        number |= u64::from(byte & 0x7F).checked_shl(shift)?;
        if byte < 0x80 {
            return Some(number);
        }
        shift += 7;
    }
}

fn take_bytes<'a>(rest: &mut &'a [u8], length: u64) -> Option<&'a [u8]> {
    rest.split_off(..usize::try_from(length).ok()?)
}

fn take_counted<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = take_number(rest)?;
    take_bytes(rest, length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_decodes_to_itself_and_a_cut_one_to_nothing() {
        let (mut rng, bytes) = (fastrand::Rng::with_seed(1), [7; 300]);
        for _ in 0..100 {
            let mut encoded = Vec::new();
            let mut number = || rng.u64(..) >> rng.u8(..64);
            let session = SessionId { node: NodeId(number() as u32), nonce: number() };
            let (id, settled, space) =
                (CommitId { session, sequence: number() }, number(), SpaceId(number()));
            let mut some = || &bytes[..number() as usize % 300];
            let writes = (0..some().len() % 5)
                .map(|_| (CellKey::from_bytes(some()), Some(some()).filter(|it| it.len() % 3 != 1)))
                .collect();
            let commit = Logged { id, settled, space, writes, reply: some() };
            let writes = commit.writes.iter().map(|(key, bytes)| (key, *bytes));
            encode(&mut encoded, id, settled, space, writes, commit.reply);
            assert!((0..encoded.len()).all(|end| Logged::decode(&mut &encoded[..end]).is_none()));
            let mut rest = &encoded[..];
            assert_eq!((Logged::decode(&mut rest), rest), (Some(commit), &[][..]));
        }
    }
}
