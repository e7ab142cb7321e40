//! Learns which functions are better sent to their lane's leader.
//!
//! A function that this node knows nothing of runs here, and is timed. One that writes and takes
//! less processor time than its messages would goes to the leader from then on. What is learnt is
//! forgotten after a while, since modules and arguments change.

use super::Call;
use ahash::{AHashMap, RandomState};
use atoll_model::{Payload, Result, SpaceId};
use atoll_txn::{Site, Transaction};
use parking_lot::Mutex;
use std::future::poll_fn;
use std::pin::pin;
use std::time::{Duration, Instant};

const SHORT: Duration = Duration::from_micros(250);
/// How many calls of [`Sites::age`] a profile lasts.
const LIFE: u8 = 30;
const MAX_PROFILES: usize = 65_536;

struct Profile {
    time: Duration,
    writes: bool,
    age: u8,
}

#[derive(Default)]
pub(super) struct Sites {
    hasher: RandomState,
    /// By a keyed hash. Two functions that share one only run in a worse place.
    profiles: Mutex<AHashMap<u64, Profile>>,
}

impl Sites {
    pub fn site(&self, space: SpaceId, call: &Call) -> Site {
        match self
            .profiles
            .lock()
            .get(&self.key(space, call))
            .filter(|profile| profile.time < SHORT)
        {
            None => Site::Here,
            Some(Profile { writes: true, .. }) => Site::Leader,
            Some(_) => Site::Either,
        }
    }

    /// Drives `run`, and notes the time that it spends on this thread.
    pub async fn measure(
        &self,
        space: SpaceId,
        call: &Call,
        run: impl Future<Output = (Transaction, Result<Payload>)>,
    ) -> (Transaction, Result<Payload>) {
        let (mut run, mut time) = (pin!(run), Duration::ZERO);
        let (transaction, result) = poll_fn(|context| {
            let start = Instant::now();
            let poll = run.as_mut().poll(context);
            time += start.elapsed();
            poll
        })
        .await;
        let mut profiles = self.profiles.lock();
        if profiles.len() < MAX_PROFILES
            && !result.as_ref().is_err_and(|error| error.ends_attempt())
        {
            let profile = profiles.entry(self.key(space, call)).or_insert(Profile {
                time,
                writes: false,
                age: 0,
            });
            profile.time = (profile.time + time) / 2;
            profile.writes |= transaction.has_writes();
        }
        drop(profiles);
        (transaction, result)
    }

    pub fn age(&self) {
        self.profiles.lock().retain(|_, profile| {
            profile.age += 1;
            profile.age < LIFE
        });
    }

    fn key(&self, space: SpaceId, call: &Call) -> u64 {
        self.hasher.hash_one((space, &call.module, &call.function))
    }
}
