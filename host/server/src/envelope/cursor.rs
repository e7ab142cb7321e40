//! How far a client has read a space's lines.
//!
//! A cursor has a place in each node's lines. So a line is read once, whatever the nodes' clocks
//! say, and those of a node that did not answer come when it does.

use atoll_model::{Error, NodeId, Result, SpaceId, codec};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Cursor {
    pub space: SpaceId,
    /// For each node, its run and the number of the next line to read.
    pub places: BTreeMap<NodeId, (u64, u64)>,
}

impl Cursor {
    /// Reads a client's cursor. One of a space that has since been made anew starts over.
    pub fn parse(text: &[u8], space: SpaceId) -> Result<Self> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok();
        let cursor =
            bytes.and_then(|bytes| codec::decode::<Self>(&bytes).ok()).ok_or_else(|| {
                Error::invalid(
                    "the cursor is not one that this route gave; leave it out to start over",
                )
            })?;
        Ok(if cursor.space == space { cursor } else { Self { space, ..Self::default() } })
    }

    /// The text that a client is given.
    pub fn to_text(&self) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(codec::encode(self))
    }

    pub fn next_of(&self, node: NodeId, run: u64) -> u64 {
        self.places.get(&node).filter(|place| place.0 == run).map_or(0, |place| place.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPACE: SpaceId = SpaceId(7);

    #[test]
    fn a_damaged_cursor_is_refused_or_read_and_never_panics() {
        let places = BTreeMap::from([(NodeId(1), (u64::MAX, 3)), (NodeId(2), (5, 0))]);
        let (whole, mut rng) =
            (codec::encode(&Cursor { space: SPACE, places }), fastrand::Rng::with_seed(1));
        let parse = |bytes: &[u8], space| {
            Cursor::parse(BASE64_URL_SAFE_NO_PAD.encode(bytes).as_bytes(), space)
        };
        assert_eq!(parse(&whole, SPACE).unwrap().next_of(NodeId(1), u64::MAX), 3);
        assert_eq!(parse(&whole, SpaceId(8)).unwrap().next_of(NodeId(1), u64::MAX), 0);
        for _ in 0..2_000 {
            let mut bytes = whole.clone();
            assert!(parse(&bytes[..rng.usize(..whole.len())], SPACE).is_err());
            bytes[rng.usize(..whole.len())] = rng.u8(..);
            assert!(parse(&bytes, SPACE).is_ok_and(|it| it.space == SPACE) || bytes != whole);
        }
    }
}
