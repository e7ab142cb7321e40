//! Everything that nodes say to each other. Any message may be lost, late or repeated.

mod address;
pub(crate) mod cache;
mod class;
mod delta;
mod feed;
mod fetch;
mod group;
mod heartbeat;
mod loan;
mod question;
mod replicas;
mod spending;

pub(crate) use address::Address;
pub use class::Class;
pub use delta::Delta;
pub use feed::{Change, Feed, Progress, Usage, Watermarks, WritingMessage};
pub use fetch::{Fetch, Found, Query};
pub(crate) use group::LogEnd;
pub use group::{RaftKind, RaftMessage, VolatileMessage};
pub use heartbeat::{Backlog, ClockReading, ClockReply, Heartbeat, LaneReport, Vitals};
pub use loan::{Displacing, LoanMessage, Room};
pub(crate) use question::ReplyTo;
pub use question::{Answer, LogRead, Opening, Question, Request, TenantUsage, Until, Witness};
pub use replicas::{Effect, Follow, Notice, Notices};
pub use spending::{Elsewhere, Spending};

pub use crate::load::Load;

use crate::{LeaseId, Outcome, ReadSet, ReservationId, SessionId, SpaceRef};
use atoll_model::{LaneId, Result, Version};
use atoll_store::log::PeerId;
use cache::{CacheMessage, Lease};
use serde::{Deserialize, Serialize};

/// A wait ends after this long at both ends, in case a message was lost.
pub(crate) const WAIT_MS: u64 = 10_000;

/// A message between nodes. Where it names a lane, lane 0 is the coordinator.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    /// Raft's own traffic.
    Raft { lane: LaneId, message: RaftMessage },
    /// From a peer that hears from no leader: is it still in the group?
    Forgotten { lane: LaneId, peer: PeerId },
    /// The peer has left the group, and may delete its log.
    Retire { lane: LaneId, peer: PeerId },
    /// About the part of a `memory` lane's log that is not synced yet.
    Volatile { lane: LaneId, from: PeerId, message: VolatileMessage },

    /// Asks whoever leads a lane to say so.
    WhoLeads { lane: LaneId },
    /// The sender leads, and has applied every entry of earlier terms.
    Leads { lane: LaneId, term: u64 },
    /// The sender was taken for the leader, and is not.
    NotLeader { lane: LaneId },
    /// A request to a leader that is harmless to repeat.
    Ask { lane: LaneId, id: u64, question: Question },
    /// The reply to `Ask`.
    Answer { lane: LaneId, id: u64, answer: Result<Answer> },

    /// A request that only the leader of `term` may commit. Every number of the session below
    /// `settled` is no longer waited for.
    Submit { lane: LaneId, term: u64, session: SessionId, settled: u64, request: Request },
    /// Asks for the outcome of submissions, each a number and its term. Those that the leader has
    /// not seen it will never accept.
    Inquire { lane: LaneId, session: SessionId, submissions: Vec<(u64, u64)> },
    /// The outcome of submissions; `None` for one that is still running.
    Outcomes { lane: LaneId, session: SessionId, outcomes: Vec<(u64, Option<Outcome>)> },
    /// The sender still reads at this version.
    Pinned { lane: LaneId, version: Version },
    /// Asks to be told once any of `reads` has been written after `at`.
    Wait { id: u64, space: SpaceRef, at: Version, reads: ReadSet },
    /// The reply to `Wait`, or the recall of a lease on keys.
    Woken { lane: LaneId, id: u64 },
    /// Ends a reservation that the sender has asked for, or leaves the queue.
    CancelReservation { space: SpaceRef, reservation: ReservationId },
    /// Ends a lease on keys. All that was committed under it has been logged.
    ReleaseKeys { space: SpaceRef, lease: LeaseId },

    /// A read at a holder.
    Fetch(Fetch),
    /// The reply to `Fetch`; `None` if the holder lacks the region or the version. The asker fills in
    /// the `confirmed` places from what it said that it had.
    Fetched { lane: LaneId, id: u64, found: Option<Found>, confirmed: Vec<u32> },
    /// The holder waits for a disk or for another node, and will answer.
    StillFetching { lane: LaneId, id: u64 },
    /// About cells that one node keeps in memory for another, between the shards that have `lane`.
    Loan { lane: LaneId, message: LoanMessage },
    /// About whose turn it is to write a checkpoint.
    Writing(WritingMessage),
    /// Commits, for a holder that does not have the lane's log.
    Feed(Feed),
    /// What a lane's holders and voters may forget, and its stored time, by which they sweep.
    Watermarks(Watermarks, u64),
    /// A holder's report to a lane's leader.
    Progress(Progress),
    /// From a node that keeps replicas of a space to its lane's leader.
    Follow(Follow),
    /// Changes, for such a node.
    Notices(Notices),

    /// About one region of the cache spaces.
    Cache { region: u16, message: CacheMessage },
    /// A later reply to `Heartbeat`, once there are cache spaces.
    Lease(Lease),

    /// A node's report to the coordinator's leader.
    Heartbeat(Box<Heartbeat>),
    /// The reply to `Heartbeat`, with the index of the leader's catalog, and what the sender's
    /// tenants that have a quota of requests or processor time spend on other nodes.
    Heard { term: u64, catalog_index: u64, elsewhere: Vec<Elsewhere>, clock: ClockReply },
    /// The receiver is no longer a member.
    Removed,
    /// The sender is shutting down, or its disk is stuck.
    Unfit,
    /// The sender has started and is ready, so it need no longer be passed over.
    Ready,
}
