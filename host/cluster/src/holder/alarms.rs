//! Wakes the sweeper when a schedule's timer is due, so that its call need not wait for the next sweep.
//!
//! Only the timers that this holder has applied set an alarm, and only so many. The sweep finds the
//! others by itself, so an alarm that is missing or needless costs nothing but time.

use crate::Pending;
use crate::transaction::Promise;
use std::collections::BTreeSet;

/// The earliest are kept.
const MAX_ALARMS: usize = 1_024;

#[derive(Default)]
pub(crate) struct Alarms {
    /// By the steady clock.
    due_ms: BTreeSet<u64>,
    waiter: Option<Promise<()>>,
}

impl Alarms {
    pub fn set(&mut self, due_ms: u64) {
        self.due_ms.insert(due_ms);
        if self.due_ms.len() > MAX_ALARMS {
            self.due_ms.pop_last();
        }
    }

    /// Resolves once an alarm is due. It takes the place of any earlier waiter.
    pub fn wait(&mut self, now_ms: u64) -> Pending<()> {
        let (promise, pending) = Pending::new();
        self.waiter = Some(promise);
        self.ring(now_ms);
        pending
    }

    /// An alarm that is due stays until somebody has heard it.
    pub fn ring(&mut self, now_ms: u64) {
        if self.due_ms.first().is_some_and(|&due_ms| due_ms <= now_ms)
            && self.waiter.take().is_some_and(|waiter| waiter.send(Ok(())).is_ok())
        {
            self.due_ms = self.due_ms.split_off(&(now_ms + 1));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::pin::Pin;
    use std::task::{Context, Waker};

    fn has_rung(pending: &mut Pending<()>) -> bool {
        Pin::new(pending).poll(&mut Context::from_waker(Waker::noop())).is_ready()
    }

    #[test]
    fn an_alarm_rings_once_and_waits_for_somebody_to_hear_it() {
        let mut alarms = Alarms::default();
        [10, 20, 30].into_iter().for_each(|due_ms| alarms.set(due_ms));
        let mut early = alarms.wait(9);
        assert!(!has_rung(&mut early));
        drop(early);
        alarms.ring(20);
        assert!(has_rung(&mut alarms.wait(20)));
        let mut last = alarms.wait(29);
        assert!(!has_rung(&mut last));
        alarms.ring(30);
        assert!(has_rung(&mut last));
    }

    #[test]
    fn the_latest_alarms_make_way() {
        let mut alarms = Alarms::default();
        (0..2 * MAX_ALARMS as u64).rev().for_each(|due_ms| alarms.set(due_ms));
        assert!(alarms.due_ms.into_iter().eq(0..MAX_ALARMS as u64));
    }
}
