//! What a leader knows of the submissions of its own term, so that each is decided once.
//!
//! A submission that is repeated is ignored, and one that has been refused, or asked about before
//! it arrived, stays refused. Those of earlier terms need no such care: only their own term's leader
//! could accept them, so the log has the last word.

use crate::{CommitId, SessionId};
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Claim {
    /// It may yet commit.
    Running,
    /// It is in the log, or its reply is waiting for the log.
    Decided,
    /// It never will commit.
    Closed,
}

#[derive(Default)]
struct Session {
    settled: u64,
    claims: BTreeMap<u64, Claim>,
}

#[derive(Default)]
pub(super) struct Claims {
    sessions: BTreeMap<SessionId, Session>,
}

impl Claims {
    /// Forgets the submissions below `settled`, none of which may commit from now on.
    pub fn settle(&mut self, session: SessionId, settled: u64) {
        let session = self.sessions.entry(session).or_default();
        session.settled = session.settled.max(settled);
        while let Some(first) = session.claims.first_entry().filter(|it| *it.key() < settled) {
            first.remove();
        }
    }

    pub fn settled(&self, session: SessionId) -> u64 {
        self.sessions.get(&session).map_or(0, |session| session.settled)
    }

    /// `None` if it has not been heard of.
    pub fn get(&self, id: CommitId) -> Option<Claim> {
        let session = self.sessions.get(&id.session)?;
        let settled = (id.sequence < session.settled).then_some(Claim::Closed);
        settled.or_else(|| session.claims.get(&id.sequence).copied())
    }

    pub fn set(&mut self, id: CommitId, claim: Claim) {
        self.sessions.entry(id.session).or_default().claims.insert(id.sequence, claim);
    }
}
