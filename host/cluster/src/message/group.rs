//! What the peers of a Raft group say to each other.

use atoll_store::log::{Base, Entry, PeerId};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// The Raft messages that may cross the network. Proposals and reads are not among them: only
/// a leader makes those, for itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RaftKind {
    Append,
    AppendResponse,
    Snapshot,
    Heartbeat,
    HeartbeatResponse,
    PreVote,
    PreVoteResponse,
    Vote,
    VoteResponse,
    TimeoutNow,
}

impl RaftKind {
    /// Whether only a leader sends it.
    pub fn is_from_leader(self) -> bool {
        matches!(self, Self::Append | Self::Snapshot | Self::Heartbeat)
    }
}

/// The fields of a Raft message that we use. They mean what the `raft` crate says.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RaftMessage {
    pub kind: RaftKind,
    pub from: PeerId,
    pub to: PeerId,
    pub term: u64,
    pub log_term: u64,
    pub index: u64,
    pub commit: u64,
    pub commit_term: u64,
    pub reject: bool,
    pub reject_hint: u64,
    pub context: Bytes,
    pub entries: Vec<Entry>,
    pub base: Option<Box<Base>>,
}

/// The term and the index of a log's last entry, by which Raft compares logs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogEnd {
    pub term: u64,
    pub index: u64,
}

/// What the peers of a `memory` lane say to each other besides Raft's messages.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum VolatileMessage {
    /// The sender has the log of this term's leader in memory, up to `index`.
    Received { term: u64, index: u64 },
    /// The sender has restarted, and asks how far the log has come.
    Recovering { nonce: u64 },
    /// The reply to that, with the latest term in which the sender has led since it started.
    Reached { nonce: u64, end: LogEnd, led_term: u64 },
}
