//! This node's part in each job: the workers that it runs, and what it has to report.

use super::incarnation::Incarnation;
use super::messages::{Order, Report, Usage};
use super::stats;
use crate::context::Context;
use crate::locks::WorkerId;
use crate::modules::Loader;
use crate::{Env, Host};
use atoll_model::SpaceId;
use atoll_model::job::{Log, Progress};
use futures_util::future::select;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::oneshot;

/// A node that has had no order for this long is cut off, or the job is gone.
const FORGET_AFTER: Duration = Duration::from_secs(30);

/// What a job's workers on this node have noted.
#[derive(Default)]
pub struct Notes {
    pub conflicts: u64,
    pub progress: BTreeMap<u32, Progress>,
    pub log: Log,
}

struct LocalJob {
    /// That of its [`Usage`].
    epoch: u64,
    ordered_at: Duration,
    /// What the node had sent for the space when it first heard of the job.
    bytes_before: u64,
    /// A worker stops when its sender is dropped, and closes that when it ends by itself.
    workers: BTreeMap<u32, oneshot::Sender<()>>,
    notes: Arc<Mutex<Notes>>,
}

pub struct Agent<H: Host> {
    cx: Arc<Context<H>>,
    loader: Arc<Loader<H>>,
    jobs: Mutex<BTreeMap<(SpaceId, String), LocalJob>>,
}

impl<H: Host> Agent<H> {
    pub fn new(cx: Arc<Context<H>>, loader: Arc<Loader<H>>) -> Self {
        Self { cx, loader, jobs: Mutex::default() }
    }

    /// Starts and stops workers to match an order.
    pub fn handle_order(&self, Order { space, job, round, workers }: Order) -> Report {
        let Context { cluster, env, .. } = &*self.cx;
        let (bytes, mut jobs) = (cluster.bytes_sent(space.id), self.jobs.lock());
        let local = jobs.entry((space.id, job.clone())).or_insert_with(|| LocalJob {
            epoch: u64::from_le_bytes(env.random()),
            ordered_at: env.now(),
            bytes_before: bytes,
            workers: BTreeMap::new(),
            notes: Arc::default(),
        });
        local.ordered_at = env.now();
        local.workers.retain(|index, stop| workers.contains(index) && !stop.is_closed());
        for index in workers {
            local.workers.entry(index).or_insert_with(|| {
                let (cx, loader, notes) =
                    (self.cx.clone(), self.loader.clone(), local.notes.clone());
                let worker =
                    Incarnation { cx, loader, space, id: WorkerId::new(&job, index), notes };
                let (stop, stopped) = oneshot::channel();
                env.spawn(async move { _ = select(stopped, pin!(worker.run())).await });
                stop
            });
        }

        let mut notes = local.notes.lock();
        stats::shorten(&mut notes.log);
        let bytes_sent = bytes.saturating_sub(local.bytes_before);
        let usage = Usage { epoch: local.epoch, bytes_sent, conflicts: notes.conflicts };
        let progress = std::mem::take(&mut notes.progress).into_iter().collect();
        Report { space: space.id, job, round, usage, progress, log: std::mem::take(&mut notes.log) }
    }

    pub fn trim(&self) {
        self.jobs.lock().retain(|_, job| self.cx.env.now() - job.ordered_at < FORGET_AFTER);
    }
}
