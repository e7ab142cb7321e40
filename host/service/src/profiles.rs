//! Learns which functions are better sent to their lane's leader.
//!
//! A function that this node knows nothing of runs here, and is timed. One that writes and takes
//! less processor time than its messages would goes to the leader from then on. What is learnt is
//! forgotten after a while, since modules and arguments change.

use crate::{Call, Env};
use ahash::RandomState;
use atoll_model::{Payload, Result, SpaceId};
use atoll_txn::{Site, Transaction};
use dashmap::DashMap;
use std::future::poll_fn;
use std::pin::pin;
use std::time::Duration;

const SHORT: Duration = Duration::from_micros(250);
/// How many calls of [`Profiles::age`] a profile lasts.
const LIFE: u8 = 30;
const MAX_PROFILES: usize = 65_536;

struct Profile {
    /// A moving average.
    time: Duration,
    writes: bool,
    age: u8,
}

/// By a keyed hash of the function. Two that share one only run in a worse place.
#[derive(Default)]
pub(crate) struct Profiles(DashMap<u64, Profile, RandomState>);

impl Profiles {
    pub fn site(&self, space: SpaceId, call: &Call) -> Site {
        match self.0.get(&self.key(space, call)).filter(|profile| profile.time < SHORT) {
            None => Site::Here,
            Some(profile) if profile.writes => Site::Leader,
            Some(_) => Site::Either,
        }
    }

    /// Drives `run`, and notes the time that it spends on this thread.
    pub async fn measure(
        &self,
        env: &impl Env,
        space: SpaceId,
        call: &Call,
        run: impl Future<Output = (Transaction, Result<Payload>)>,
    ) -> (Transaction, Result<Payload>) {
        let (mut run, mut time) = (pin!(run), Duration::ZERO);
        let (transaction, result) = poll_fn(|context| {
            let start = env.now();
            let poll = run.as_mut().poll(context);
            time += env.now() - start;
            poll
        })
        .await;
        if !result.as_ref().is_err_and(|error| error.ends_attempt()) {
            self.note(self.key(space, call), time, transaction.has_writes());
        }
        (transaction, result)
    }

    pub fn age(&self) {
        self.0.retain(|_, profile| {
            profile.age += 1;
            profile.age < LIFE
        });
    }

    fn note(&self, key: u64, time: Duration, writes: bool) {
        if let Some(mut profile) = self.0.get_mut(&key) {
            profile.time = (profile.time + time) / 2;
            profile.writes |= writes;
            return;
        }
        if self.0.len() < MAX_PROFILES {
            self.0.insert(key, Profile { time, writes, age: 0 });
        }
    }

    fn key(&self, space: SpaceId, call: &Call) -> u64 {
        self.0.hasher().hash_one((space, &call.module, &call.function))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use atoll_model::Format;
    use atoll_model::api::Isolation;

    #[test]
    fn only_a_short_writer_goes_to_the_leader_and_only_until_it_is_forgotten() {
        let call = Call {
            module: "bank".into(),
            function: "transfer".into(),
            argument: Payload { format: Format::Json, body: "1".into() },
            isolation: Isolation::Pooled,
            principal: Default::default(),
        };
        let (profiles, space) = (Profiles::default(), SpaceId(1));
        let site_after = |time, writes| {
            profiles.note(profiles.key(space, &call), time, writes);
            profiles.site(space, &call)
        };
        assert_eq!(site_after(SHORT / 2, false), Site::Either);
        assert_eq!(site_after(SHORT * 2, true), Site::Here);
        assert_eq!(site_after(Duration::ZERO, false), Site::Leader);
        (0..LIFE).for_each(|_| profiles.age());
        assert_eq!(profiles.site(space, &call), Site::Here);
    }
}
