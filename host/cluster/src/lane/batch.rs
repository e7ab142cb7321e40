//! What a lane's log entries hold.

use super::logged::Logged;
use crate::Table;
use atoll_model::{NodeId, SpaceId, Version, codec};
use atoll_store::log::Entry;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// One entry. `term` is that of the leader that validated or planned it, and an entry that is
/// logged in any other term is void.
#[derive(Serialize, Deserialize)]
pub(super) enum Batch<'a> {
    /// `count` of [`Logged`], one after the other.
    Commits {
        term: u64,
        time_ms: u64,
        count: u16,
        #[serde(borrow)]
        commits: &'a serde_bytes::Bytes,
    },
    /// New tables, `None` for a deleted space, and removed nodes whose sessions can go.
    Layout { term: u64, tables: Vec<(SpaceId, Option<Arc<Table>>)>, departed: Vec<NodeId> },
    /// A new offset between the stored times and those that users see.
    TimeOffset { term: u64, offset_ms: u64 },
}

impl<'a> Batch<'a> {
    /// The batch in an entry, unless the entry is Raft's own or void.
    pub fn of(entry: &'a Entry) -> Option<Self> {
        if entry.changes_members || entry.data.is_empty() {
            return None;
        }
        let batch = codec::decode(&entry.data).expect("a committed entry decodes");
        let (Self::Commits { term, .. }
        | Self::Layout { term, .. }
        | Self::TimeOffset { term, .. }) = batch;
        (term == entry.term).then_some(batch)
    }
}

/// The commits of one entry, with their versions.
pub(super) struct Decoded<'a> {
    pub index: u64,
    pub commits: Vec<(Version, Logged<'a>)>,
}

impl<'a> Decoded<'a> {
    pub fn new(index: u64, batch: Option<&Batch<'a>>) -> Self {
        let Some(&Batch::Commits { count, commits, .. }) = batch else {
            return Self { index, commits: Vec::new() };
        };
        let mut rest: &[u8] = commits;
        let mut next = || Logged::decode(&mut rest).expect("a commit decodes");
        let commits = (0..count).map(|place| (Version::new(index, place), next())).collect();
        Self { index, commits }
    }
}
