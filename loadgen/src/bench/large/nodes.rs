//! The nodes of one case, and what they take of memory and disk.
//!
//! A figure "for each copy" is the sum over the nodes that hold any of the data, divided by the
//! number of copies. So one node and three can be held to the same target.

use super::dataset::Dataset;
use crate::bench::atoll::{self, Tenant};
use crate::bench::objects::{self, KEY_BYTES};
use crate::bench::{folder, process};
use anyhow::{Context, Error, Result, ensure};
use atoll_client::api::SpaceOptions;
use atoll_testkit::{Cluster, Node};
use std::path::PathBuf;
use std::time::{Duration, Instant};
use tokio::time::sleep;

const TENANT: &str = "large";
const PATIENCE: Duration = Duration::from_secs(600);
const SECOND: Duration = Duration::from_secs(1);
/// A node that writes less than this in a second has no flush or compaction under way.
const QUIET_BYTES: u64 = 64 << 10;
/// Longer than the default `checkpoint_interval`, for a build that does not tell of its backlog.
const QUIET_SECONDS: u32 = 16;
const MAX_REST_SECONDS: u32 = 300;

pub struct Nodes {
    pub tenant: Tenant,
    /// The `memory` of each.
    pub memory_bytes: u64,
    /// How many of them hold each object.
    pub copies: u64,
    cluster: Cluster,
    /// The resident size of each before it had any objects.
    idle_bytes: Vec<u64>,
}

impl Nodes {
    pub async fn start(mut cluster: Cluster, count: usize) -> Result<Self> {
        cluster.patience = PATIENCE;
        cluster.grow_to(count).await?;
        let tenant = Tenant::create(&cluster, TENANT, SpaceOptions::default()).await?;
        let state = cluster.await_settled(count).await?;
        let spaces = state.lanes.iter().flat_map(|lane| &lane.spaces);
        let region =
            spaces.flat_map(|space| &space.regions).next().context("no region is listed")?;
        Ok(Self {
            tenant,
            memory_bytes: state.nodes[0].memory_limit,
            copies: region.holders.len() as u64,
            idle_bytes: each(&cluster, process::resident_bytes)?,
            cluster,
        })
    }

    pub fn count(&self) -> u64 {
        self.cluster.nodes.len() as u64
    }

    /// How many objects have keys and values of so many times `memory`.
    pub fn objects_in_memory(&self, times: u64, value_bytes: usize) -> u32 {
        let objects = times * self.memory_bytes / (KEY_BYTES + value_bytes) as u64;
        objects.try_into().unwrap_or(u32::MAX)
    }

    /// Checks a sample of the values, and the cluster's count of objects.
    pub async fn check(&self, data: &Dataset) -> Result<()> {
        data.check_sample().await?;
        atoll::await_objects(&self.cluster, TENANT, data.live_objects()).await
    }

    /// Waits until all that was committed is in the checkpoints, and compactions have ended.
    pub async fn await_rest(&self) -> Result<()> {
        let mut quiet_seconds = 0;
        for _ in 0..MAX_REST_SECONDS {
            let before: u64 = self.written_bytes()?.iter().sum();
            sleep(SECOND).await;
            let written = self.written_bytes()?.iter().sum::<u64>() - before;
            quiet_seconds =
                if written < QUIET_BYTES * self.count() { quiet_seconds + 1 } else { 0 };
            let backlog =
                async || atoll::count(&self.cluster, "atoll_checkpoint_backlog_bytes").await;
            if quiet_seconds >= QUIET_SECONDS
                || quiet_seconds > 0 && matches!(backlog().await, Ok(0))
            {
                return Ok(());
            }
        }
        say!("  The nodes still write {MAX_REST_SECONDS} s after the load has ended");
        Ok(())
    }

    /// What each has written to its disk.
    pub fn written_bytes(&self) -> Result<Vec<u64>> {
        each(&self.cluster, process::written_bytes)
    }

    /// The bytes written for each copy since [`Nodes::written_bytes`] gave `before`.
    pub async fn written_since(&self, before: &[u64]) -> Result<f64> {
        self.growth_for_each_copy(before, &self.written_bytes()?).await
    }

    /// The resident bytes over the idle size, for each copy.
    pub async fn resident_growth(&self) -> Result<f64> {
        let resident = each(&self.cluster, process::resident_bytes)?;
        self.growth_for_each_copy(&self.idle_bytes, &resident).await
    }

    /// The most that any has had over its idle size since the last call.
    pub fn take_peak(&self) -> Result<u64> {
        let peaks = each(&self.cluster, process::peak_bytes)?;
        each(&self.cluster, process::reset_peak)?;
        let growths = peaks.iter().zip(&self.idle_bytes).map(|(it, idle)| it.saturating_sub(*idle));
        Ok(growths.max().unwrap_or_default())
    }

    /// The room that all data folders take.
    pub fn disk_bytes(&self) -> u64 {
        self.cluster.nodes.iter().map(Node::data).map(folder::allocated_bytes).sum()
    }

    pub async fn evicted_cells(&self) -> Result<u64> {
        let state = self.cluster.client()?.cluster().await?;
        Ok(state.nodes.iter().map(|node| node.cells.evicted).sum())
    }

    /// Kills all at once, and gives the time from then until an object has been read.
    pub async fn kill_and_restart(&mut self) -> Result<Duration> {
        self.cluster.nodes.iter_mut().for_each(Node::kill);
        let start = Instant::now();
        self.cluster.restart_all().await?;
        let mut connection = self.tenant.connect(1).await?.remove(0);
        connection.get(&objects::key(0));
        connection.commit().await?;
        Ok(start.elapsed())
    }

    /// Drops the page cache of the data folders each second, as a machine with no memory to spare
    /// would. It ends only if that fails.
    pub fn keep_dropping_page_cache(&self) -> impl Future<Output = Error> + use<> {
        let folders: Vec<PathBuf> = self.cluster.nodes.iter().map(|it| it.data().into()).collect();
        async move {
            loop {
                let folders = folders.clone();
                let drop_all =
                    move || folders.iter().try_for_each(|it| folder::drop_page_cache(it));
                match tokio::task::spawn_blocking(drop_all).await.map_err(Error::from).flatten() {
                    Ok(()) => sleep(SECOND).await,
                    Err(error) => return error.context("cannot drop the page cache"),
                }
            }
        }
    }

    async fn growth_for_each_copy(&self, before: &[u64], after: &[u64]) -> Result<f64> {
        let state = self.cluster.client()?.cluster().await?;
        let holders = state.nodes.iter().filter(|node| node.bytes > 0);
        let indexes = holders.filter_map(|node| self.cluster.index_of(&node.id));
        let sum: u64 = indexes.map(|index| after[index].saturating_sub(before[index])).sum();
        ensure!(sum > 0, "the load has cost the nodes nothing; is --data in memory?");
        Ok(sum as f64 / self.copies as f64)
    }
}

/// Does something to the process of each node.
fn each<T>(cluster: &Cluster, action: fn(u32) -> Result<T>) -> Result<Vec<T>> {
    atoll::pids(cluster).into_iter().map(action).collect()
}
