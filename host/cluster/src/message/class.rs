//! Classes of traffic, which keep urgent messages from head-of-line blocking.
//!
//! Between two nodes each class has a queue and a connection of its own. Messages of one class
//! arrive in order, and may overtake those of another. Correctness needs no order at all, but speed
//! does, so messages whose order saves a retry share a class.

use super::{Answer, Found, Message, RaftKind};
use atoll_model::LaneId;
use bytes::Bytes;

/// A reply with more bytes of cells than this is bulk. Replies are matched by id, in any order.
const BULK_REPLY_BYTES: usize = 64 << 10;

/// Which connection a message takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    /// What keeps leaders, leases and snapshots alive. Its volume does not follow the tenants' data.
    Control,
    /// Requests, replication and small replies. These stay in order: appends among themselves, a
    /// submission before the inquiry about it, a feed before the fetch that needs it, outcomes
    /// before notices, and a cache's entries with the pages that fill its new holder.
    Data,
    /// Large reads, copies of regions and evicted cells, for which no commit should wait.
    Bulk,
}

impl Class {
    /// Every class, in the order of its discriminant.
    pub const ALL: [Self; 3] = [Self::Control, Self::Data, Self::Bulk];

    fn of_reply(bytes: usize) -> Self {
        if bytes > BULK_REPLY_BYTES { Self::Bulk } else { Self::Data }
    }
}

impl Message {
    /// The class in which it travels.
    pub fn class(&self) -> Class {
        match self {
            // A lease is of no use before the catalog that it names, so that log is control too.
            Self::Raft { lane: LaneId::COORDINATOR, .. } => Class::Control,
            // A heartbeat commits only what its follower has acknowledged, so it may go ahead.
            Self::Raft { message, .. } => match message.kind {
                RaftKind::Append | RaftKind::Snapshot => Class::Data,
                _ => Class::Control,
            },
            Self::Forgotten { .. }
            | Self::Retire { .. }
            | Self::Volatile { .. }
            | Self::WhoLeads { .. }
            | Self::Leads { .. }
            | Self::Pinned { .. }
            | Self::Writing(_)
            | Self::Lease(_)
            | Self::Heartbeat(_)
            | Self::Heard { .. }
            | Self::Removed
            | Self::Unfit
            | Self::Ready => Class::Control,

            Self::Fetched { found: Some(found), .. } => match found {
                Found::Cells(cells) => {
                    Class::of_reply(cells.iter().flatten().map(|cell| cell.bytes.len()).sum())
                }
                Found::Page(page) => Class::of_reply(page.bytes() as usize),
                Found::Copy(..) => Class::Bulk,
            },
            Self::Answer { answer: Ok(Answer::Changes { changes, .. }), .. } => {
                Class::of_reply(changes.iter().flat_map(|it| &it.bytes).map(Bytes::len).sum())
            }
            // All of them, so that no recall overtakes the cells that it asks for.
            Self::Loan { .. } => Class::Bulk,

            _ => Class::Data,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::RaftMessage;
    use atoll_model::{Cell, Version};
    use atoll_store::log::PeerId;

    #[test]
    fn only_the_appends_and_snapshots_of_a_lane_leave_the_control_class() {
        let class = |lane, kind| {
            let message = RaftMessage {
                kind,
                from: PeerId(1),
                to: PeerId(2),
                term: 1,
                log_term: 1,
                index: 1,
                commit: 1,
                commit_term: 1,
                reject: false,
                reject_hint: 0,
                context: Default::default(),
                entries: Vec::new(),
                base: None,
            };
            Message::Raft { lane, message }.class()
        };
        for kind in [RaftKind::Heartbeat, RaftKind::Vote, RaftKind::AppendResponse] {
            assert_eq!(class(LaneId(1), kind), Class::Control);
        }
        for kind in [RaftKind::Append, RaftKind::Snapshot] {
            assert_eq!(class(LaneId(1), kind), Class::Data);
            assert_eq!(class(LaneId::COORDINATOR, kind), Class::Control);
        }
    }

    #[test]
    fn a_read_is_bulk_only_if_it_is_large() {
        let class = |length| {
            let cell = Cell { version: Version::end_of(1), bytes: vec![0; length] };
            let found = Some(Found::Cells(vec![Some(cell); 2]));
            Message::Fetched { lane: LaneId(1), id: 1, found, confirmed: Vec::new() }.class()
        };
        assert_eq!(class(BULK_REPLY_BYTES / 2), Class::Data);
        assert_eq!(class(BULK_REPLY_BYTES / 2 + 1), Class::Bulk);
    }
}
