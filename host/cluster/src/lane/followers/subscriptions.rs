//! Subscriptions that fire once, at the first committed write of any of some cells.

use crate::lane::batch::Decoded;
use crate::message::{ReplyTo, WAIT_MS};
use crate::{PrefixIndex, ReadSet, TICK_MS};
use atoll_model::{SpaceId, Version};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// Further transactions of a space just run out their time.
const WAITS_PER_SPACE: usize = 4_096;
/// How long a long poll lasts, which is less than its sender waits before repeating it.
const LONG_POLL_MS: u64 = 300;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// A transaction that waits for a change of what it has read.
    Wait,
    /// A read of the log that has found nothing yet. A node has one for all its watches of a space.
    LongPoll,
}

pub(super) struct Subscription {
    pub space: SpaceId,
    pub cells: Arc<ReadSet>,
    /// None of the cells has been written since the subscriber last looked, and up to here.
    pub after: Version,
    pub kind: Kind,
    pub age_ms: u64,
}

#[derive(Default)]
struct Subscribers {
    by_id: BTreeMap<ReplyTo, Subscription>,
    by_prefix: PrefixIndex<ReplyTo>,
}

#[derive(Default)]
pub(super) struct Subscriptions {
    spaces: BTreeMap<SpaceId, Subscribers>,
    /// Each gets its reply once the log is applied up to an index.
    fired: Vec<(u64, ReplyTo, Subscription)>,
}

impl Subscriptions {
    pub fn add(&mut self, id: ReplyTo, subscription: Subscription) {
        let Subscribers { by_id, by_prefix } = self.spaces.entry(subscription.space).or_default();
        let has_room = subscription.kind == Kind::LongPoll || by_id.len() < WAITS_PER_SPACE;
        if has_room && !by_id.contains_key(&id) {
            subscription.cells.prefixes().for_each(|prefix| by_prefix.insert(prefix, id));
            by_id.insert(id, subscription);
        }
    }

    pub fn fire_at(&mut self, index: u64, id: ReplyTo, subscription: Subscription) {
        self.fired.push((index, id, subscription));
    }

    pub fn offer(&mut self, entry: &Decoded<'_>) {
        if self.spaces.is_empty() {
            return;
        }
        for (version, commit) in &entry.commits {
            let Some(subscribers) = self.spaces.get(&commit.space) else { continue };
            let mut hits = BTreeSet::new();
            for (key, _) in &commit.writes {
                let candidates = subscribers.by_prefix.find(key.as_bytes()).flat_map(|it| it.1);
                hits.extend(candidates.copied().filter(|id| {
                    let Subscription { cells, after, .. } = &subscribers.by_id[id];
                    version > after && cells.covers(key)
                }));
            }
            for id in hits {
                self.fire(commit.space, id, entry.index - 1);
            }
        }
    }

    /// Fires those that have lasted long enough. They have missed nothing up to `applied`.
    pub fn tick(&mut self, applied: u64) {
        let mut expired = Vec::new();
        for (&id, it) in self.spaces.values_mut().flat_map(|space| &mut space.by_id) {
            it.age_ms += TICK_MS;
            if it.age_ms >= if it.kind == Kind::Wait { WAIT_MS } else { LONG_POLL_MS } {
                expired.push((it.space, id));
            }
        }
        expired.into_iter().for_each(|(space, id)| self.fire(space, id, applied));
    }

    pub fn take_fired(&mut self, applied: u64) -> impl Iterator<Item = (ReplyTo, Subscription)> {
        self.fired.extract_if(.., move |it| it.0 <= applied).map(|(_, id, it)| (id, it))
    }

    fn fire(&mut self, space: SpaceId, id: ReplyTo, unchanged_to: u64) {
        let Subscribers { by_id, by_prefix } = self.spaces.get_mut(&space).expect("it has `id`");
        let subscription = by_id.remove(&id).expect("the index lists only subscribers");
        subscription.cells.prefixes().for_each(|prefix| by_prefix.remove(prefix, &id));
        if by_id.is_empty() {
            self.spaces.remove(&space);
        }
        self.fire_at(0, id, Subscription { after: Version::end_of(unchanged_to), ..subscription });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lane::logged::Logged;
    use crate::{CommitId, SessionId};
    use atoll_model::{CellKey, CellRange, NodeId};

    const SPACE: SpaceId = SpaceId(1);

    fn random_key(rng: &mut fastrand::Rng) -> CellKey {
        let bytes = (0..rng.u8(1..5)).map(|_| [0, 1, 2, u8::MAX][rng.usize(..4)]);
        CellKey::from_bytes(&Vec::from_iter(bytes))
    }

    #[test]
    fn a_write_fires_just_the_subscriptions_that_cover_it() {
        let (mut rng, mut subscriptions) = (fastrand::Rng::with_seed(1), Subscriptions::default());
        let (mut open, mut fired) = (BTreeMap::new(), 0);
        for index in 1..2_000 {
            let mut ends = [random_key(&mut rng), random_key(&mut rng)];
            ends.sort();
            let ([start, end], keys) = (ends, vec![random_key(&mut rng)]);
            let cells = Arc::new(ReadSet { keys, ranges: vec![CellRange { start, end }] });
            let (id, after) = (ReplyTo { node: NodeId(1), id: index }, Version::end_of(index - 1));
            open.insert(id, cells.clone());
            subscriptions
                .add(id, Subscription { space: SPACE, cells, after, kind: Kind::Wait, age_ms: 0 });

            let key = random_key(&mut rng);
            let expected = open.extract_if(.., |_, cells| cells.covers(&key)).map(|it| it.0);
            let expected = Vec::from_iter(expected);
            let id = CommitId { session: SessionId { node: NodeId(1), nonce: 0 }, sequence: 0 };
            let writes = [(key, None)].into_iter().collect();
            let commit = Logged { id, settled: 0, space: SPACE, writes, reply: &[] };
            subscriptions
                .offer(&Decoded { index, commits: vec![(Version::new(index, 0), commit)] });
            assert_eq!(Vec::from_iter(subscriptions.take_fired(index).map(|it| it.0)), expected);
            fired += expected.len();
        }
        assert!(fired > 1_000 && !open.is_empty());
        (0..WAIT_MS / TICK_MS).for_each(|_| subscriptions.tick(2_000));
        assert_eq!(subscriptions.take_fired(2_000).count(), open.len());
        assert!(subscriptions.spaces.is_empty());
    }
}
