//! Light workloads that take the other features through the same faults as the lists.
//!
//! Each is one client that repeats a step, with each request through any node. It judges replies as
//! they come, and so keeps little history. Its first finding ends it.

mod backups;
mod cache;
mod collector;
mod expiry;
mod files;
mod jobs;
mod large;
mod locks;
mod memory;
mod modules;
mod mounts;
mod quotas;
mod register;
mod retries;
mod schedules;
mod side;
mod telemetry;
mod watch;
mod web;

use super::endpoints::Endpoints;
use super::shell::Shell;
use crate::stage::Stage;
use anyhow::{Context, Result};
use atoll_client::Space;
use atoll_client::api::{SpaceKind, SpaceOptions};
use atoll_testkit::Cluster;
pub use collector::Collector;
use futures_util::future::{FutureExt, LocalBoxFuture, join_all};
use side::{Side, SideWorkload};
use std::path::Path;
use std::rc::Rc;

/// The space of the workloads that need none of their own. It has the guest [`PROBE`].
const SHARED: &str = "faults/shared";
const PROBE: &str = "probe";

/// What the workloads need of every node.
pub fn settings(backup_url: &str, collector: &Collector) -> [(&'static str, String); 8] {
    [
        ("memcache_listen", "127.0.0.1:0".into()),
        ("memcache_space", cache::SPACE.into()),
        ("backup_url", backup_url.into()),
        ("backup_interval", "30s".into()),
        ("backup_keep", "2".into()),
        ("otlp_endpoint", collector.url.clone()),
        ("otlp_interval", "5s".into()),
        ("scrub_interval", "20s".into()),
    ]
}

/// A cluster before its first fault.
pub struct Site<'a> {
    pub cluster: &'a Cluster,
    pub endpoints: Endpoints,
    pub stage: &'a Stage,
    pub folder: &'a Path,
    pub collector: &'a Collector,
    pub shell: Shell,
    /// Where the scheduled backups go.
    pub backup_url: &'a str,
}

impl Site<'_> {
    async fn create(&self, name: &str, kind: SpaceKind, regions: u32) -> Result<Space> {
        let (kind, regions) = (Some(kind), Some(regions));
        let options = SpaceOptions { kind, regions, ..SpaceOptions::default() };
        self.cluster.create_space(name, &options).await
    }
}

#[derive(Default)]
pub struct Sides {
    sides: Vec<Rc<Side>>,
    runs: Vec<LocalBoxFuture<'static, ()>>,
}

impl Sides {
    pub async fn prepare(site: &Site<'_>, may_mount: bool) -> Result<Self> {
        let shared = site.create(SHARED, SpaceKind::Durable, 4).await?;
        site.stage.deploy(&shared, PROBE).await?;
        let mut sides = Self::default();
        sides.add::<memory::Memory>(site).await?;
        sides.add::<cache::Cache>(site).await?;
        sides.add::<retries::Retries>(site).await?;
        sides.add::<watch::Watching>(site).await?;
        sides.add::<schedules::Schedules>(site).await?;
        sides.add::<jobs::Jobs>(site).await?;
        sides.add::<files::Files>(site).await?;
        sides.add::<large::Large>(site).await?;
        sides.add::<expiry::Expiry>(site).await?;
        sides.add::<backups::Backups>(site).await?;
        sides.add::<modules::Modules>(site).await?;
        sides.add::<telemetry::Telemetry>(site).await?;
        sides.add::<quotas::Limited>(site).await?;
        sides.add::<locks::Locks>(site).await?;
        sides.add::<web::Web>(site).await?;
        if may_mount {
            sides.add::<mounts::Mounts>(site).await?;
        }
        Ok(sides)
    }

    async fn add<W: SideWorkload>(&mut self, site: &Site<'_>) -> Result<()> {
        let workload = W::prepare(site).await;
        let workload = workload.with_context(|| format!("cannot prepare {:?}", W::NAME))?;
        let side = Rc::new(Side::of::<W>(site.endpoints.clone()));
        self.sides.push(side.clone());
        self.runs.push(async move { side.run(workload).await }.boxed_local());
        Ok(())
    }

    /// Runs the workloads until `faults` ends. If that went well, they make their last checks.
    pub async fn during(&mut self, faults: impl Future<Output = Result<()>>) -> Result<()> {
        let faults = async {
            faults.await?;
            self.sides.iter().for_each(|side| side.stop());
            Ok(())
        };
        tokio::try_join!(faults, join_all(self.runs.drain(..)).map(Ok)).map(|_| ())
    }

    pub fn summary(&self) -> String {
        self.sides.iter().map(|side| side.summary()).collect::<Vec<_>>().join("\n")
    }

    /// What went wrong.
    pub fn findings(&self) -> impl Iterator<Item = String> {
        self.sides.iter().filter_map(|side| side.finding())
    }

    /// What should have happened at least once, and did not.
    pub fn omissions(&self) -> impl Iterator<Item = String> {
        self.sides.iter().flat_map(|side| side.omissions())
    }
}
