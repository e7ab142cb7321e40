//! Scheduled backups.
//!
//! Time is cut into periods of `backup_interval`. In each, the leader of a lane backs up those of its
//! spaces that have no scheduled backup of that period yet. The destination is the only record of
//! what is done, so a new leader, or a node that restarts, carries on. Each space has a folder of its own
//! there, named by its identity.

use super::Export;
use crate::Settings;
use crate::metrics::{Counter, Exposition};
use ahash::AHashMap;
use anyhow::Result;
use atoll_backup::{Location, Sink, Stamp};
use atoll_cluster::SpaceRef;
use atoll_model::{SpaceId, SpaceIdentity};
use atoll_txn::Cluster;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const POLL_TIME: Duration = Duration::from_millis(500);
/// How long after a failure a space is tried again, unless its next period comes first.
const RETRY_MS: u64 = 60_000;

static MADE: Counter = Counter::new();
static BYTES: Counter = Counter::new();
static FAILURES: Counter = Counter::new();
static FAILING: AtomicU64 = AtomicU64::new(0);
static LAST_MADE_S: AtomicU64 = AtomicU64::new(0);

pub fn expose(page: &mut Exposition) {
    page.counter("backups_total", "Scheduled backups that this node has made", MADE.get());
    page.counter("backup_bytes_total", "Their bytes", BYTES.get());
    page.counter("backup_failures_total", "Tries of scheduled backups that failed", FAILURES.get());
    page.gauge("backup_failing_spaces", "Spaces whose last try failed", FAILING.load(Relaxed));
    page.gauge(
        "backup_last_success_timestamp_seconds",
        "When this node last made one",
        LAST_MADE_S.load(Relaxed),
    );
}

/// Makes backups from now on, if this node has a destination.
pub fn start_schedule(settings: &Settings, cluster: Cluster) {
    let Some(destination) = settings.backup_url.clone() else { return };
    let (interval_ms, keep) = (settings.backup_interval.as_millis() as u64, settings.backup_keep);
    tokio::spawn(Schedule { cluster, destination, interval_ms, keep }.run());
}

struct Schedule {
    cluster: Cluster,
    destination: Location,
    interval_ms: u64,
    keep: usize,
}

/// The last attempt for a space.
struct Attempt {
    period: u64,
    failed_at_ms: Option<u64>,
}

impl Schedule {
    /// One space at a time, which bounds the memory and the load on the node.
    async fn run(self) {
        let mut attempts = AHashMap::<SpaceId, Attempt>::new();
        loop {
            tokio::time::sleep(POLL_TIME).await;
            let mut earlier = std::mem::take(&mut attempts);
            let spaces = self.led_spaces();
            attempts.extend(spaces.iter().filter_map(|(space, _)| earlier.remove_entry(&space.id)));
            for (space, identity) in spaces {
                let now_ms = self.now_ms();
                let period = now_ms / self.interval_ms;
                let is_due = attempts.get(&space.id).is_none_or(|last| {
                    last.period != period
                        || last.failed_at_ms.is_some_and(|at_ms| now_ms >= at_ms + RETRY_MS)
                });
                if is_due {
                    let has_succeeded = self.back_up_or_report(space, identity, now_ms).await;
                    let failed_at_ms = (!has_succeeded).then(|| self.now_ms());
                    attempts.insert(space.id, Attempt { period, failed_at_ms });
                }
            }
            let failing = attempts.values().filter(|last| last.failed_at_ms.is_some());
            FAILING.store(failing.count() as u64, Relaxed);
        }
    }

    fn now_ms(&self) -> u64 {
        self.cluster.now().wall_ms
    }

    /// Cache spaces are in no lane. A space that has no identity gets one in a moment.
    fn led_spaces(&self) -> Vec<(SpaceRef, SpaceIdentity)> {
        let (me, catalog) = (self.cluster.id(), self.cluster.catalog());
        let mut lanes = Vec::from_iter(catalog.lanes.keys().copied());
        lanes.retain(|&lane| self.cluster.leader_of(lane).is_some_and(|(leader, _)| leader == me));
        let spaces = catalog.spaces.iter();
        let led = spaces.filter(|(_, space)| lanes.contains(&space.lane) && !space.is_staging());
        led.filter_map(|(&id, it)| Some((SpaceRef { id, lane: it.lane }, it.identity?))).collect()
    }

    /// Says whether the space has its backup, or needs none.
    async fn back_up_or_report(
        &self,
        space: SpaceRef,
        identity: SpaceIdentity,
        now_ms: u64,
    ) -> bool {
        let label = || self.cluster.catalog().label(space.id);
        let Some(name) = label() else { return true };
        let stamp = Stamp { time_ms: now_ms, is_scheduled: true };
        let folder = self.destination.folder_of(&name).folder_of_identity(identity);
        match self.back_up(space, &folder, stamp).await {
            // It is no failure that a space was deleted meanwhile.
            Err(error) if label().is_some() => {
                FAILURES.add(1);
                tracing::warn!("the scheduled backup of {name} failed: {error:#}");
                false
            }
            _ => true,
        }
    }

    /// Old backups go only once the period has its own, so failures never use up the good ones.
    async fn back_up(&self, space: SpaceRef, folder: &Location, stamp: Stamp) -> Result<()> {
        if !self.is_done(folder, stamp).await? {
            let export = Export::start(&self.cluster, space).await?;
            let mut sink = Sink::new(folder.file(stamp), &export.header)?;
            let written = self.write(export, folder, stamp, &mut sink).await;
            sink.close().await;
            written?;
        }
        // One that a wrong clock has put in the future must not push out those that are sound.
        let period = stamp.time_ms / self.interval_ms;
        let mut stamps = folder.stamps().await?;
        stamps.retain(|it| it.is_scheduled && it.time_ms / self.interval_ms <= period);
        for &old in &stamps[..stamps.len().saturating_sub(self.keep)] {
            folder.delete(old).await?;
        }
        folder.delete_unfinished(period.saturating_sub(1) * self.interval_ms).await
    }

    async fn write(
        &self,
        mut export: Export,
        folder: &Location,
        stamp: Stamp,
        sink: &mut Sink,
    ) -> Result<()> {
        let mut bytes = 0;
        while let Some(piece) = export.next().await? {
            sink.write(&piece).await?;
            bytes += piece.len();
        }
        drop(export);
        // The lane may have had another leader meanwhile, which was quicker.
        if self.is_done(folder, stamp).await? {
            return Ok(());
        }
        sink.finish().await?;
        MADE.add(1);
        BYTES.add(bytes);
        LAST_MADE_S.store(self.now_ms() / 1_000, Relaxed);
        tracing::info!("made the backup {}, of {bytes} bytes", folder.file(stamp));
        Ok(())
    }

    /// Whether the period of `stamp` has its backup.
    async fn is_done(&self, folder: &Location, stamp: Stamp) -> Result<bool> {
        let period = stamp.time_ms / self.interval_ms;
        let stamps = folder.stamps().await?;
        Ok(stamps.iter().any(|it| it.is_scheduled && it.time_ms / self.interval_ms == period))
    }
}
