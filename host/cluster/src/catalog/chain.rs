//! Who holds each region of the cache spaces.

use crate::SessionId;
use serde::{Deserialize, Serialize};

/// A run of a node in a chain. A node that restarts is another run, which has nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChainMember {
    /// The run.
    pub session: SessionId,
    /// The epoch in which it entered. Whatever it had before is void.
    pub since: u64,
}

/// The holders of one region of all cache spaces. A write goes down it from the primary.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chain {
    /// Rises with each change.
    pub epoch: u64,
    /// The epoch in which the region last started with nothing.
    pub founded: u64,
    /// The primary first. Each has every write that the next has.
    pub holders: Vec<ChainMember>,
    /// A run that is being filled by the last holder.
    pub incoming: Option<ChainMember>,
    /// The holders to come, all of them holders now. Any other has stopped answering.
    pub next: Option<Vec<ChainMember>>,
}

impl Chain {
    /// Whether the primary takes no writes, so that all holders become equal and may change order.
    pub fn is_sealed(&self) -> bool {
        self.next.as_ref().is_some_and(|next| {
            let staying = self.holders.iter().filter(|holder| next.contains(holder));
            next.first() != self.holders.first() || !staying.eq(next)
        })
    }

    /// The holders that answer reads.
    pub fn serving(&self) -> &[ChainMember] {
        self.next.as_ref().unwrap_or(&self.holders)
    }
}
