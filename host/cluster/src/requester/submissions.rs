//! What this node has submitted to one lane, and has not heard the outcome of.

use crate::context::Context;
use crate::transaction::Promise;
use crate::{Done, Outcome, Pending};
use atoll_model::{Code, Error, Result};
use std::collections::VecDeque;

/// The most submissions in flight, counted from the oldest.
const MAX_SUBMISSIONS: usize = 1 << 20;

struct Submitted {
    term: u64,
    promise: Promise<Done>,
    /// When it was submitted, or last said to be running.
    alive_ms: u64,
    inquired_ms: u64,
}

#[derive(Default)]
pub(super) struct Submissions {
    /// Numbered from `settled`; `None` for one whose outcome has come.
    slots: VecDeque<Option<Submitted>>,
    /// No lower number is waited for.
    settled: u64,
}

impl Submissions {
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn next_numbers(&self) -> Result<(u64, u64)> {
        if self.slots.len() >= MAX_SUBMISSIONS {
            let message = "too many commits wait for the lane's leader";
            return Err(Error::new(Code::Overloaded, message));
        }
        Ok((self.settled + self.slots.len() as u64, self.settled))
    }

    pub fn await_next(&mut self, cx: &Context, term: u64) -> Pending<Done> {
        let ((promise, pending), now_ms) = (Pending::new(), cx.now.steady_ms);
        let submitted = Submitted { term, promise, alive_ms: now_ms, inquired_ms: now_ms };
        self.slots.push_back(Some(submitted));
        pending
    }

    pub fn handle_outcomes(&mut self, cx: &Context, outcomes: Vec<(u64, Option<Outcome>)>) {
        for (sequence, outcome) in outcomes {
            let at = sequence.checked_sub(self.settled).map(|at| at as usize);
            let Some(slot) = at.and_then(|at| self.slots.get_mut(at)) else { continue };
            match outcome {
                None => slot.iter_mut().for_each(|submitted| submitted.alive_ms = cx.now.steady_ms),
                Some(outcome) => _ = slot.take().map(|submitted| submitted.promise.send(outcome)),
            }
        }
        self.settle();
    }

    /// The number and term of each that was last asked about at least `after_ms` ago.
    pub fn poll_overdue(&mut self, cx: &Context, after_ms: u64) -> Vec<(u64, u64)> {
        let overdue = (self.settled..).zip(&mut self.slots).filter_map(|(sequence, slot)| {
            let submitted = slot.as_mut()?;
            cx.every(&mut submitted.inquired_ms, after_ms).then_some((sequence, submitted.term))
        });
        overdue.collect()
    }

    /// Fails those of which no leader has spoken within the request timeout.
    pub fn expire(&mut self, cx: &Context, error: impl Fn() -> Error) {
        let timeout_ms = cx.config.request_timeout_ms;
        for slot in &mut self.slots {
            if let Some(submitted) = slot.take_if(|it| cx.since(it.alive_ms) > timeout_ms) {
                _ = submitted.promise.send(Err(error()));
            }
        }
        self.settle();
    }

    fn settle(&mut self) {
        while self.slots.pop_front_if(|slot| slot.is_none()).is_some() {
            self.settled += 1;
        }
    }
}
