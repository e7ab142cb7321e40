//! Requests to a durable space: a transaction each, sent to the lane's leader in waves.

use crate::door::Door;
use crate::door::access::Caller;
use crate::door::shares::Lease;
use crate::work::{Operation, Step, Work};
use atoll_cluster::message::{Answer, Question};
use atoll_cluster::{Done, SpaceRef};
use atoll_model::item::{Outcome, Request};
use atoll_model::{Error, Result, codec};
use serde::de::DeserializeOwned;
use std::collections::VecDeque;

/// The most bytes of values that one wave can bring, were each as large as an item may be.
const WAVE_BYTES: usize = 32 << 20;

pub struct Durable {
    space: SpaceRef,
    caller: Caller,
    waiting: VecDeque<Request>,
    done: VecDeque<Result<Outcome>>,
}

impl Durable {
    pub fn new(space: SpaceRef, caller: Caller) -> Self {
        Self { space, caller, waiting: VecDeque::new(), done: VecDeque::new() }
    }

    pub fn push(&mut self, request: Request) {
        self.waiting.push_back(request);
    }

    pub async fn next(&mut self, door: &Door) -> Option<Result<Outcome>> {
        if self.done.is_empty() {
            Box::pin(self.run_wave(door)).await;
        }
        self.done.pop_front()
    }

    pub async fn flush(&self, door: &Door, at_ms: Option<u64>) -> Result<()> {
        let (_admitted, mut start) = (door.shares.admit(self.caller)?, None);
        loop {
            let done =
                door.worker.run_one(self.space, operation(Step::Flush { start, at_ms })).await?;
            start = decode(&done)?;
            if start.is_none() {
                return Ok(());
            }
        }
    }

    /// The bytes of the space, whose name is `name`, as its holders last reported them.
    pub async fn bytes(&self, door: &Door, name: &str) -> Result<u64> {
        let Answer::Layout(spaces) = door.cluster.ask(self.space.lane, Question::Layout).await?
        else {
            return Err(Error::internal("the lane's leader gave no layout"));
        };
        let own = spaces.iter().filter(|space| space.name == name);
        Ok(own.flat_map(|space| &space.regions).map(|region| region.bytes).sum())
    }

    async fn run_wave(&mut self, door: &Door) {
        let limits = door.cluster.limits();
        let (most, mut values) = ((WAVE_BYTES.min(limits.max_read) / limits.max_item).max(1), 0);
        let mut wave = Vec::new();
        while values < most
            && let Some(request) = self.waiting.pop_front()
        {
            values += usize::from(request.action.needs_value());
            wave.push(operation(Step::Item(Box::new(request))));
        }
        let outcomes = match door.shares.admit(self.caller) {
            Ok(_admitted) => door.worker.run(self.space, &wave).await,
            Err(error) => vec![Err(error); wave.len()],
        };
        for done in outcomes {
            self.done.push_back(done.and_then(|done| self.outcome(door, &done)));
        }
    }

    fn outcome(&self, door: &Door, done: &Done) -> Result<Outcome> {
        let mut outcome: Outcome = decode(done)?;
        if let Some(item) = &mut outcome.item {
            if item.meta.version == 0 {
                item.meta.version = done.version.0;
            }
            // It waits here for as long as the client takes over the replies before it.
            let lease = Lease::new(&door.shares, self.caller, item.value.len())?;
            item.value = lease.cover(std::mem::take(&mut item.value));
        }
        Ok(outcome)
    }
}

fn operation(step: Step) -> Operation {
    Operation { work: Work::One(step), once: None }
}

fn decode<T: DeserializeOwned>(done: &Done) -> Result<T> {
    codec::decode(&done.reply).map_err(|_| Error::internal("the leader's reply is damaged"))
}
