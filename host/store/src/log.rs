//! The records that all Raft groups of a node write to its one log, and the state they add up to.

use atoll_model::{LaneId, NodeId};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};

/// One membership of a node in a Raft group.
///
/// A node that leaves a group forgets its log. If it is added again it is a different peer, so that
/// nothing that it once acknowledged or voted for is held to its new, empty self.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct PeerId(pub u64);

impl PeerId {
    const NODE_BITS: u32 = 20;
    /// The highest node id that fits.
    pub const LAST_NODE: NodeId = NodeId((1 << Self::NODE_BITS) - 1);

    /// The peer that the entry at `added_at` makes of `node`; a founder's is 0.
    pub fn new(node: NodeId, added_at: u64) -> Self {
        Self(added_at << Self::NODE_BITS | u64::from(node.0))
    }

    /// The node that it is on.
    pub fn node(self) -> NodeId {
        NodeId(self.0 as u32 & Self::LAST_NODE.0)
    }

    /// The log index of the entry that added it.
    pub fn added_at(self) -> u64 {
        self.0 >> Self::NODE_BITS
    }
}

/// A Raft log entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Its place in the log.
    pub index: u64,
    /// The term of the leader that made it.
    pub term: u64,
    /// Whether it changes the group's members and not its state.
    pub changes_members: bool,
    /// The encoded change.
    pub data: Bytes,
}

/// A group's state as of the entry just before its log starts: its Raft snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Base {
    /// The last entry that it includes; 0 if the peer has not been sent any state yet.
    pub index: u64,
    /// That entry's term.
    pub term: u64,
    /// The voters then.
    pub voters: Vec<PeerId>,
    /// The learners then.
    pub learners: Vec<PeerId>,
    /// The encoded state machine.
    pub state: Bytes,
}

/// What Raft must not forget, besides the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    /// Who this node is in the group.
    pub peer: PeerId,
    /// The latest term that it has seen.
    pub term: u64,
    /// Whom it voted for in that term.
    pub vote: PeerId,
    /// An index that is known to be committed.
    pub commit: u64,
    /// Whether it has left the group for good.
    pub retired: bool,
}

/// One change to what a node knows of a group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    /// Replaces the standing. Retiring also drops the base and the log.
    Standing(Standing),
    /// Replaces the log from the first of these on.
    Entries(Vec<Entry>),
    /// Replaces the base, and drops the entries that it includes.
    Trim(Base),
    /// Replaces the base, and drops all entries.
    Restore(Base),
}

/// All that a node has stored of one group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Image {
    /// Its term and vote.
    pub standing: Standing,
    /// The state at the start of the log.
    pub base: Base,
    /// The log.
    pub entries: VecDeque<Entry>,
}

/// The images of all of a node's groups.
pub type Images = BTreeMap<LaneId, Image>;

impl Image {
    /// Applies the next record. Records that no longer matter may be missing before it.
    pub fn apply(&mut self, record: Record) {
        match record {
            Record::Standing(standing) if standing.retired => {
                *self = Self { standing, ..Self::default() };
            }
            Record::Standing(standing) => self.standing = standing,
            Record::Entries(entries) => {
                let Some(first) = entries.first().map(|entry| entry.index) else { return };
                while self.entries.pop_back_if(|entry| entry.index >= first).is_some() {}
                self.entries.extend(entries);
            }
            Record::Trim(base) => {
                while self.entries.pop_front_if(|entry| entry.index <= base.index).is_some() {}
                self.base = base;
            }
            Record::Restore(base) => {
                self.entries.clear();
                self.base = base;
            }
        }
    }

    /// Whether the log follows on from the base with no entry missing.
    pub fn is_whole(&self) -> bool {
        let mut steps = self.entries.iter().zip(1..);
        steps.all(|(entry, step)| self.base.index.checked_add(step) == Some(entry.index))
    }
}
