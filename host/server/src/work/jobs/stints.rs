//! This node's part in each job: the workers that it runs, and what it has to report.

use super::{Worker, tally};
use crate::envelope::job::{Order, Report, Usage};
use crate::secret;
use ahash::AHashMap;
use atoll_model::job::{Log, Progress};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::task::AbortHandle;

/// A node that has had no order for this long is cut off, or the job is gone.
const LEASE: Duration = Duration::from_secs(30);

/// What a stint's workers have noted.
#[derive(Default)]
pub struct Notes {
    pub conflicts: u64,
    pub progress: AHashMap<u32, Progress>,
    pub log: Log,
}

/// A worker's task, which stops when this is dropped.
struct Running(AbortHandle);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.abort();
    }
}

struct Stint {
    id: u64,
    ordered_at: Instant,
    /// What the node had sent for the space when it first heard of the job.
    bytes_before: u64,
    workers: AHashMap<u32, Running>,
    notes: Arc<Mutex<Notes>>,
}

#[derive(Default)]
pub struct Stints(Mutex<AHashMap<String, Stint>>);

impl Stints {
    /// Whether a supervisor of this job has been heard from within `time`.
    pub fn is_supervised(&self, job: &str, time: Duration) -> bool {
        self.0.lock().get(job).is_some_and(|stint| stint.ordered_at.elapsed() < time)
    }

    pub fn trim(&self) {
        self.0.lock().retain(|_, stint| stint.ordered_at.elapsed() < LEASE);
    }
}

impl Worker {
    /// Starts and stops workers to match an order.
    pub(super) fn obey(self: &Arc<Self>, Order { space, job, round, workers }: Order) -> Report {
        let bytes = self.cluster.bytes_sent(space.id);
        let mut stints = self.jobs.stints.0.lock();
        let stint = stints.entry(job.clone()).or_insert_with(|| Stint {
            id: u64::from_le_bytes(secret::random()),
            ordered_at: Instant::now(),
            bytes_before: bytes,
            workers: AHashMap::new(),
            notes: Arc::default(),
        });
        stint.ordered_at = Instant::now();
        stint.workers.retain(|index, task| workers.contains(index) && !task.0.is_finished());
        for index in workers {
            stint.workers.entry(index).or_insert_with(|| {
                let shift = self.clone().shift(space, job.clone(), index, stint.notes.clone());
                Running(tokio::spawn(shift).abort_handle())
            });
        }

        let mut notes = stint.notes.lock();
        tally::shorten(&mut notes.log);
        let bytes_sent = bytes.saturating_sub(stint.bytes_before);
        let usage = Usage { stint: stint.id, bytes_sent, conflicts: notes.conflicts };
        let (progress, log) = (notes.progress.drain().collect(), std::mem::take(&mut notes.log));
        Report { job, round, usage, progress, log }
    }
}
