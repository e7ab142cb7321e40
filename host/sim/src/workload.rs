//! The transactions that simulated clients send, and what runs them in place of guests.
//!
//! Each transaction that writes also leaves a receipt: an object of its own that says what it saw.
//! So the checker learns the completion and the version even of those whose reply was lost.

use crate::{CallId, SimEnv};
use atoll_cluster::{Done, Outcome, SpaceRef};
use atoll_model::{
    CellKey, Code, Error, Hint, KeyRange, Level, Name, Objects, Result, ScanOptions, SpaceId,
    Version,
};
use atoll_txn::{Executor, Session, Site, Transaction};
use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

/// Names an object.
pub type Key = u16;

/// The keys that random transactions use for bytes, and those that they use for counters.
const VALUES: Range<Key> = 0..12;
const COUNTERS: Range<Key> = 12..15;
const REPLY_LIFE_MS: u64 = 600_000;
pub(crate) const RECEIPT_PREFIX: &str = "receipt/";

pub(crate) fn name_of(key: Key) -> Vec<u8> {
    format!("key/{key:05}").into_bytes()
}

pub(crate) fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// Bytes that no other transaction writes.
pub(crate) fn filler(id: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(id).fill(&mut bytes);
    bytes
}

/// One thing that a transaction does.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    /// Reads an object.
    Get(Key),
    /// Reads several at once.
    GetMany(Vec<Key>),
    /// Reads up to `limit` in order.
    Scan { keys: Range<Key>, limit: u32, reverse: bool },
    /// Writes an object without reading it.
    Set { key: Key, size: usize, ttl_ms: Option<u64> },
    /// Overwrites part of an object.
    Patch { key: Key, offset: usize, size: usize },
    /// Writes a digest of all that the transaction has read so far.
    Derive(Key),
    /// Deletes an object.
    Delete(Key),
    /// Adds to a counter.
    Add(Key, i64),
    /// Says who is to be sent an object's changes. Only a worker's hint counts.
    Hint(Key, Hint),
    /// Takes this many milliseconds.
    Think(u64),
    /// Fails, with an error that tells what the transaction has read.
    Refuse,
}

impl Step {
    fn random(rng: &mut fastrand::Rng, may_write: bool) -> Self {
        let (any, key) = (VALUES.start..COUNTERS.end, rng.u16(VALUES));
        let size = if rng.u8(..6) == 0 { rng.usize(3_000..14_000) } else { rng.usize(8..200) };
        match rng.u8(..if may_write { 22 } else { 9 }) {
            0..4 => Self::Get(rng.u16(any)),
            4..6 => Self::GetMany((0..3).map(|_| rng.u16(any.clone())).collect()),
            6..8 => Self::Scan {
                keys: key..key + rng.u16(..9),
                limit: if rng.u8(..4) == 0 { 1_000 } else { rng.u32(1..9) },
                reverse: rng.bool(),
            },
            8 => Self::Think(if rng.u8(..40) == 0 { rng.u64(..2_500) } else { rng.u64(..20) }),
            9..13 => Self::Derive(key),
            13..15 => Self::Set { key, size, ttl_ms: rng.bool().then(|| rng.u64(1..1_500)) },
            15 => Self::Patch { key, offset: rng.usize(..9_000), size },
            16..18 => Self::Delete(rng.u16(any)),
            18 => Self::Patch { key, offset: rng.usize(..100), size: 8 },
            19 => Self::Hint(key, [Hint::Mine, Hint::Validator, Hint::Everyone][rng.usize(..3)]),
            _ => Self::Add(rng.u16(COUNTERS), rng.i64(1..1_000)),
        }
    }
}

/// A transaction.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Operation {
    /// What it does.
    pub steps: Vec<Step>,
    /// Whether it runs on the node that takes it, like a long function, rather than on the leader.
    pub stays: bool,
    /// Whether it has an idempotency key, so that its client may send it again.
    pub once: bool,
    /// Whether, if it is sent alone, it runs in a session as a job's worker would run it.
    pub is_workers: bool,
    /// Its place in the history. Without one it leaves no receipt and no replicas, and is not checked.
    pub(crate) id: Option<u64>,
}

impl Operation {
    /// A transaction that goes to the leader if it writes.
    pub fn new(steps: impl Into<Vec<Step>>) -> Self {
        Self { steps: steps.into(), ..Self::default() }
    }

    /// A transaction that runs on the node that takes it.
    pub fn staying(steps: impl Into<Vec<Step>>) -> Self {
        Self { stays: true, ..Self::new(steps) }
    }

    pub(crate) fn random(rng: &mut fastrand::Rng) -> Self {
        let may_write = rng.u8(..3) > 0;
        let mut steps: Vec<_> = (0..rng.u8(1..6)).map(|_| Step::random(rng, may_write)).collect();
        steps.extend((rng.u8(..12) == 0).then_some(Step::Refuse));
        let kind = rng.u8(..5);
        Self { steps, stays: rng.bool(), once: kind == 0, is_workers: kind == 1, id: None }
    }

    /// Whether it commits anything when it succeeds.
    pub(crate) fn writes(&self) -> bool {
        use Step::{Add, Delete, Derive, Patch, Refuse, Set};
        let writes =
            |it: &Step| matches!(it, Set { .. } | Patch { .. } | Derive(_) | Delete(_) | Add(..));
        self.steps.iter().any(writes) && !self.steps.iter().any(|step| matches!(step, Refuse))
    }
}

/// What a transaction saw.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Seen {
    /// Its time.
    pub now_ms: u64,
    /// A digest of each value that it read, with 0 for one that is missing.
    pub reads: Vec<u64>,
}

impl Seen {
    pub(crate) fn note(&mut self, value: Option<&[u8]>) {
        self.reads.push(value.map_or(0, digest));
    }

    fn to_text(&self) -> String {
        let numbers = std::iter::once(&self.now_ms).chain(&self.reads);
        numbers.map(u64::to_string).collect::<Vec<_>>().join(" ")
    }

    pub(crate) fn from_text(text: &[u8]) -> Self {
        let words = str::from_utf8(text).expect("a reply is text").split(' ');
        let mut numbers = words.map(|word| word.parse().expect("a reply is numbers"));
        Self { now_ms: numbers.next().unwrap_or_default(), reads: numbers.collect() }
    }
}

/// Runs `body` in a session until it is not lost, as the SDK does.
pub(crate) async fn transact<T>(
    session: &mut Session,
    level: Level,
    body: impl AsyncFn(&mut Transaction) -> Result<T>,
) -> Result<(T, Version)> {
    loop {
        let mut tx = session.begin(level).await?;
        let result = match body(&mut tx).await {
            Ok(value) => session.commit(tx).await.map(|version| (value, version)),
            Err(error) => session.abandon(tx).await.and(Err(error)),
        };
        if !result.as_ref().is_err_and(|error| error.code == Code::Retry) {
            return result;
        }
    }
}

/// Runs the operations of one process.
pub(crate) struct Guests {
    pub env: SimEnv,
    /// For each space, a worker's session with the last call that it has run.
    pub idle_sessions: Mutex<BTreeMap<SpaceId, (CallId, Session)>>,
    attempts: AtomicU64,
}

impl Guests {
    pub fn new(env: SimEnv) -> Self {
        Self { env, idle_sessions: Mutex::default(), attempts: AtomicU64::new(0) }
    }

    pub fn attempts(&self) -> u64 {
        self.attempts.load(Ordering::Relaxed)
    }

    pub fn now_us(&self) -> u64 {
        self.env.now_us()
    }

    pub async fn sleep(&self, ms: u64) {
        self.env.sleep_ms(ms).await;
    }

    pub async fn work(&self, session: &mut Session, operation: &Operation) -> Outcome {
        let body = async |tx: &mut Transaction| self.perform(operation, tx).await;
        let (reply, version) = transact(session, Level::Strict, body).await?;
        Ok(Done { version, reply })
    }

    pub async fn perform(&self, operation: &Operation, tx: &mut Transaction) -> Result<Bytes> {
        self.attempts.fetch_add(1, Ordering::Relaxed);
        if operation.id.is_some() {
            tx.keep_replicas();
        }
        let id = operation.id.unwrap_or_default();
        let receipt = format!("{RECEIPT_PREFIX}{id}").into_bytes();
        if operation.once
            && let Some(earlier) = tx.recall(&receipt, b"").await?
        {
            return Ok(earlier);
        }
        let mut seen = Seen { now_ms: tx.now_ms(), reads: Vec::new() };
        for step in &operation.steps {
            self.step(id, step, tx, &mut seen).await?;
        }
        let reply = seen.to_text().into_bytes();
        if operation.id.is_some() && operation.writes() {
            tx.set(Name::Key(&receipt), reply.clone(), None).await?;
        }
        if operation.once {
            tx.remember(&receipt, b"", &reply, REPLY_LIFE_MS)?;
        }
        Ok(reply.into())
    }

    async fn step(
        &self,
        id: u64,
        step: &Step,
        tx: &mut Transaction,
        seen: &mut Seen,
    ) -> Result<()> {
        match *step {
            Step::Get(key) => seen.note(tx.get(Name::Key(&name_of(key))).await?.as_deref()),
            Step::GetMany(ref keys) => {
                let keys: Vec<_> = keys.iter().copied().map(name_of).collect();
                let names: Vec<_> = keys.iter().map(|key| Name::Key(key)).collect();
                tx.get_many(&names).await?.iter().for_each(|value| seen.note(value.as_deref()));
            }
            Step::Scan { ref keys, mut limit, reverse } => {
                let mut rest =
                    Some(KeyRange { start: name_of(keys.start), end: Some(name_of(keys.end)) });
                while let Some(range) = rest.take().filter(|_| limit > 0) {
                    let page =
                        tx.scan(range, limit, ScanOptions { reverse, keys_only: false }).await?;
                    for (name, value) in &page.entries {
                        seen.note(Some(name));
                        seen.note(Some(value));
                    }
                    (limit, rest) = (limit - page.entries.len() as u32, page.rest);
                }
            }
            Step::Set { key, size, ttl_ms } => {
                tx.set(Name::Key(&name_of(key)), filler(id, size), ttl_ms).await?;
            }
            Step::Patch { key, offset, size } => {
                tx.write(Name::Key(&name_of(key)), offset as u64, filler(id, size)).await?;
            }
            Step::Derive(key) => {
                let value = filler(digest((id, &seen.reads)), 8);
                tx.set(Name::Key(&name_of(key)), value, None).await?;
            }
            Step::Delete(key) => tx.delete(Name::Key(&name_of(key))).await?,
            Step::Add(key, delta) => tx.add(Name::Key(&name_of(key)), delta).await?,
            Step::Hint(key, hint) => tx.hint(Name::Key(&name_of(key)), hint).await?,
            Step::Think(ms) => self.sleep(ms).await,
            Step::Refuse => return Err(Error::new(Code::Guest("refused".into()), seen.to_text())),
        }
        Ok(())
    }
}

/// For scenarios and benchmarks of the layers below the service, which count on where each
/// transaction runs and on its reading nothing but its steps. Random seeds make calls instead.
impl Executor for Guests {
    type Operation = Operation;

    fn site(&self, _: SpaceRef, operation: &Operation) -> Site {
        match operation {
            Operation { stays: true, .. } => Site::Here,
            _ if operation.writes() => Site::Leader,
            _ => Site::Either,
        }
    }

    fn first_read(&self, operation: &Operation) -> Option<CellKey> {
        let Step::Get(key) = operation.steps.first()? else { return None };
        Some(CellKey::head(Name::Key(&name_of(*key))))
    }

    async fn attempt(
        &self,
        operation: &Operation,
        mut tx: Transaction,
    ) -> (Transaction, Result<Bytes>) {
        let result = self.perform(operation, &mut tx).await;
        (tx, result)
    }
}
