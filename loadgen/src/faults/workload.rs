//! Clients that append to lists and read them, each through one node, and never retry.

use super::endpoints::{Endpoints, is_expected};
use super::history::{Failure, History, Kind, Step};
use anyhow::{Context, Result};
use atoll_client::Space;
use futures_util::future::join_all;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use serde_json::json;
use std::cell::{Cell, RefCell};
use std::time::Duration;
use tokio::time::MissedTickBehavior;

pub const MODULE: &str = "lists";
const CLIENTS: u32 = 20;
const MAX_STEPS: usize = 4;
/// Few keys are in use at once, so that transactions conflict.
const LIVE_KEYS: usize = 12;
/// A key is then retired, so that reads stay short however long the run.
const APPENDS_PER_KEY: i64 = 24;
const KEYS_PER_FINAL_READ: usize = 50;

struct Generator {
    random: SmallRng,
    /// Each live key, and the last element that was given out for it.
    live: [(i64, i64); LIVE_KEYS],
    keys: i64,
}

impl Generator {
    fn transaction(&mut self) -> Vec<Step> {
        // A transaction that only reads logs nothing, and so takes a path of its own.
        let append_chance = if self.random.random_bool(0.25) { 0.0 } else { 0.6 };
        (0..self.random.random_range(1..=MAX_STEPS)).map(|_| self.step(append_chance)).collect()
    }

    fn step(&mut self, append_chance: f64) -> Step {
        let (key, last) = &mut self.live[self.random.random_range(0..LIVE_KEYS)];
        if !self.random.random_bool(append_chance) {
            // An old key is found on disk, or on a node that has only just been given it.
            let old = self.random.random_bool(0.1);
            return Step::read(if old { self.random.random_range(0..self.keys) } else { *key });
        }
        if *last == APPENDS_PER_KEY {
            (*key, *last) = (self.keys, 0);
            self.keys += 1;
        }
        *last += 1;
        Step::append(*key, *last)
    }
}

pub struct ListAppend {
    endpoints: Endpoints,
    generator: RefCell<Generator>,
    history: RefCell<History>,
    stopping: Cell<bool>,
}

impl ListAppend {
    pub fn new(seed: u64, endpoints: Endpoints) -> Self {
        let live = std::array::from_fn(|key| (key as i64, 0));
        let generator =
            Generator { random: SmallRng::seed_from_u64(!seed), live, keys: LIVE_KEYS as i64 };
        Self {
            endpoints,
            generator: generator.into(),
            history: RefCell::default(),
            stopping: false.into(),
        }
    }

    /// Runs the clients until `faults` ends, and then until each has its last outcome.
    pub async fn during<T>(&self, rate: u32, faults: impl Future<Output = T>) -> T {
        let interval = Duration::from_secs(CLIENTS.into()) / rate;
        let clients = join_all((0..CLIENTS).map(|number| self.client(number, interval)));
        let faults = async {
            let result = faults.await;
            self.stopping.set(true);
            result
        };
        tokio::join!(faults, clients).0
    }

    /// Reads every key that was ever used. `space` should retry, as these reads must succeed.
    pub async fn read_all(&self, space: &Space) -> Result<()> {
        let events = self.history.borrow().events.len();
        self.history.borrow_mut().final_reads = events;
        let reads: Vec<_> = (0..self.generator.borrow().keys).map(Step::read).collect();
        for reads in reads.chunks(KEYS_PER_FINAL_READ) {
            self.transact(space, reads.to_vec()).await.context("a final read failed")?;
        }
        Ok(())
    }

    pub fn into_history(self) -> History {
        self.history.into_inner()
    }

    /// The clients tick together, so that their transactions overlap even at a low rate. Each
    /// keeps to one node, so that a node that hangs holds up only its own.
    async fn client(&self, number: u32, interval: Duration) {
        let mut ticks = tokio::time::interval(interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        while !self.stopping.get() {
            let endpoint = self.endpoints.pick(number as usize).space;
            let steps = self.generator.borrow_mut().transaction();
            _ = self.transact(&endpoint, steps).await;
            ticks.tick().await;
        }
    }

    /// Each transaction is a process of its own, as one of unknown outcome never truly ends.
    async fn transact(&self, space: &Space, asked: Vec<Step>) -> Result<()> {
        let process = self.history.borrow().events.len() as i64;
        self.history.borrow_mut().push(Kind::Invoke, process, asked.clone(), None);
        let reply = space.call::<Vec<Step>>(MODULE, "apply", &json!({"ops": asked})).await;
        let answers = |done: &[Step]| {
            done.len() == asked.len()
                && done.iter().zip(&asked).all(|(done, asked)| done.answers(asked))
        };
        let (kind, failure) = match reply {
            Ok(done) if answers(&done) => {
                self.history.borrow_mut().push(Kind::Ok, process, done, None);
                return Ok(());
            }
            Ok(done) => {
                let message = format!("the reply {done:?} is not to the request {asked:?}");
                (Kind::Unknown, Failure { code: "wrong_reply".into(), message, expected: false })
            }
            Err(error) => {
                let kind = if error.may_have_committed() { Kind::Unknown } else { Kind::Fail };
                let (code, expected) = (error.code().to_owned(), is_expected(&error));
                (kind, Failure { code, message: error.message, expected })
            }
        };
        let error = anyhow::anyhow!("{}", failure.message);
        self.history.borrow_mut().push(kind, process, asked, Some(failure));
        Err(error)
    }
}
