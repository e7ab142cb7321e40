//! A lane's state machine: what its voters agree on besides the cells, which the holders keep.

use super::logged::Logged;
use crate::{CommitId, Done, SessionId, Table};
use atoll_model::api::SpaceKind;
use atoll_model::{NodeId, SpaceId, Version};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

/// A node has one live session. The others are kept in case their commits are logged late.
const SESSIONS_PER_NODE: usize = 4;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct LaneState {
    /// The latest time stamped on the log.
    pub time_ms: u64,
    pub tables: BTreeMap<SpaceId, Arc<Table>>,
    /// The index of the last entry that changed a table.
    pub tables_at: u64,
    /// For each node, its sessions with the latest to commit first.
    sessions: BTreeMap<NodeId, VecDeque<SessionRecord>>,
    /// Whether commits are acknowledged before they are synced.
    pub is_volatile: bool,
    /// How far the times in its log and its cells are ahead of those that users see. The
    /// first release did not store it.
    #[serde(default)]
    pub time_offset_ms: u64,
}

/// The commits of a session that it may still ask about. It bounds how many it has in flight.
#[derive(Serialize, Deserialize)]
struct SessionRecord {
    nonce: u64,
    /// In order of their numbers.
    committed: VecDeque<(u64, Done)>,
}

impl LaneState {
    pub fn new(kind: SpaceKind) -> Self {
        Self { is_volatile: kind == SpaceKind::Memory, ..Self::default() }
    }

    /// Remembers that a commit took effect.
    pub fn record(&mut self, version: Version, commit: &Logged<'_>) {
        let CommitId { session: SessionId { node, nonce }, sequence } = commit.id;
        let sessions = self.sessions.entry(node).or_default();
        if sessions.front().is_none_or(|latest| latest.nonce != nonce) {
            let known =
                sessions.iter().position(|it| it.nonce == nonce).and_then(|at| sessions.remove(at));
            sessions
                .push_front(known.unwrap_or(SessionRecord { nonce, committed: VecDeque::new() }));
            sessions.truncate(SESSIONS_PER_NODE);
        }
        let committed = &mut sessions[0].committed;
        while committed.pop_front_if(|(number, _)| *number < commit.settled).is_some() {}
        let at = match committed.back() {
            Some((last, _)) if *last > sequence => committed.partition_point(|it| it.0 < sequence),
            _ => committed.len(),
        };
        committed.insert(at, (sequence, commit.done(version)));
    }

    /// What came of a commit, if it took effect and its session has not settled it.
    pub fn recall(&self, id: CommitId) -> Option<&Done> {
        let session =
            self.sessions.get(&id.session.node)?.iter().find(|it| it.nonce == id.session.nonce)?;
        let at = session.committed.binary_search_by_key(&id.sequence, |it| it.0).ok()?;
        Some(&session.committed[at].1)
    }

    pub fn session_nodes(&self) -> impl Iterator<Item = NodeId> {
        self.sessions.keys().copied()
    }

    pub fn forget(&mut self, node: NodeId) {
        self.sessions.remove(&node);
    }
}
