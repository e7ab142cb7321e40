//! Says when a space has a schedule's timer due, so that its call need not wait for the next sweep.
//!
//! Only the timers that this holder has applied set an alarm, and only so many. The sweep finds the
//! others by itself, so an alarm that is missing or needless costs nothing but time.

use crate::transaction::Promise;
use crate::{Pending, SpaceRef, TICK_MS};
use std::collections::BTreeSet;

/// The earliest are kept.
const MAX_ALARMS: usize = 1_024;

#[derive(Default)]
pub(crate) struct Alarms {
    /// By the steady clock.
    due_ms: BTreeSet<(u64, SpaceRef)>,
    waiter: Option<Promise<()>>,
}

impl Alarms {
    /// It rings again a tick later, since the leader's time moves by ticks of its own, and may be so
    /// far behind.
    pub fn set(&mut self, space: SpaceRef, due_ms: u64) {
        self.due_ms.extend([(due_ms, space), (due_ms.saturating_add(TICK_MS), space)]);
        while self.due_ms.len() > MAX_ALARMS {
            self.due_ms.pop_last();
        }
    }

    /// Resolves once [`Self::pop`] has a space. It takes the place of any earlier waiter.
    pub fn wait(&mut self, now_ms: u64) -> Pending<()> {
        let (promise, pending) = Pending::new();
        self.waiter = Some(promise);
        self.ring(now_ms);
        pending
    }

    pub fn ring(&mut self, now_ms: u64) {
        if self.is_due(now_ms) {
            self.waiter.take().map(|waiter| waiter.send(Ok(())));
        }
    }

    pub fn pop(&mut self, now_ms: u64) -> Option<SpaceRef> {
        self.is_due(now_ms).then(|| self.due_ms.pop_first())?.map(|(_, space)| space)
    }

    fn is_due(&self, now_ms: u64) -> bool {
        self.due_ms.first().is_some_and(|&(due_ms, _)| due_ms <= now_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use atoll_model::{LaneId, SpaceId};
    use std::pin::Pin;
    use std::task::{Context, Waker};

    const SPACE: SpaceRef = SpaceRef { id: SpaceId(1), lane: LaneId(1) };

    fn has_rung(pending: &mut Pending<()>) -> bool {
        Pin::new(pending).poll(&mut Context::from_waker(Waker::noop())).is_ready()
    }

    #[test]
    fn an_alarm_rings_until_it_is_taken_and_once_more_a_tick_later() {
        let mut alarms = Alarms::default();
        alarms.set(SPACE, 10);
        for due_ms in [10, 10 + TICK_MS] {
            let mut early = alarms.wait(due_ms - 1);
            assert!(!has_rung(&mut early) && alarms.pop(due_ms - 1).is_none());
            alarms.ring(due_ms);
            assert!(has_rung(&mut early) && has_rung(&mut alarms.wait(due_ms)));
            assert_eq!([(); 2].map(|()| alarms.pop(due_ms)), [Some(SPACE), None]);
        }
        assert!(!has_rung(&mut alarms.wait(u64::MAX)));
    }

    #[test]
    fn the_latest_alarms_make_way() {
        let mut alarms = Alarms::default();
        (0..2 * MAX_ALARMS as u64).rev().for_each(|due_ms| alarms.set(SPACE, due_ms));
        assert!(alarms.due_ms.into_iter().map(|it| it.0).eq(0..MAX_ALARMS as u64));
    }
}
