//! The deduplication table of one term, by which each submission of another node is decided once.
//!
//! A submission that is repeated is ignored, and one that has been refused, or asked about before
//! it arrived, stays refused. Those of earlier terms need no such care: only their own term's
//! leader could accept them, so the log has the last word.

use crate::{CommitId, SessionId};
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    /// It may yet commit.
    Running,
    /// It is in the log, or its reply is waiting for the log.
    Decided,
    /// It never will commit.
    Closed,
}

#[derive(Default)]
struct Unsettled {
    /// The session waits for no number below this, and none of those may commit any more.
    first: u64,
    statuses: BTreeMap<u64, Status>,
}

#[derive(Default)]
pub(super) struct DedupTable {
    sessions: BTreeMap<SessionId, Unsettled>,
}

impl DedupTable {
    /// Takes up a submission, and forgets those below `settled`. Says whether it is new, and so runs.
    pub fn start(&mut self, id: CommitId, settled: u64) -> bool {
        let Unsettled { first, statuses } = self.sessions.entry(id.session).or_default();
        *first = settled.max(*first);
        while let Some(oldest) = statuses.first_entry().filter(|it| *it.key() < settled) {
            oldest.remove();
        }
        let is_new = self.status(id).is_none();
        if is_new {
            self.set(id, Status::Running);
        }
        is_new
    }

    pub fn settled(&self, session: SessionId) -> u64 {
        self.sessions.get(&session).map_or(0, |unsettled| unsettled.first)
    }

    /// `None` if it has not been heard of.
    pub fn status(&self, id: CommitId) -> Option<Status> {
        let Unsettled { first, statuses } = self.sessions.get(&id.session)?;
        if id.sequence < *first {
            Some(Status::Closed)
        } else {
            statuses.get(&id.sequence).copied()
        }
    }

    pub fn set(&mut self, id: CommitId, status: Status) {
        self.sessions.entry(id.session).or_default().statuses.insert(id.sequence, status);
    }
}
