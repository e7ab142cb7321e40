//! One attempt of a transaction.

use super::Remote;
use super::cache::Value;
use ahash::AHashMap;
use atoll_client::{Found, Snapshot, Steps};
use atoll_fs::{Error, Page, Result, Store, Time};
use std::time::{Duration, Instant, SystemTime};

/// How long the cluster keeps a snapshot for further reads: at first, and after a loss.
const HOLDS: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(5)];
/// No inode is larger.
const CACHED_BYTES: usize = 4_352;
/// A longer page of a scan is part of a long listing, which would only empty the cache.
pub const MAX_CACHED_PAGE: u32 = 1_024;

/// See [`Remote::run`].
pub struct Attempt<'a> {
    remote: &'a Remote,
    age: Duration,
    is_repeat: bool,
    /// Its version, and a time before it was taken.
    snapshot: Option<(String, Instant)>,
    seen: AHashMap<Vec<u8>, Value>,
    /// Those of `seen` that came from the cache, and have not been read at the snapshot yet.
    guesses: Vec<Vec<u8>>,
    pub(super) has_old_guess: bool,
    /// What it has written; `None` where that is not known, or not kept.
    written: AHashMap<Vec<u8>, Option<Value>>,
    checks: Steps,
    fences: Steps,
    writes: Steps,
    is_lost: bool,
}

fn lost() -> Error {
    Error::Store { code: "retry".into(), message: "the attempt is lost".into() }
}

impl<'a> Attempt<'a> {
    pub(super) fn new(remote: &'a Remote, age: Duration, is_repeat: bool) -> Self {
        let (seen, guesses, written, checks, fences, writes) = Default::default();
        let (snapshot, has_old_guess, is_lost) = (None, false, false);
        Self {
            remote,
            age,
            is_repeat,
            snapshot,
            seen,
            guesses,
            has_old_guess,
            written,
            checks,
            fences,
            writes,
            is_lost,
        }
    }

    /// One that fails where it would have to fetch.
    pub(super) fn offline(remote: &'a Remote, age: Duration) -> Self {
        Self { is_lost: true, ..Self::new(remote, age, false) }
    }

    /// Lets it commit only while `owner` has some of this lock.
    pub(crate) fn fence(&mut self, lock: &str, owner: &str) {
        self.fences.check_lock(lock, owner);
    }

    /// Commits if it `has_succeeded`, and says whether its result stands. If not, it must run again.
    pub(super) fn end(&mut self, has_succeeded: bool) -> Result<bool> {
        if has_succeeded && !self.writes.is_empty() {
            return self.commit();
        }
        let is_trusted = self.guesses.is_empty() || (has_succeeded && !self.has_old_guess);
        let verified = if is_trusted || self.is_lost {
            Ok(Vec::new())
        } else {
            self.fetch(Steps::default(), Duration::ZERO)
        };
        if self.is_lost { Ok(false) } else { verified.map(|_| true) }
    }

    fn commit(&mut self) -> Result<bool> {
        let Self { remote, seen, written, checks, fences, writes, .. } = self;
        seen.iter().for_each(|(key, value)| checks.check(key, value.as_deref()));
        let start = Instant::now();
        let result = remote.wait(remote.space.commit(&[fences, checks, writes]));
        let (mut cache, end) = (remote.cache.lock(), Instant::now());
        for (key, value) in seen.drain() {
            cache.note(&key, result.is_ok().then_some(value), start);
        }
        for (key, value) in written.drain() {
            cache.note(&key, value.filter(|_| result.is_ok()), end);
        }
        drop(cache);
        match result {
            Err(error) if error.code() == "precondition_failed" => {
                if !fences.is_empty() {
                    remote.wait(remote.space.read_at(Snapshot::New(Duration::ZERO), fences))?;
                }
                Ok(false)
            }
            result => result.map(|()| true),
        }
    }

    /// Takes steps at the snapshot, and with them checks the guesses.
    fn fetch(&mut self, mut steps: Steps, hold: Duration) -> Result<Vec<Option<Found>>> {
        if self.is_lost {
            return Err(lost());
        }
        let (remote, guesses) = (self.remote, std::mem::take(&mut self.guesses));
        guesses.iter().for_each(|key| steps.get(key));
        let (at, start) = match &self.snapshot {
            Some((version, start)) => (Snapshot::At(version), *start),
            None => (Snapshot::New(hold), Instant::now()),
        };
        let reading = remote.wait(remote.space.read_at(at, &steps));
        self.is_lost |= reading.as_ref().is_err_and(|error| error.code() == "too_far_behind");
        let (version, mut found) = reading?;
        self.snapshot = Some((version, start));
        let mut cache = remote.cache.lock();
        for (key, found) in guesses.iter().zip(found.split_off(found.len() - guesses.len())) {
            let value = found.map(|found| found.value.into_vec());
            self.is_lost |= self.seen[key] != value;
            cache.note(key, Some(value), start);
        }
        if self.is_lost { Err(lost()) } else { Ok(found) }
    }

    fn hold(&self) -> Duration {
        HOLDS[usize::from(self.is_repeat)]
    }

    fn note(&self, key: &[u8], value: &Value) {
        let (_, start) = self.snapshot.as_ref().expect("something has been fetched");
        self.remote.cache.lock().note(key, Some(value.clone()), *start);
    }

    fn view(&self, key: &[u8]) -> Option<&Value> {
        self.written.get(key).and_then(Option::as_ref).or_else(|| self.seen.get(key))
    }
}

impl Store for Attempt<'_> {
    fn get(&mut self, keys: &[Vec<u8>]) -> Result<Vec<Value>> {
        let (mut steps, mut missed) = (Steps::default(), Vec::new());
        for key in keys {
            if self.view(key).is_some() {
                continue;
            }
            // A repeat does not guess, or a key that changes often could make it lose for ever.
            let cached = (!self.is_repeat).then(|| self.remote.cache.lock().get(key));
            let Some((value, at)) = cached.flatten() else {
                steps.get(key);
                missed.push(key);
                continue;
            };
            self.has_old_guess |= at.elapsed() >= self.age;
            self.seen.insert(key.clone(), value);
            self.guesses.push(key.clone());
        }
        if !missed.is_empty() {
            for (key, found) in missed.into_iter().zip(self.fetch(steps, self.hold())?) {
                let value = found.map(|found| found.value.into_vec());
                self.note(key, &value);
                self.seen.insert(key.clone(), value);
            }
        }
        Ok(keys.iter().map(|key| self.view(key).cloned().flatten()).collect())
    }

    fn scan(&mut self, start: &[u8], end: &[u8], limit: u32, with_values: bool) -> Result<Page> {
        let mut steps = Steps::default();
        steps.scan(start, end, limit, !with_values);
        let page = self.fetch(steps, self.hold())?.pop().flatten().unwrap_or_default();
        let next = page.next.map(|next| next.into_vec());
        let (version, _) = self.snapshot.as_ref().expect("it has just fetched");
        self.checks.check_range(start, next.as_deref().unwrap_or(end), page.objects.len(), version);
        let found: Vec<_> =
            page.objects.into_iter().map(|it| (it.key.into_vec(), it.value.into_vec())).collect();
        for (key, value) in found.iter().filter(|_| with_values && limit <= MAX_CACHED_PAGE) {
            self.note(key, &Some(value.clone()));
        }
        Ok((found, next))
    }

    fn read(&mut self, parts: &[(Vec<u8>, u64, u32)]) -> Result<Vec<Vec<u8>>> {
        let mut steps = Steps::default();
        parts.iter().for_each(|(key, offset, length)| steps.read(key, *offset, *length));
        if steps.is_empty() {
            return Ok(Vec::new());
        }
        // It is mostly the last read, so at first nothing is kept for more.
        let hold = if self.is_repeat { self.hold() } else { Duration::ZERO };
        let found = self.fetch(steps, hold)?;
        Ok(found.into_iter().map(|found| found.unwrap_or_default().value.into_vec()).collect())
    }

    fn set(&mut self, key: Vec<u8>, value: &[u8], ttl_seconds: Option<u64>) -> Result<()> {
        self.writes.set(&key, value, ttl_seconds);
        self.written.insert(key, (value.len() <= CACHED_BYTES).then(|| Some(value.into())));
        Ok(())
    }

    fn write(&mut self, key: Vec<u8>, offset: u64, bytes: &[u8]) -> Result<()> {
        self.writes.write(&key, offset, bytes);
        self.written.insert(key, None);
        Ok(())
    }

    fn delete(&mut self, key: Vec<u8>) -> Result<()> {
        self.writes.delete(&key);
        self.written.insert(key, Some(None));
        Ok(())
    }

    fn add(&mut self, key: Vec<u8>, delta: i64) -> Result<()> {
        self.writes.add(&key, delta);
        self.written.insert(key, None);
        Ok(())
    }

    fn now(&mut self) -> Time {
        super::time_of(SystemTime::now())
    }

    fn random(&mut self) -> u64 {
        super::random()
    }
}
