//! What each message is about, by which the node that gets it finds the shard.

use super::{LoanMessage, Message, RaftMessage};
use atoll_model::LaneId;

/// What a message is about.
pub(crate) enum Address {
    /// The node as a whole.
    Node,
    /// A lane, or the coordinator.
    Lane(LaneId),
    /// A region of the cache spaces.
    Region(u16),
}

impl Message {
    pub(crate) fn address(&self) -> Address {
        match self {
            Self::Raft { lane, .. }
            | Self::Forgotten { lane, .. }
            | Self::Retire { lane, .. }
            | Self::Volatile { lane, .. }
            | Self::WhoLeads { lane }
            | Self::Leads { lane, .. }
            | Self::NotLeader { lane }
            | Self::Ask { lane, .. }
            | Self::Answer { lane, .. }
            | Self::Submit { lane, .. }
            | Self::Inquire { lane, .. }
            | Self::Outcomes { lane, .. }
            | Self::Pinned { lane, .. }
            | Self::Woken { lane, .. }
            | Self::Fetched { lane, .. }
            | Self::StillFetching { lane, .. }
            | Self::Loan { lane, .. } => Address::Lane(*lane),
            Self::Wait { space, .. }
            | Self::CancelReservation { space, .. }
            | Self::ReleaseKeys { space, .. } => Address::Lane(space.lane),
            Self::Fetch(fetch) => Address::Lane(fetch.space.lane),
            Self::Feed(feed) => Address::Lane(feed.lane),
            Self::Watermarks(watermarks, _) => Address::Lane(watermarks.lane),
            Self::Progress(progress) => Address::Lane(progress.lane),
            Self::Follow(follow) => Address::Lane(follow.space.lane),
            Self::Notices(notices) => Address::Lane(notices.space.lane),
            Self::Cache { region, .. } => Address::Region(*region),
            Self::Writing(_)
            | Self::Lease(_)
            | Self::Heartbeat(_)
            | Self::Heard { .. }
            | Self::Removed
            | Self::Unfit
            | Self::Ready => Address::Node,
        }
    }
}

impl LoanMessage {
    pub(crate) fn about(self, lane: LaneId) -> Message {
        Message::Loan { lane, message: self }
    }
}

impl RaftMessage {
    /// Whether a leader sends it to a peer that it has added, which may not know of that yet.
    pub(crate) fn is_for_added_peer(&self) -> bool {
        self.kind.is_from_leader() && self.to.added_at() > 0
    }
}
