//! What a worker shows the outside: its progress, its log lines and its end.
//!
//! A local commit may be undone, so each of them waits until the commits before it are logged, and is
//! dropped with them if they never are. Rollback recovery calls this the output commit.

use super::agent::Notes;
use super::stats::{self, MAX_LOG_LINES};
use atoll_model::guest::Output;
use atoll_model::job::{LogLine, Progress};
use atoll_model::{Error, Result};
use atoll_txn::Publisher;
use futures_util::future::{Either, select};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;

#[derive(Default)]
struct Held {
    progress: Option<Progress>,
    /// The latest, as in the job's log.
    lines: VecDeque<(LogLine, Output)>,
}

pub struct Outputs {
    publisher: Publisher,
    worker: u32,
    notes: Arc<Mutex<Notes>>,
    held: Mutex<Held>,
}

impl Outputs {
    pub fn new(publisher: Publisher, worker: u32, notes: Arc<Mutex<Notes>>) -> Self {
        Self { publisher, worker, notes, held: Mutex::default() }
    }

    pub fn count_conflicts(&self, conflicts: u64) {
        self.notes.lock().conflicts += conflicts;
    }

    pub fn progress(&self, progress: Progress) {
        self.held.lock().progress = Some(progress);
        self.release_if_logged();
    }

    pub fn log(&self, line: LogLine, elsewhere: Output) {
        {
            let lines = &mut self.held.lock().lines;
            if lines.len() == MAX_LOG_LINES {
                lines.pop_front();
            }
            lines.push_back((line, elsewhere));
        }
        self.release_if_logged();
    }

    /// Runs the worker, and publishes its local commits meanwhile. If those are undone, it is dropped.
    pub async fn run<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let work = async {
            let outcome = work.await;
            self.publisher.flush().await;
            self.release_if_logged();
            outcome
        };
        match select(pin!(self.publish()), pin!(work)).await {
            Either::Left((undone, _)) => Err(undone),
            Either::Right((outcome, _)) => outcome,
        }
    }

    async fn publish(&self) -> Error {
        loop {
            self.publisher.await_commits().await;
            let held = std::mem::take(&mut *self.held.lock());
            if let Err(undone) = self.publisher.publish().await {
                return undone;
            }
            self.release(held);
            self.release_if_logged();
        }
    }

    fn release_if_logged(&self) {
        if self.publisher.is_idle() {
            let held = std::mem::take(&mut *self.held.lock());
            self.release(held);
        }
    }

    fn release(&self, Held { progress, lines }: Held) {
        if let Some(progress) = progress {
            self.notes.lock().progress.insert(self.worker, progress);
        }
        for (line, elsewhere) in lines {
            elsewhere();
            let log = &mut self.notes.lock().log;
            log.lines.push(line);
            if log.lines.len() > 2 * MAX_LOG_LINES {
                stats::shorten(log);
            }
        }
    }
}
