//! Iterative MapReduce in the space's memory.
//!
//! A round has a state that all workers read. They share out its map tasks through a
//! [`WorkQueue`], and then its reduce tasks if there are several. Worker 0 makes the next state of
//! the results. Every step is a transaction that also records that it was taken, so each takes
//! effect once, whichever workers are started again.
//!
//! ```
//! use atoll_sdk::mapreduce::{self, MapReduce};
//! use atoll_sdk::testing::{Space, Workers, json};
//! use atoll_sdk::{Job, Result, Tx};
//! use std::collections::BTreeMap;
//!
//! struct Words(Vec<String>);
//!
//! impl MapReduce for Words {
//!     type State = Option<BTreeMap<String, u64>>;
//!     type Key = String;
//!     type Value = u64;
//!
//!     fn tasks(&self, counts: &Self::State) -> u32 {
//!         if counts.is_some() { 0 } else { self.0.len() as u32 }
//!     }
//!
//!     fn map(&mut self, _: &Tx, _: &Self::State, line: u32) -> Result<Vec<(String, u64)>> {
//!         Ok(self.0[line as usize].split(' ').map(|word| (word.into(), 1)).collect())
//!     }
//!
//!     fn reduce(&self, _: &String, one: u64, other: u64) -> u64 {
//!         one + other
//!     }
//!
//!     fn conclude(
//!         &mut self,
//!         _: &Tx,
//!         _: &Self::State,
//!         counts: BTreeMap<String, u64>,
//!     ) -> Result<Self::State> {
//!         Ok(Some(counts))
//!     }
//! }
//!
//! #[atoll_sdk::job]
//! fn count(job: &Job, lines: Vec<String>) -> Result<Option<BTreeMap<String, u64>>> {
//!     mapreduce::run(job, "words", &mut Words(lines), || Ok(None))
//! }
//!
//! # fn main() -> Result<()> {
//! let counts = Space::new().run_job("count", Workers::new(2), json!(["to be", "or", "be"]))?;
//! assert_eq!(counts, json!({"be": 2, "or": 1, "to": 1}));
//! # Ok(())
//! # }
//! ```

use crate::Consistency::Strict;
use crate::{Error, Job, Result, Tx, WorkQueue, packed};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// An application of MapReduce. Each worker has one, which may cache what never changes.
///
/// The methods that get a transaction may read and write any objects with it. They are run again
/// after a conflict.
pub trait MapReduce {
    /// What one round hands to the next.
    type State: Serialize + DeserializeOwned;
    /// What values are grouped by.
    type Key: Ord + Serialize + DeserializeOwned;
    /// What tasks give, and what is left of each key's values after reducing.
    type Value: Serialize + DeserializeOwned;

    /// How many map tasks the round with this state has. With none, the run ends.
    fn tasks(&self, state: &Self::State) -> u32;

    /// How many reduce tasks share the keys. With one, worker 0 reduces as it concludes.
    fn partitions(&self) -> u32 {
        1
    }

    /// Runs one map task.
    fn map(
        &mut self,
        tx: &Tx,
        state: &Self::State,
        task: u32,
    ) -> Result<Vec<(Self::Key, Self::Value)>>;

    /// Joins two values of one key. It must be associative. It is applied within each task and
    /// then across tasks in their order, so its result does not depend on who ran which.
    fn reduce(&self, key: &Self::Key, earlier: Self::Value, later: Self::Value) -> Self::Value;

    /// Makes the next round's state. It runs in worker 0.
    fn conclude(
        &mut self,
        tx: &Tx,
        state: &Self::State,
        reduced: BTreeMap<Self::Key, Self::Value>,
    ) -> Result<Self::State>;
}

#[derive(Serialize, Deserialize)]
struct Round<S> {
    /// Each phase of each round is one batch of the queue.
    batch: u64,
    is_reducing: bool,
    state: S,
}

type Table<A> = BTreeMap<<A as MapReduce>::Key, <A as MapReduce>::Value>;

/// Runs rounds until one has no tasks, and gives its state. Every worker must call this.
///
/// `name` tells several runs in one job apart. Worker 0 calls `start` for the first state, outside
/// any transaction, and again if it is restarted before that is stored.
pub fn run<A: MapReduce>(
    job: &Job,
    name: &str,
    application: &mut A,
    start: impl FnOnce() -> Result<A::State>,
) -> Result<A::State> {
    let partitions = application.partitions().max(1);
    let mut run = Run { prefix: job.key(name), application, partitions };
    let key = format!("{}/round", run.prefix);
    if job.index() == 0 && job.transact(Strict, |tx| tx.stat(&key))?.is_none() {
        let first = Round { batch: 0, is_reducing: false, state: start()? };
        job.transact(Strict, |tx| packed::set(tx, &key, &first))?;
    }
    let mut least = 0;
    loop {
        let Round { batch, is_reducing, state } = job.wait_for(|tx| {
            Ok(packed::get::<Round<A::State>>(tx, &key)?.filter(|round| round.batch >= least))
        })?;
        let tasks = run.application.tasks(&state);
        if tasks == 0 {
            return Ok(state);
        }
        least = batch + 1;
        let queue =
            WorkQueue::batch(job, name, batch, if is_reducing { partitions } else { tasks });
        queue.work(Strict, |tx, task| {
            if is_reducing { run.reduce(tx, tasks, task) } else { run.map(tx, &state, task) }
        })?;
        if job.index() > 0 {
            continue;
        }
        queue.wait()?;
        job.transact(Strict, |tx| {
            if partitions > 1 && !is_reducing {
                let round = Round { batch: least, is_reducing: true, state: &state };
                return packed::set(tx, &key, &round);
            }
            let state = run.conclude(tx, &state, tasks)?;
            packed::set(tx, &key, &Round { batch: least, is_reducing: false, state })
        })?;
    }
}

struct Run<'a, A> {
    prefix: String,
    application: &'a mut A,
    partitions: u32,
}

impl<A: MapReduce> Run<'_, A> {
    /// Rounds use the same keys, so that the cluster can learn who reads which.
    fn mapped_key(&self, task: u32, partition: u32) -> String {
        format!("{}/mapped/{task}/{partition}", self.prefix)
    }

    fn reduced_key(&self, partition: u32) -> String {
        format!("{}/reduced/{partition}", self.prefix)
    }

    fn map(&mut self, tx: &Tx, state: &A::State, task: u32) -> Result<()> {
        let mut table = Table::<A>::new();
        let pairs = self.application.map(tx, state, task)?;
        self.join(&mut table, pairs);
        let mut parts: Vec<Vec<_>> = (0..self.partitions).map(|_| Vec::new()).collect();
        for pair in table {
            let at = if self.partitions > 1 { hash(&pair.0)? % self.partitions } else { 0 };
            parts[at as usize].push(pair);
        }
        (0..)
            .zip(parts)
            .try_for_each(|(at, part)| packed::set(tx, &self.mapped_key(task, at), &part))
    }

    fn reduce(&self, tx: &Tx, tasks: u32, partition: u32) -> Result<()> {
        let table = self.gather(tx, (0..tasks).map(|task| self.mapped_key(task, partition)))?;
        packed::set(tx, &self.reduced_key(partition), &Vec::from_iter(table))
    }

    fn conclude(&mut self, tx: &Tx, state: &A::State, tasks: u32) -> Result<A::State> {
        let table = match self.partitions {
            1 => self.gather(tx, (0..tasks).map(|task| self.mapped_key(task, 0)))?,
            count => self.gather(tx, (0..count).map(|partition| self.reduced_key(partition)))?,
        };
        self.application.conclude(tx, state, table)
    }

    fn gather(&self, tx: &Tx, keys: impl Iterator<Item = String>) -> Result<Table<A>> {
        let (keys, mut table) = (Vec::from_iter(keys), Table::<A>::new());
        for (key, bytes) in keys.iter().zip(tx.get_many(&keys)?) {
            let missing = || Error::with_code("not_found", format!("{key:?} has been deleted"));
            self.join(&mut table, packed::decode(key, &bytes.ok_or_else(missing)?)?);
        }
        Ok(table)
    }

    fn join(&self, table: &mut Table<A>, pairs: Vec<(A::Key, A::Value)>) {
        for (key, mut value) in pairs {
            if let Some(earlier) = table.remove(&key) {
                value = self.application.reduce(&key, earlier, value);
            }
            table.insert(key, value);
        }
    }
}

/// FNV-1a of the key's encoding, which every worker computes alike.
fn hash(key: &impl Serialize) -> Result<u32> {
    let step = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    Ok(rmp_serde::to_vec(key)?.into_iter().fold(0x811c_9dc5, step))
}
