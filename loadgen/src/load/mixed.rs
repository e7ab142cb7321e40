//! `atoll-loadgen mixed`: gets and sets in a given ratio.

use super::http::{Requests, outcomes};
use super::keys::Keys;
use super::options::Options;
use super::{Tally, Workload};
use anyhow::{Context, Result, ensure};
use atoll_client::{Operation, Space};
use bytesize::ByteSize;
use futures_util::{TryStreamExt, stream};
use indicatif::ProgressBar;
use parking_lot::Mutex;
use rand::distr::{Alphanumeric, Bernoulli, SampleString};
use rand::{Rng, rngs::SmallRng};
use serde::de::IgnoredAny;
use std::sync::Arc;

const KEY_PREFIX: &str = "load-";
const MAX_ROUND_BYTES: u64 = 64 << 20;
const PRELOAD_BATCH_BYTES: usize = 256 << 10;
const PRELOAD_BATCH_KEYS: usize = 1000;
const PRELOAD_REQUESTS: usize = 8;

#[derive(clap::Args)]
pub struct Mixed {
    #[command(flatten)]
    pub options: Options,
    /// Gets to sets
    #[arg(long, default_value = "9:1", value_name = "GETS:SETS", value_parser = ratio)]
    ratio: Bernoulli,
    /// The size of each value
    #[arg(long, default_value = "300", value_name = "SIZE")]
    value_size: ByteSize,
    /// Do not set every key before the run
    #[arg(long)]
    no_preload: bool,
}

impl Mixed {
    pub async fn run(self) -> Result<()> {
        let (depth, keys) = (self.options.depth, self.options.keys.build()?);
        let fits = self.value_size.0.saturating_mul(depth.into()) <= MAX_ROUND_BYTES;
        ensure!(fits, "--value-size times --depth is over {MAX_ROUND_BYTES} bytes; lower one");
        let value: Arc<str> =
            Alphanumeric.sample_string(&mut rand::rng(), self.value_size.0 as usize).into();
        let space = self.options.space().await?;
        if !self.no_preload {
            self.preload(&space, &value).await.context("cannot set the keys before the run")?;
        }
        let workload = |requests, random| {
            Ok(GetsAndSets {
                requests,
                random,
                keys,
                depth,
                is_get: self.ratio,
                value: value.clone(),
                key_path: format!("{}/objects/{KEY_PREFIX}", space.path()),
                sent_gets: Vec::new(),
            })
        };
        self.options.run(&space, workload).await
    }

    async fn preload(&self, space: &Space, value: &str) -> Result<()> {
        let count = self.options.keys.keys;
        let bar =
            if self.options.quiet { ProgressBar::hidden() } else { ProgressBar::new(count.into()) };
        let step = (PRELOAD_BATCH_BYTES / value.len().max(1)).clamp(1, PRELOAD_BATCH_KEYS);
        let key = |number| format!("{KEY_PREFIX}{number}");
        let load = async |first: u32| {
            if step == 1 {
                space.set(key(first), value.to_owned()).await?;
            } else {
                let set = |number| Operation::set(key(number), value);
                let sets: Vec<_> = (first..count).take(step).map(set).collect();
                for outcome in space.batch(&sets).await? {
                    outcome.json::<IgnoredAny>()?;
                }
            }
            bar.inc(step as u64);
            Ok(())
        };
        let firsts = stream::iter((0..count).step_by(step).map(Ok));
        firsts.try_for_each_concurrent(PRELOAD_REQUESTS, load).await
    }
}

/// The chance that an operation is a get.
fn ratio(text: &str) -> Result<Bernoulli, &'static str> {
    let parse = || {
        let (gets, sets) = text.split_once(':')?;
        let gets: u32 = gets.parse().ok()?;
        Bernoulli::from_ratio(gets, gets.checked_add(sets.parse().ok()?)?).ok()
    };
    parse().ok_or("give two whole numbers, not both 0, as in 9:1")
}

struct GetsAndSets {
    requests: Requests,
    random: SmallRng,
    keys: Keys,
    depth: u32,
    is_get: Bernoulli,
    value: Arc<str>,
    key_path: String,
    /// For each operation in flight, whether it is a get.
    sent_gets: Vec<bool>,
}

impl Workload for GetsAndSets {
    fn request(&mut self, out: &mut Vec<u8>) {
        let mut digits = itoa::Buffer::new();
        self.sent_gets.clear();
        let mut draw = || {
            let is_get = self.random.sample(self.is_get);
            self.sent_gets.push(is_get);
            (is_get, self.keys.draw(&mut self.random))
        };
        if self.depth == 1 {
            let (is_get, key) = draw();
            let (method, body) = if is_get { ("GET", "") } else { ("PUT", &*self.value) };
            let path = [&self.key_path, digits.format(key)];
            return self.requests.write(out, method, &path, body.as_bytes());
        }
        self.requests.batch(out, self.depth, |body| {
            let (is_get, key) = draw();
            let key = digits.format(key);
            let parts: &[&str] = if is_get {
                &[r#"{"op":"get","key":""#, KEY_PREFIX, key, r#""}"#]
            } else {
                &[r#"{"op":"set","key":""#, KEY_PREFIX, key, r#"","value":""#, &self.value, r#""}"#]
            };
            parts.iter().for_each(|part| body.extend_from_slice(part.as_bytes()));
        });
    }

    fn reply(&mut self, input: &[u8], tally: &Mutex<Tally>) -> Result<bool> {
        outcomes(input, self.depth, tally, |index, outcome, tally| {
            let is_get = self.sent_gets[index];
            if is_get && outcome.status == 404 {
                tally.succeeded += 1;
                tally.misses += 1;
            } else if outcome.count(tally) && is_get {
                tally.hits += 1;
            }
        })
    }
}
