//! The cluster's time, as one node knows it.
//!
//! A wall clock can be set to anything at any moment, and what has expired by it is lost. So a node
//! keeps the cluster's time as an offset from its steady clock, which nobody can set. The
//! coordinator's leader decides on that time (see `coordinator::clocks`), and gives it to the others
//! with its replies to their heartbeats.
//!
//! A node goes by its own wall clock while that is within [`TOLERANCE_MS`] of the cluster's time, and
//! otherwise by the cluster's time. The bound is on the distance and not on each step, so many small
//! steps do no more harm than one.

use crate::Time;
use crate::message::{ClockReading, ClockReply};
use std::time::Duration;

/// Clocks that are this close agree.
pub(crate) const TOLERANCE_MS: u64 = 3_000;
/// A reply that has taken longer says too little about the present.
const ROUND_TRIP_MS: u64 = 1_000;

pub(crate) struct Clock {
    /// The machine's clocks when the event at hand arrived. The last tick may be long before that.
    machine: Time,
    /// The cluster's time less the steady clock. `None` from the start until the clock is set.
    offset_ms: Option<i64>,
    /// The offset by which the node's last run went, if the steady clock has gone on since.
    pub resumed_ms: Option<i64>,
    /// The term of the last reply that it has taken, and when that was asked for.
    last_reply: (u64, u64),
}

impl Clock {
    pub fn new(machine: Time) -> Self {
        Self { machine, offset_ms: None, resumed_ms: None, last_reply: (0, 0) }
    }

    /// Takes the machine's clocks, and gives the time to go by.
    pub fn advance(&mut self, machine: Time) -> Time {
        self.machine = machine;
        self.now()
    }

    pub fn now(&self) -> Time {
        correct(self.machine, self.offset_ms)
    }

    pub fn machine(&self) -> Time {
        self.machine
    }

    pub fn cluster_ms(&self) -> Option<u64> {
        Some(self.machine.steady_ms.saturating_add_signed(self.offset_ms?))
    }

    /// Whether the machine's wall clock is further ahead of the cluster's time than is tolerated.
    pub fn is_behind_wall(&self) -> bool {
        self.cluster_ms().is_some_and(|time_ms| time_ms + TOLERANCE_MS < self.machine.wall_ms)
    }

    /// Until it is set, the node must let nothing expire.
    pub fn is_set(&self) -> bool {
        self.offset_ms.is_some()
    }

    pub fn offset_ms(&self) -> Option<i64> {
        self.offset_ms
    }

    /// The offset of a clock that shows `time_ms` now.
    pub fn offset_of(&self, time_ms: u64) -> i64 {
        time_ms as i64 - self.machine.steady_ms as i64
    }

    pub fn set(&mut self, offset_ms: i64) {
        self.offset_ms = Some(offset_ms);
    }

    pub fn reading(&self) -> ClockReading {
        let Time { steady_ms, wall_ms } = self.machine;
        ClockReading { steady_ms, wall_ms, cluster_ms: self.cluster_ms() }
    }

    /// The offset that a reply from the leader of `term` gives, unless the reply is out of date.
    /// Its time on the way counts as none, so the result errs towards late expiry.
    pub fn judge_reply(&mut self, term: u64, reply: ClockReply) -> Option<i64> {
        // One to an earlier run of this process may seem to come before its question.
        let round_trip_ms = self.machine.steady_ms.checked_sub(reply.asked_ms)?;
        let is_late = self.is_set() && round_trip_ms > ROUND_TRIP_MS;
        if is_late || (term, reply.asked_ms) < self.last_reply {
            return None;
        }
        self.last_reply = (term, reply.asked_ms);
        Some(self.offset_of(reply.cluster_ms))
    }
}

/// The time to go by, given the machine's and the cluster's offset from its steady clock.
pub(crate) fn correct(machine: Time, offset_ms: Option<i64>) -> Time {
    let cluster_ms = offset_ms.map(|it| machine.steady_ms.saturating_add_signed(it));
    let is_far = |time_ms: &u64| time_ms.abs_diff(machine.wall_ms) > TOLERANCE_MS;
    Time { wall_ms: cluster_ms.filter(is_far).unwrap_or(machine.wall_ms), ..machine }
}

/// A distance between two clocks, to the second, for an operator.
pub(crate) fn show_distance(ms: u64) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(ms.saturating_add(500) / 1_000))
}

#[cfg(test)]
mod tests {
    use super::*;

    const START_MS: u64 = 1_800_000_000_000;

    #[test]
    fn no_steps_of_the_wall_clock_carry_the_time_past_the_tolerance() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut machine = Time { steady_ms: 0, wall_ms: START_MS };
        let mut clock = Clock::new(machine);
        clock.set(START_MS as i64);
        for _ in 0..10_000 {
            let (passed_ms, step_ms) = (rng.u64(..100), rng.i64(..) >> rng.u8(30..64));
            machine.steady_ms += passed_ms;
            machine.wall_ms = (machine.wall_ms + passed_ms).saturating_add_signed(step_ms);
            let error_ms = clock.advance(machine).wall_ms.abs_diff(START_MS + machine.steady_ms);
            assert!(error_ms <= TOLERANCE_MS, "{error_ms}");
        }
    }

    #[test]
    fn a_reply_that_is_slow_overtaken_or_from_a_deposed_leader_is_ignored() {
        let mut clock = Clock::new(Time { steady_ms: 5_000, wall_ms: 0 });
        clock.set(0);
        let mut judge =
            |term, asked_ms| clock.judge_reply(term, ClockReply { asked_ms, cluster_ms: 7_000 });
        assert_eq!([judge(2, 3_000), judge(2, 6_000), judge(2, 4_900)], [None, None, Some(2_000)]);
        assert_eq!([judge(2, 4_800), judge(1, 5_000), judge(3, 4_800)], [None, None, Some(2_000)]);
    }
}
