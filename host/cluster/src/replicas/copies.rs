//! One space's replicas on one node.
//!
//! A cell is *covered* once the leader has sent a notice or a confirmation of it. It then has a version,
//! if only an unknown one, for every later change between the watermark and the position. So its last
//! version up to a snapshot in that span is its state there, in whichever order fetched bytes and notices
//! have come. Any other cell is known only up to the snapshot at which it was fetched.

use super::entry::{Entry, State};
use super::predictor::{Demand, Monitor};
use crate::config::Predictor;
use crate::message::{Effect, Notices};
use atoll_model::api::ReplicaCounts;
use atoll_model::{Cell, CellKey, Version};
use bytes::Bytes;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;

#[derive(Default)]
pub(super) struct Copies {
    entries: BTreeMap<CellKey, Entry>,
    /// The changes above the watermark, in order.
    changes: VecDeque<(Version, CellKey)>,
    stream: u64,
    watermark: Version,
    /// The last entry of the log that it has the notices of.
    pub position: u64,
    pub bytes: usize,
    /// The hand of CLOCK eviction: the last key that it has passed.
    hand: Option<CellKey>,
    /// `None` unless the space's policy is adaptive.
    pub predictor: Option<Predictor>,
    monitor: Monitor,
    /// What the leader has yet to hear.
    pub wants: Vec<(CellKey, bool)>,
}

impl Copies {
    pub fn new(predictor: Option<Predictor>) -> Self {
        Self { watermark: Version::MAX, predictor, ..Self::default() }
    }

    /// A cell at `at`, if that is known here.
    pub fn peek(&self, key: &CellKey, at: Version) -> Option<Option<Cell>> {
        let found = self.entries.get(key).filter(|_| self.spans(at))?.at(at)?;
        Some(found.map(|(version, bytes)| Cell { version, bytes: bytes.to_vec() }))
    }

    /// Counts a read. After a miss the leader is told again, as it may not have heard.
    pub fn note_read(&mut self, key: &CellKey, is_miss: bool) {
        let predicts = self.predictor.is_some();
        let is_news = self.change(key, |entry| {
            (entry.is_recent, entry.is_awaited) = (true, entry.is_awaited || is_miss);
            (predicts && entry.demand.note_read()) || (is_miss && (predicts || !entry.is_covered()))
        });
        self.monitor.reads += 1;
        if is_news {
            self.wants.push((key.clone(), predicts));
        }
    }

    /// Whether a cell is known to have been written after `at`.
    pub fn has_changed(&self, key: &CellKey, at: Version) -> bool {
        let last = self.entries.get(key).and_then(|entry| entry.versions.back());
        last.is_some_and(|(version, state)| *version > at && !matches!(state, State::Absent))
    }

    /// Keeps what a cell was at the snapshot `seen_at`, or has become by a commit made on that.
    ///
    /// Changes up to the watermark have left no versions, so what was seen before it may be outdated.
    pub fn install(&mut self, key: &CellKey, seen_at: Version, cell: Option<(Version, Bytes)>) {
        let watermark = self.watermark;
        if seen_at < watermark {
            return;
        }
        self.change(key, |entry| {
            match cell {
                Some((version, bytes)) => {
                    entry.install(version, State::Present(bytes), version.max(seen_at))
                }
                None => entry.install(seen_at, State::Absent, seen_at),
            }
            entry.drop_first(entry.count_to(watermark).saturating_sub(1));
            (entry.is_recent, entry.is_awaited) = (true, false);
        });
    }

    /// Moves the position on. After a gap, or in another stream, it starts over, empty.
    pub fn handle_notices(&mut self, notices: Notices, counts: &mut ReplicaCounts) {
        if notices.from > self.position || notices.stream != self.stream {
            counts.gaps += u64::from(self.position > 0);
            let (position, wants) = (notices.from, std::mem::take(&mut self.wants));
            *self = Self {
                watermark: Version::end_of(position),
                stream: notices.stream,
                position,
                wants,
                ..Self::new(self.predictor)
            };
        }
        for notice in notices.notices {
            if notice.version.index() > self.position {
                self.apply(notice.key, notice.version, notice.effect, counts);
            }
        }
        for (key, version) in notices.confirmed {
            self.change(&key, |entry| {
                // After a gap it may be for a fetch that is no longer known of.
                entry.is_awaited |= entry.versions.is_empty();
                entry.cover(version);
            });
        }
        self.position = self.position.max(notices.to);
        self.raise_watermark(notices.watermark);
    }

    pub fn tick(&mut self, now_ms: u64) {
        if self.predictor != Some(Predictor::Aging) || now_ms < self.monitor.due_ms {
            return;
        }
        let wanted = self.entries.iter_mut().filter(|(_, entry)| entry.demand.is_wanted());
        let counters = wanted.map(|(key, entry)| (key, &mut entry.demand)).collect();
        let worn = self.monitor.age(now_ms, counters);
        self.wants.extend(worn.into_iter().map(|key| (key.clone(), false)));
    }

    /// Evicts down to `most` bytes, sparing what has been used lately as long as it can.
    pub fn shrink(&mut self, most: usize) {
        for _ in 0..2 * self.entries.len() {
            let from = self.hand.take().map_or(Bound::Unbounded, Bound::Excluded);
            let next = self.entries.range((from, Bound::Unbounded)).next();
            let Some((key, _)) = next.or(self.entries.first_key_value()) else { return };
            let (key, watermark) = (key.clone(), self.watermark);
            let was_wanted = self.change(&key, |entry| {
                if std::mem::take(&mut entry.is_recent) {
                    return false;
                }
                entry.evict(watermark);
                std::mem::take(&mut entry.demand).is_wanted()
            });
            self.wants.extend(was_wanted.then(|| (key.clone(), false)));
            self.hand = Some(key);
            if self.bytes <= most {
                return;
            }
        }
        // Versions alone are too many. Older snapshots then read from the holders.
        (self.entries, self.changes, self.bytes) = Default::default();
        self.watermark = self.watermark.max(Version::end_of(self.position));
    }

    fn spans(&self, at: Version) -> bool {
        self.watermark <= at && at.index() <= self.position
    }

    fn apply(
        &mut self,
        key: CellKey,
        version: Version,
        effect: Effect,
        counts: &mut ReplicaCounts,
    ) {
        let (predictor, sent) = (self.predictor, effect.size());
        let is_refused = self.change(&key, |entry| {
            entry.cover(version);
            let (state, count) = match effect {
                Effect::Invalidated => (State::Unknown, &mut counts.invalidations),
                Effect::Deleted => {
                    // The leader forgets the want too.
                    entry.demand = Demand::default();
                    (State::Absent, &mut counts.updates)
                }
                Effect::Bytes(bytes) => (State::Present(bytes), &mut counts.updates),
                Effect::Delta(delta) => {
                    let base = delta.base.map_or(Some(&[][..]), |it| entry.bytes_of(it));
                    match base.and_then(|base| delta.apply(base)) {
                        Some(bytes) => (State::Present(bytes.into()), &mut counts.deltas),
                        None => (State::Unknown, &mut counts.invalidations),
                    }
                }
            };
            *count += 1;
            let size = state.size();
            entry.insert(version, state);
            predictor.is_some_and(|predictor| entry.demand.note_update(predictor, sent, size))
        });
        self.wants.extend(is_refused.then(|| (key.clone(), false)));
        self.changes.push_back((version, key));
    }

    /// Drops the versions that no snapshot from `watermark` on needs.
    fn raise_watermark(&mut self, watermark: Version) {
        self.watermark = self.watermark.max(watermark.min(Version::end_of(self.position)));
        let watermark = self.watermark;
        while let Some((_, key)) = self.changes.pop_front_if(|(version, _)| *version <= watermark) {
            self.change(&key, |entry| {
                let kept = usize::from(entry.at(watermark).flatten().is_some());
                entry.drop_first(entry.count_to(watermark) - kept);
            });
        }
    }

    /// Changes a cell's entry, which exists only while it says anything.
    fn change<T>(&mut self, key: &CellKey, change: impl FnOnce(&mut Entry) -> T) -> T {
        let entry = match self.entries.get_mut(key) {
            Some(entry) => {
                self.bytes -= entry.size(key);
                entry
            }
            None => self.entries.entry(key.clone()).or_default(),
        };
        let result = change(entry);
        if entry.versions.is_empty() && !entry.demand.is_wanted() && !entry.is_awaited {
            self.entries.remove(key);
        } else {
            self.bytes += entry.size(key);
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SpaceRef;
    use crate::message::{Delta, Notice};
    use crate::replicas::entry::{ENTRY_BYTES, VERSION_BYTES};
    use atoll_model::{CellKind, LaneId, SpaceId};
    use std::collections::BTreeSet;

    const SPACE: SpaceRef = SpaceRef { id: SpaceId(1), lane: LaneId(1) };

    fn key(number: u8) -> CellKey {
        CellKey::new(CellKind::Key, &[number])
    }

    /// The log has one write in each entry, from index 1.
    fn cell_at(log: &[(u8, Option<Vec<u8>>)], number: u8, index: usize) -> Option<Cell> {
        let at = log[..index].iter().rposition(|it| it.0 == number)?;
        Some(Cell { version: Version::new(at as u64 + 1, 0), bytes: log[at].1.clone()? })
    }

    fn notice(rng: &mut fastrand::Rng, log: &[(u8, Option<Vec<u8>>)], at: usize) -> Notice {
        let (number, bytes) = &log[at];
        let effect = bytes.as_ref().map_or(Effect::Deleted, |bytes| {
            let base = cell_at(log, *number, at).filter(|_| rng.bool());
            match Delta::between(base.as_ref(), bytes) {
                _ if rng.u8(..3) == 0 => Effect::Invalidated,
                Some(delta) => Effect::Delta(delta),
                None => Effect::Bytes(bytes.clone().into()),
            }
        });
        Notice { key: key(*number), version: Version::new(at as u64 + 1, 0), effect }
    }

    /// Stands in for the leader: its streams, with every message that it has sent in any of them.
    #[derive(Default)]
    struct Leader {
        stream: u64,
        sent_to: usize,
        followed: BTreeSet<u8>,
        messages: Vec<Notices>,
    }

    impl Leader {
        fn send(&mut self, rng: &mut fastrand::Rng, log: &[(u8, Option<Vec<u8>>)], named: &[u8]) {
            let (from, to) = (std::mem::replace(&mut self.sent_to, log.len()), log.len());
            let mut notices = Vec::new();
            for (at, (number, _)) in log.iter().enumerate().skip(from) {
                self.followed.extend((rng.u8(..20) == 0).then_some(*number));
                notices.extend(self.followed.contains(number).then(|| notice(rng, log, at)));
            }
            self.followed.extend(named);
            let last = |number| log.iter().rposition(|it| it.0 == number).map_or(0, |at| at + 1);
            let confirmed = named.iter().map(|&it| (key(it), Version::new(last(it) as u64, 0)));
            self.messages.push(Notices {
                space: SPACE,
                stream: self.stream,
                from: from as u64,
                to: to as u64,
                watermark: Version::end_of(to.saturating_sub(rng.usize(..9)) as u64),
                notices,
                confirmed: confirmed.collect(),
            });
        }
    }

    #[test]
    fn a_hit_is_never_wrong_whatever_is_late_lost_repeated_or_evicted() {
        let mut counts = ReplicaCounts::default();
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let predictor = (seed % 2 == 0).then_some(Predictor::Rental);
            let (mut copies, mut log) = (Copies::new(predictor), vec![(0, None)]);
            let mut leader = Leader { sent_to: 1, ..Leader::default() };
            for _ in 0..600 {
                let (number, index) =
                    (rng.u8(..5), log.len().saturating_sub(rng.usize(..6)).max(1));
                let at = Version::end_of(index as u64);
                match rng.u8(..16) {
                    0..3 => {
                        let bytes = [&[7; 90][..], &[rng.u8(..)]].concat();
                        log.push((number, Some(bytes).filter(|_| rng.u8(..8) > 0)));
                    }
                    3..7 => {
                        if rng.u8(..40) == 0 {
                            (leader.stream, leader.followed) = (leader.stream + 1, BTreeSet::new());
                        }
                        let named = copies.wants.drain(..).map(|(key, _)| key.rest()[0]);
                        let named: Vec<_> = named.filter(|_| rng.u8(..3) == 0).collect();
                        leader.send(&mut rng, &log, &named);
                        let late = if rng.u8(..10) == 0 { rng.usize(..5) } else { 0 };
                        let message = leader.messages.len().saturating_sub(late + 1);
                        copies.handle_notices(leader.messages[message].clone(), &mut counts);
                    }
                    7..9 => {
                        let cell = cell_at(&log, number, index);
                        copies.install(
                            &key(number),
                            at,
                            cell.map(|it| (it.version, it.bytes.into())),
                        );
                    }
                    9 if rng.u8(..4) == 0 => {
                        let most = rng.usize(..3_000);
                        copies.shrink(most);
                        assert!(copies.bytes <= most, "seed {seed}");
                    }
                    _ => {
                        let found = copies.peek(&key(number), at);
                        copies.note_read(&key(number), found.is_none());
                        counts.hits += u64::from(found.is_some());
                        assert!(
                            found.is_none_or(|it| it == cell_at(&log, number, index)),
                            "seed {seed}"
                        );
                    }
                }
                assert_eq!(copies.bytes, copies.entries.iter().map(|(key, it)| it.size(key)).sum());
            }
        }
        assert!(counts.hits > 3_000 && counts.deltas > 100 && counts.gaps > 100, "{counts:?}");
    }

    #[test]
    fn old_versions_and_the_notices_of_cells_that_nobody_reads_go_with_the_watermark() {
        let (mut copies, mut counts) = (Copies::new(None), ReplicaCounts::default());
        for index in 2..200 {
            let version = Version::new(index, 0);
            let notices = vec![
                Notice { key: key(0), version, effect: Effect::Bytes(vec![0; 100].into()) },
                Notice { key: key(index as u8), version, effect: Effect::Invalidated },
            ];
            let (space, from, watermark) = (SPACE, index - 1, Version::end_of(index));
            copies.handle_notices(
                Notices {
                    space,
                    stream: 0,
                    from,
                    to: index,
                    watermark,
                    notices,
                    confirmed: vec![],
                },
                &mut counts,
            );
        }
        assert_eq!(copies.bytes, ENTRY_BYTES + VERSION_BYTES + 2 * 2 + 100);
    }
}
