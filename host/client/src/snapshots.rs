//! What it takes to run transactions from outside: reads at a snapshot, txns of raw bytes, and locks.

use crate::request::{Effect, Request, escape};
use crate::{Error, ErrorKind, Result, Space};
use atoll_model::lock;
use hyper::Method;
use hyper::header::ETAG;
use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};
use std::time::Duration;

const MESSAGE_PACK: &str = "application/msgpack";

/// Operations in MessagePack, which carries bytes as they are.
#[derive(Default)]
pub struct Steps {
    count: u32,
    encoded: Vec<u8>,
}

/// The fields of a step, as `docs/reference/http.md` has them.
#[derive(Serialize)]
#[serde(tag = "op", rename_all = "lowercase")]
enum Step<'a> {
    Get { key: &'a Bytes },
    Read { key: &'a Bytes, offset: u64, length: u32 },
    Scan { start: &'a Bytes, end: &'a Bytes, limit: u32, keys_only: bool },
    Set { key: &'a Bytes, value: &'a Bytes, ttl: Option<u64> },
    Write { key: &'a Bytes, offset: u64, value: &'a Bytes },
    Delete { key: &'a Bytes },
    Add { key: &'a Bytes, delta: i64 },
    Check(Check<'a>),
}

#[derive(Serialize)]
#[serde(untagged)]
enum Check<'a> {
    Value { key: &'a Bytes, value: &'a Bytes },
    Exists { key: &'a Bytes, exists: bool },
    Range { start: &'a Bytes, end: &'a Bytes, count: usize, version: &'a str },
    Lock { lock: &'a str, owner: &'a str },
}

impl Steps {
    /// Reads an object.
    pub fn get(&mut self, key: &[u8]) {
        self.push(&Step::Get { key: key.into() });
    }

    /// Reads part of an object.
    pub fn read(&mut self, key: &[u8], offset: u64, length: u32) {
        self.push(&Step::Read { key: key.into(), offset, length });
    }

    /// Reads up to `limit` objects from `start` up to `end`.
    pub fn scan(&mut self, start: &[u8], end: &[u8], limit: u32, keys_only: bool) {
        self.push(&Step::Scan { start: start.into(), end: end.into(), limit, keys_only });
    }

    /// Replaces an object, which expires after `ttl` seconds.
    pub fn set(&mut self, key: &[u8], value: &[u8], ttl: Option<u64>) {
        self.push(&Step::Set { key: key.into(), value: value.into(), ttl });
    }

    /// Overwrites part of an object.
    pub fn write(&mut self, key: &[u8], offset: u64, value: &[u8]) {
        self.push(&Step::Write { key: key.into(), offset, value: value.into() });
    }

    /// Deletes an object.
    pub fn delete(&mut self, key: &[u8]) {
        self.push(&Step::Delete { key: key.into() });
    }

    /// Adds to a counter.
    pub fn add(&mut self, key: &[u8], delta: i64) {
        self.push(&Step::Add { key: key.into(), delta });
    }

    /// Fails unless the object has this value, or with `None` is missing.
    pub fn check(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.push(&Step::Check(match value {
            Some(value) => Check::Value { key: key.into(), value: value.into() },
            None => Check::Exists { key: key.into(), exists: false },
        }));
    }

    /// Fails if a range, which had `count` objects at `version`, has changed since.
    pub fn check_range(&mut self, start: &[u8], end: &[u8], count: usize, version: &str) {
        self.push(&Step::Check(Check::Range {
            start: start.into(),
            end: end.into(),
            count,
            version,
        }));
    }

    /// Fails unless `owner` has some of this lock.
    pub fn check_lock(&mut self, lock: &str, owner: &str) {
        self.push(&Step::Check(Check::Lock { lock, owner }));
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    fn push(&mut self, step: &Step<'_>) {
        rmp_serde::encode::write_named(&mut self.encoded, step).expect("a step encodes");
        self.count += 1;
    }
}

/// One list of all their steps.
fn join(parts: &[&Steps]) -> Vec<u8> {
    // The marker of a list with a 32-bit length.
    let head = [&[0xDD][..], &parts.iter().map(|it| it.count).sum::<u32>().to_be_bytes()].concat();
    let pieces = [&head[..]].into_iter().chain(parts.iter().map(|it| &it.encoded[..]));
    pieces.collect::<Vec<_>>().concat()
}

/// What a step has found. A `get` or a `read` has a value, and a `scan` the rest.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Found {
    pub key: ByteBuf,
    pub value: ByteBuf,
    pub objects: Vec<Found>,
    /// The key from which a scan goes on.
    pub next: Option<ByteBuf>,
}

/// Which snapshot to read at.
#[derive(Clone, Copy, Debug)]
pub enum Snapshot<'a> {
    /// A new one, which is kept for this long, up to 5 s.
    New(Duration),
    /// One that an earlier read gave. The error `too_far_behind` means that it is gone.
    At(&'a str),
}

impl Space {
    /// Runs steps that only read, and gives the snapshot with what each has found.
    pub async fn read_at(
        &self,
        snapshot: Snapshot<'_>,
        steps: &Steps,
    ) -> Result<(String, Vec<Option<Found>>)> {
        #[derive(Deserialize)]
        struct Outcome {
            result: Option<Found>,
        }
        let path = match snapshot {
            Snapshot::New(hold) => format!("{}/read?hold_ms={}", self.path(), hold.as_millis()),
            Snapshot::At(at) => format!("{}/read?at={}", self.path(), escape(at.as_bytes())),
        };
        let request = Request::new(Method::POST, path, Effect::None);
        let (reply, body) = self.client.gather(request.body(MESSAGE_PACK, join(&[steps]))).await?;
        let outcomes = rmp_serde::from_slice::<Vec<Outcome>>(&body).ok();
        let outcomes = outcomes.filter(|outcomes| outcomes.len() == steps.count as usize);
        let (version, outcomes) = reply.header(ETAG).zip(outcomes).ok_or_else(|| {
            Error::new(ErrorKind::Reply, "the reply to a read is not what Atoll sends")
        })?;
        Ok((version.trim_matches('"').into(), outcomes.into_iter().map(|it| it.result).collect()))
    }

    /// Runs all these steps as one transaction. A check that fails gives `precondition_failed`.
    pub async fn commit(&self, parts: &[&Steps]) -> Result<()> {
        self.client.done(self.post("txn").body(MESSAGE_PACK, join(parts))).await
    }

    /// Takes, tests, renews or gives up part of a lock.
    pub async fn lock(&self, name: &str, asked: &lock::Request) -> Result<lock::Reply> {
        let path = format!("{}/locks/{}", self.path(), escape(name.as_bytes()));
        let request = Request::new(Method::POST, path, Effect::Idempotent).json(asked)?;
        let patience = Duration::from_millis(asked.wait_ms.saturating_mul(2));
        self.client.json(Request { patience, ..request }).await
    }
}
