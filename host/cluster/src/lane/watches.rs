//! Watches: transactions that wait for a change of what they have read.

use super::logged::Logged;
use crate::ReadSet;
use crate::context::Context;
use crate::message::WATCH_MS;
use atoll_model::{NodeId, SpaceId, Version};
use std::collections::BTreeMap;

/// Each commit is compared with every watch of its space. Further ones just run out their time.
const WATCHES_PER_SPACE: usize = 4_096;

pub(super) struct Watch {
    pub node: NodeId,
    pub id: u64,
    pub at: Version,
    pub reads: ReadSet,
    pub since_ms: u64,
}

#[derive(Default)]
pub(super) struct Watches {
    by_space: BTreeMap<SpaceId, Vec<Watch>>,
    /// Those that are to be woken, each once the log is applied up to an index.
    due: Vec<(u64, Watch)>,
}

impl Watches {
    pub fn add(&mut self, space: SpaceId, watch: Watch) {
        let watches = self.by_space.entry(space).or_default();
        if watches.len() < WATCHES_PER_SPACE {
            watches.push(watch);
        }
    }

    pub fn wake_at(&mut self, index: u64, watch: Watch) {
        self.due.push((index, watch));
    }

    pub fn note_applied(&mut self, commits: &[(Version, Logged<'_>)]) {
        if self.by_space.is_empty() {
            return;
        }
        for (version, commit) in commits {
            let Some(watches) = self.by_space.get_mut(&commit.space) else { continue };
            let is_hit = |watch: &mut Watch| {
                *version > watch.at && commit.writes.iter().any(|(key, _)| watch.reads.covers(key))
            };
            self.due.extend(watches.extract_if(.., is_hit).map(|watch| (0, watch)));
        }
    }

    pub fn take_due(&mut self, applied: u64) -> impl Iterator<Item = Watch> {
        self.due.extract_if(.., move |(index, _)| *index <= applied).map(|(_, watch)| watch)
    }

    pub fn expire(&mut self, cx: &Context) {
        self.by_space.retain(|_, watches| {
            watches.retain(|watch| cx.since(watch.since_ms) <= WATCH_MS);
            !watches.is_empty()
        });
    }
}
