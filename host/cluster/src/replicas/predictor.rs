//! Predicts, under the adaptive policy, whether this node will read a cell again.
//!
//! The reader predicts and not the leader, since only the reader sees its hits. `Rental` is the
//! rule of ski rental: updates go on until those that were not read have cost as much as one fetch.

use crate::config::Predictor;

/// What a fetch costs besides its bytes: a round trip, valued as this many.
const FETCH_BYTES: usize = 1_024;
/// The paper's bounds on the time between two agings. It is shortest from this many counters on.
const AGING_MS: [u64; 2] = [500, 2_500];
const CROWD: u64 = 4_096;

/// What is known of one cell's use.
#[derive(Default)]
pub(super) struct Demand {
    /// The reads that have not aged away. It is wanted while there are any.
    reads: u32,
    /// The bytes of its updates since it was last read, or refused.
    unread_bytes: u32,
}

impl Demand {
    pub fn is_wanted(&self) -> bool {
        self.reads > 0
    }

    /// Says whether it has only now become wanted.
    pub fn note_read(&mut self) -> bool {
        *self = Self { reads: self.reads.saturating_add(1), unread_bytes: 0 };
        self.reads == 1
    }

    /// Says whether to refuse further updates. That is repeated while they keep coming.
    pub fn note_update(&mut self, predictor: Predictor, sent: usize, size: usize) -> bool {
        self.unread_bytes = self.unread_bytes.saturating_add(sent as u32);
        let is_waste = self.unread_bytes as usize > size + FETCH_BYTES
            && (predictor == Predictor::Rental || !self.is_wanted());
        if is_waste {
            *self = Self::default();
        }
        is_waste
    }
}

/// The aging of ECRAM's access monitor, for one space.
#[derive(Default)]
pub(super) struct Monitor {
    /// The reads since the last aging.
    pub reads: u64,
    pub due_ms: u64,
}

impl Monitor {
    /// Takes the mean of the new reads off each of `counters`, and gives those that reach 0.
    pub fn age<'a, K>(&mut self, now_ms: u64, counters: Vec<(K, &'a mut Demand)>) -> Vec<K> {
        let (count, [shortest_ms, longest_ms]) = (counters.len() as u64, AGING_MS);
        let step = (std::mem::take(&mut self.reads) / count.max(1)).clamp(1, u32::MAX.into());
        self.due_ms = now_ms + longest_ms - (longest_ms - shortest_ms) * count.min(CROWD) / CROWD;
        let worn = counters.into_iter().filter_map(|(key, demand): (K, &'a mut Demand)| {
            demand.reads = demand.reads.saturating_sub(step as u32);
            (!demand.is_wanted()).then_some(key)
        });
        worn.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn renting_ends_once_unread_updates_have_cost_a_fetch_and_a_read_starts_it_anew() {
        let mut demand = Demand::default();
        assert!(demand.note_read());
        assert!(!demand.note_update(Predictor::Rental, 4_000, 4_000));
        assert!(!demand.note_read());
        assert!(!demand.note_update(Predictor::Rental, 4_000, 4_000));
        assert!(!demand.note_update(Predictor::Rental, 1_000, 4_000));
        assert!(demand.note_update(Predictor::Rental, 100, 4_000));
        assert!(demand.note_read());
    }

    #[test]
    fn aging_drops_what_was_read_less_than_the_mean_whatever_its_updates() {
        let [mut rare, mut busy] = [1, 9].map(|reads| Demand { reads, unread_bytes: 0 });
        assert!(!rare.note_update(Predictor::Aging, 1 << 20, 10));
        let mut monitor = Monitor { reads: 10, due_ms: 0 };
        assert_eq!(monitor.age(0, vec![("rare", &mut rare), ("busy", &mut busy)]), ["rare"]);
        assert_eq!((busy.reads, monitor.due_ms), (4, 2_500));
    }
}
