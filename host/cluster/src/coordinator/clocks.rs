//! Decides the cluster's time, from the wall clocks of the coordinator's voters.
//!
//! The time goes on by the steady clock, and moves to what a majority of those clocks agrees on.
//!
//! | The agreed time is | It is taken |
//! |---|---|
//! | Later | At once |
//! | Later, by the word of a lone voter | Once it has lasted a minute |
//! | Earlier | Once it has lasted a minute, since heartbeats that were held up look just like that |
//!
//! A leader that has just started has no time to go on from. It takes that of a node that has kept
//! running, or else the agreed one. If the clocks disagree it takes the latest time that a majority
//! has reached, so that nothing expires on the word of a minority. A lone voter goes on from its
//! last run, if the driver knows how long ago that was.

use crate::clock::{TOLERANCE_MS, show_distance};
use crate::context::Context;
use crate::message::ClockReading;
use atoll_model::NodeId;
use std::collections::BTreeMap;

/// How long a step must last, unless several clocks have taken it forward.
const LASTING_MS: u64 = 60_000;
/// A step lasts for as long as the clocks stay this close to it.
const JITTER_MS: u64 = 1_000;
/// How long a reading counts. A leader with no time waits as long for one that agrees.
const READING_MS: u64 = 1_200;

/// A wall clock less this node's steady clock, and when that was seen.
#[derive(Clone, Copy)]
struct Sample {
    offset_ms: i64,
    seen_ms: u64,
}

#[derive(Default)]
pub(super) struct Clocks {
    /// The latest of each voter.
    samples: BTreeMap<NodeId, Sample>,
    /// The agreed time that has yet to last.
    candidate: Option<Sample>,
    first_heard_ms: Option<u64>,
}

impl Clocks {
    pub fn hear(&mut self, cx: &mut Context, voters: &[NodeId], from: NodeId, clock: ClockReading) {
        if let Some(cluster_ms) = clock.cluster_ms.filter(|_| !cx.clock.is_set()) {
            cx.set_clock(cx.clock.offset_of(cluster_ms));
        }
        if !voters.contains(&from) {
            return;
        }
        let now_ms = cx.clock.now().steady_ms;
        let offset_ms = cx.clock.offset_of(clock.wall_ms);
        if let Some(resumed_ms) = cx.clock.resumed_ms
            && voters.len() == 1
            && !cx.clock.is_set()
        {
            cx.set_clock(resumed_ms);
        }
        self.samples.insert(from, Sample { offset_ms, seen_ms: now_ms });
        self.samples.retain(|node, it| voters.contains(node) && now_ms < it.seen_ms + READING_MS);
        if let Some(offset_ms) = self.decide(now_ms, cx.clock.offset_ms(), voters.len()) {
            let step_ms = cx.clock.offset_ms().map_or(0, |old_ms| offset_ms - old_ms);
            if step_ms.unsigned_abs() > TOLERANCE_MS {
                let way = if step_ms > 0 { "forward" } else { "back" };
                let distance = show_distance(step_ms.unsigned_abs());
                tracing::warn!("the cluster's time follows its clocks {way} by {distance}");
            }
            cx.set_clock(offset_ms);
        }
    }

    /// The offset to go by from now on, if it is to change.
    fn decide(&mut self, now_ms: u64, current_ms: Option<i64>, voters: usize) -> Option<i64> {
        let majority = voters / 2 + 1;
        let mut offsets: Vec<_> = self.samples.values().map(|it| it.offset_ms).collect();
        offsets.sort_unstable_by(|a, b| b.cmp(a));
        let mut spans = offsets.windows(majority).map(|it| (it[0], it[majority - 1]));
        let agreed_ms = spans.find(|it| it.0.abs_diff(it.1) <= TOLERANCE_MS).map(|it| it.1);

        let Some(current_ms) = current_ms else {
            let has_waited = now_ms >= *self.first_heard_ms.get_or_insert(now_ms) + READING_MS;
            return agreed_ms.or(offsets.get(majority - 1).copied().filter(|_| has_waited));
        };
        self.candidate
            .take_if(|it| agreed_ms.is_none_or(|ms| ms.abs_diff(it.offset_ms) > JITTER_MS));
        let offset_ms = agreed_ms?;
        if voters > 1 && offset_ms > current_ms {
            self.candidate = None;
            return Some(offset_ms);
        }
        self.candidate.get_or_insert(Sample { offset_ms, seen_ms: now_ms });
        self.candidate.take_if(|it| now_ms >= it.seen_ms + LASTING_MS).map(|it| it.offset_ms)
    }
}
