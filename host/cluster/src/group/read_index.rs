//! ReadIndex (section 6.4 of Ongaro's thesis): linearizable replies that log nothing.
//!
//! A leader that was paused or cut off does not know that it has been replaced. So such a reply
//! waits for a quorum to answer a round of heartbeats that began after it was asked for, and for
//! the log to be applied up to all that it read. One round at a time is in flight, and serves
//! everyone who came before it. There are no leader leases, so no clock is trusted.
//!
//! Of three voters, the leader and one other are a quorum. So a question that such a voter has stamped
//! with its term needs no round: see [`Witness`](crate::message::Witness).

use super::Group;
use std::collections::VecDeque;

/// Those who wait give up long before this many could gather in an election timeout.
const MAX_WAITING: usize = 1 << 18;

pub(crate) struct ReadIndex<T> {
    started: u64,
    confirmed: u64,
    /// Each with the round and the log index that it needs.
    waiting: VecDeque<(u64, u64, T)>,
    /// Those that need only the index, in its order.
    waiting_for_log: VecDeque<(u64, T)>,
}

impl<T> Default for ReadIndex<T> {
    fn default() -> Self {
        Self {
            started: 0,
            confirmed: 0,
            waiting: VecDeque::new(),
            waiting_for_log: VecDeque::new(),
        }
    }
}

impl<T> ReadIndex<T> {
    /// Queues a waiter. One that does not fit is dropped, and so times out or starts over.
    pub fn wait(&mut self, index: u64, waiter: T) {
        if self.waiting.len() < MAX_WAITING {
            self.waiting.push_back((self.started + 1, index, waiter));
        }
    }

    /// As [`Self::wait`], for a waiter that needs no round.
    pub fn wait_for_log(&mut self, index: u64, waiter: T) {
        let queue = &mut self.waiting_for_log;
        if queue.len() < MAX_WAITING {
            queue.insert(queue.partition_point(|it| it.0 <= index), (index, waiter));
        }
    }

    /// Says whether it has started a round.
    pub fn start_if_needed(&mut self, group: &mut Group) -> bool {
        let is_needed = self.waiting.back().is_some_and(|(round, ..)| *round > self.started);
        let starts = is_needed && self.confirmed == self.started;
        if starts {
            self.started += 1;
            group.start_round(self.started);
        }
        starts
    }

    pub fn confirm(&mut self, round: u64) {
        assert!(round <= self.started, "a round is confirmed only after it has begun");
        self.confirmed = self.confirmed.max(round);
    }

    /// Takes out the waiters that need entries after `applied`.
    pub fn give_up_after(&mut self, applied: u64) -> impl Iterator<Item = T> + use<T> {
        let (behind, kept): (VecDeque<_>, _) =
            self.waiting.drain(..).partition(|(_, index, _)| *index > applied);
        self.waiting = kept;
        behind.into_iter().map(|(.., waiter)| waiter)
    }

    pub fn pop_ready(&mut self, applied: u64) -> Option<T> {
        let is_ready =
            |(round, index, _): &mut (u64, u64, T)| *round <= self.confirmed && *index <= applied;
        let confirmed = self.waiting.pop_front_if(is_ready).map(|(.., waiter)| waiter);
        confirmed.or_else(|| self.waiting_for_log.pop_front_if(|it| it.0 <= applied).map(|it| it.1))
    }
}
