//! How workers agree on what a scan of the input has found.
//!
//! Each stores its counts, and worker 0 replaces them all with the sums that are frequent. Those
//! stay, so a worker that is started again replays the scans that are over without the input.

use atoll_sdk::Consistency::Strict;
use atoll_sdk::{Error, Job, Result, ensure};

/// The counts of one scan, which are stored by one transaction.
pub const MAX_COUNTS: usize = 1 << 20;

/// Items or candidates, each with the number of baskets that have it.
pub type Counts = Vec<(u32, u32)>;

pub struct Scans<'a> {
    job: &'a Job,
    min_support: u32,
    done: u64,
}

impl<'a> Scans<'a> {
    pub fn new(job: &'a Job, min_support: u32) -> Self {
        Self { job, min_support, done: 0 }
    }

    /// The frequent ones, in order, among the sums of what `count` gives in all workers.
    pub fn agree(&mut self, count: impl FnOnce() -> Result<Counts>) -> Result<Counts> {
        let job = self.job;
        let (mine, agreed) = (self.key(job.index()), self.key("frequent"));
        let (has_counted, is_agreed) = job
            .transact(Strict, |tx| Ok((tx.stat(&mine)?.is_some(), tx.stat(&agreed)?.is_some())))?;
        if !has_counted && !is_agreed {
            let counts = encode(&count()?);
            job.transact(Strict, |tx| tx.set(&mine, &counts))?;
        }
        if job.index() == 0 && !is_agreed {
            let frequent = encode(&self.gather()?);
            job.transact(Strict, |tx| {
                (0..job.workers()).try_for_each(|worker| tx.delete(&self.key(worker)))?;
                tx.set(&agreed, &frequent)
            })?;
        }
        self.done += 1;
        if job.index() == 0 {
            job.progress(self.done, 0);
        }
        self.fetch(&agreed)
    }

    fn key(&self, name: impl std::fmt::Display) -> String {
        self.job.key(format_args!("scan/{}/{name}", self.done))
    }

    /// A worker at a time, so that memory does not grow with their number.
    fn gather(&self) -> Result<Counts> {
        let mut sums = Counts::new();
        for worker in 0..self.job.workers() {
            sums.append(&mut self.fetch(&self.key(worker))?);
            sums.sort_by_key(|&(what, _)| what);
            sums.dedup_by(|later, earlier| {
                let is_same = later.0 == earlier.0;
                if is_same {
                    earlier.1 = earlier.1.saturating_add(later.1);
                }
                is_same
            });
            check_items(sums.len())?;
        }
        sums.retain(|&(_, support)| support >= self.min_support);
        Ok(sums)
    }

    fn fetch(&self, key: &str) -> Result<Counts> {
        let bytes = self.job.wait_for(|tx| tx.get(key))?;
        let (pairs, []) = bytes.as_chunks() else { return Err(damaged()) };
        let words = pairs.iter().map(|&pair| u64::from_le_bytes(pair));
        Ok(words.map(|word| ((word >> 32) as u32, word as u32)).collect())
    }
}

fn encode(counts: &Counts) -> Vec<u8> {
    let word = |&(what, count): &(u32, u32)| u64::from(what) << 32 | u64::from(count);
    counts.iter().map(word).flat_map(u64::to_le_bytes).collect()
}

pub fn check_items(different: usize) -> Result<()> {
    ensure!(
        different <= MAX_COUNTS,
        code = "limit_exceeded",
        "the input has more than {MAX_COUNTS} different items"
    );
    Ok(())
}

pub fn damaged() -> Error {
    Error::with_code("invalid_value", "an object under jobs/ is not as the job left it")
}
