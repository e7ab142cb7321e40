//! Faults planted to prove that the checkers can fail. Each makes the unchanged core misbehave by
//! changing what it hears from other nodes.
//!
//! A plant names the checker that is to find it, and counts as found only if that one does. An
//! assertion of the core, or another checker, would show nothing about it.

use crate::service::plants;
use crate::{Checker, Verdict, World};
use atoll_cluster::cache::CacheMessage;
use atoll_cluster::message::{Answer, Message, Question, Request};
use atoll_cluster::{Outcome, RaftKind, RaftMessage, ReadSet};
use atoll_model::{Error, LaneId};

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
    /// A node hears that a commit has failed which has not.
    DenyCommit,
    /// A node hears of an internal error in place of a conflict.
    GarbleConflict,
    /// Snapshots for other nodes are a second ahead of their lane, and pass that off as logged.
    AdvanceTime,
    /// A voter of a lane hears that it has left the group, and deletes its log.
    RetireVoters,
    /// The leader takes a reader of its log for one entry further on than it is.
    SkipEntry,
    /// The leader takes each new schedule for one that repeats.
    RepeatSchedules,
    /// The leader stores no queue of a workers' lock.
    ForgetLockQueues,
    /// The leader runs transactions without their checks of a lease.
    SkipLeaseChecks,
    /// The leader takes a worker that has reached one barrier to have reached all.
    ArriveEarly,
    /// The leader leaves new jobs off the list of those that need a supervisor.
    ForgetJobs,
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
            Self::DenyCommit => Checker::AtMostOnce,
            Self::GarbleConflict => Checker::Errors,
            Self::AdvanceTime => Checker::Expiry,
            Self::RetireVoters => Checker::Liveness,
            Self::SkipEntry => Checker::Watch,
            Self::RepeatSchedules => Checker::Schedule,
            Self::ForgetLockQueues | Self::SkipLeaseChecks => Checker::MutualExclusion,
            Self::ArriveEarly => Checker::Barrier,
            Self::ForgetJobs => Checker::JobEnd,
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
            (Self::DenyCommit | Self::GarbleConflict, Message::Outcomes { outcomes, .. }) => {
                let is_meant = |it: &&mut Outcome| it.is_ok() == matches!(self, Self::DenyCommit);
                for outcome in outcomes.iter_mut().flat_map(|it| &mut it.1).filter(is_meant) {
                    *outcome = Err(Error::internal("a planted fault"));
                }
                Verdict::Pass
            }
            (
                Self::AdvanceTime,
                Message::Answer { answer: Ok(Answer::Begun { time_ms, logged_ms, .. }), .. },
            ) => {
                *time_ms += 1_000;
                *logged_ms = *time_ms;
                Verdict::Pass
            }
            (Self::RetireVoters, Message::Raft { lane, message })
                if *lane != LaneId::COORDINATOR =>
            {
                Verdict::Forge(Box::new(Message::Retire { lane: *lane, peer: message.from }))
            }
            (Self::SkipEntry, Message::Ask { question: Question::Changes(read), .. }) => {
                read.after = read.after.map(|after| after + 1);
                Verdict::Pass
            }
            (Self::RepeatSchedules, message) => plants::repeat_schedules(message),
            (Self::ForgetLockQueues, message) => plants::forget_lock_queues(message),
            (Self::SkipLeaseChecks, message) => plants::skip_lease_checks(message),
            (Self::ArriveEarly, message) => plants::arrive_at_all_barriers(message),
            (Self::ForgetJobs, message) => plants::forget_active_jobs(message),
            _ => Verdict::Pass,
        }
    }
}
