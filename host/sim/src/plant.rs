//! Faults planted to prove that the checkers can fail. Each makes the unchanged core misbehave by
//! changing what it hears from other nodes.
//!
//! A plant names the checker that is to find it, and counts as found only if that one does. An
//! assertion of the core, or another checker, would show nothing about it.

use crate::{Checker, Verdict, World};
use atoll_cluster::cache::CacheMessage;
use atoll_cluster::message::{Message, Question, Request};
use atoll_cluster::{RaftKind, RaftMessage, ReadSet};

/// A fault to plant.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Plant {
    /// The leader validates none of the reads of other nodes' commits.
    SkipValidation,
    /// The leader takes an entry for stored by a follower as soon as it has sent it.
    AcknowledgeEarly,
    /// The leader takes it for granted that it still leads.
    SkipQuorumRound,
    /// A reader takes every message of notices for the one that follows its last.
    HideGaps,
    /// A cache region's primary takes a write for stored by its backup as soon as it has sent it.
    SkipBackup,
    /// The coordinator's leader takes the other voters' clocks for a minute ahead.
    MisreadClocks,
    /// The leader takes a reader of its log for one entry further on than it is.
    SkipEntry,
}

impl Plant {
    /// The checker that must find it.
    pub fn checker(self) -> Checker {
        match self {
            Self::SkipValidation | Self::HideGaps => Checker::Serializability,
            Self::AcknowledgeEarly => Checker::Durability,
            Self::SkipQuorumRound => Checker::RealTimeOrder,
            Self::SkipBackup => Checker::CacheLinearizability,
            Self::MisreadClocks => Checker::Clock,
            Self::SkipEntry => Checker::Watch,
        }
    }

    /// Plants it, until [`World::untap`].
    pub fn apply(self, world: &mut World) {
        world.tap(move |_, _, message| self.tamper(message));
    }

    fn tamper(self, message: &mut Message) -> Verdict {
        match (self, message) {
            (
                Self::SkipValidation,
                Message::Submit { request: Request::Commit { commit, .. }, .. },
            ) => {
                commit.reads = ReadSet::default();
                Verdict::Pass
            }
            (Self::AcknowledgeEarly | Self::SkipQuorumRound, Message::Raft { lane, message }) => {
                let (kind, index) = match (self, message.kind, message.entries.last()) {
                    (Self::AcknowledgeEarly, RaftKind::Append, Some(last)) => {
                        (RaftKind::AppendResponse, last.index)
                    }
                    (Self::SkipQuorumRound, RaftKind::Heartbeat, _) => {
                        (RaftKind::HeartbeatResponse, 0)
                    }
                    _ => return Verdict::Pass,
                };
                let (from, to, entries) = (message.to, message.from, Vec::new());
                let reply =
                    RaftMessage { kind, from, to, index, commit: 0, entries, ..message.clone() };
                Verdict::Forge(Box::new(Message::Raft { lane: *lane, message: reply }))
            }
            (Self::HideGaps, Message::Notices(notices)) => {
                notices.from = 1;
                Verdict::Pass
            }
            (
                Self::SkipBackup,
                Message::Cache { region, message: CacheMessage::Entries { epoch, first, entries } },
            ) => {
                let (epoch, last) = (*epoch, *first + entries.len() as u64 - 1);
                let message = CacheMessage::Applied { epoch, last, is_new: false };
                Verdict::Forge(Box::new(Message::Cache { region: *region, message }))
            }
            (Self::MisreadClocks, Message::Heartbeat(heartbeat)) => {
                heartbeat.clock.wall_ms += 60_000;
                Verdict::Pass
            }
            (Self::SkipEntry, Message::Ask { question: Question::Changes(read), .. }) => {
                read.after = read.after.map(|after| after + 1);
                Verdict::Pass
            }
            _ => Verdict::Pass,
        }
    }
}
