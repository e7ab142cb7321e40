//! One test's cluster.

use super::{ATOLL, HttpClient, Shell, eventually, guest};
use atoll_client::{Space, api};
use atoll_testkit::{Block, Cluster, Proxy, check_no_panics};
use serde_json::json;
use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;
use tempfile::TempDir;
use tokio::sync::{Semaphore, SemaphorePermit};

/// The space that a started bed has.
pub const SPACE: &str = "acme/shop";

/// Starved nodes miss heartbeats, which would be a fault that the test did not mean to cause.
static BEDS: LazyLock<Semaphore> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Semaphore::new((cores / 2).max(3))
});

/// A [`Cluster`] in a temporary folder. When it is dropped, no node may have panicked.
pub struct Bed {
    cluster: Cluster,
    proxies: Vec<Proxy>,
    folder: TempDir,
    _permit: SemaphorePermit<'static>,
}

impl Bed {
    /// A cluster with no nodes yet.
    pub async fn empty(settings: &[(&str, &str)]) -> Self {
        let permit = BEDS.acquire().await.unwrap();
        let folder = tempfile::Builder::new().prefix("atoll-e2e-").tempdir().unwrap();
        let mut cluster = Cluster::new(ATOLL, folder.path()).unwrap();
        for (name, value) in settings {
            cluster.set(name, value);
        }
        // A test that sets the memory measures it, and each shard takes some for itself.
        if settings.iter().all(|(name, _)| *name != "memory") {
            cluster.shard_counts = vec![2, 8, 1];
        }
        Self { cluster, proxies: Vec::new(), folder, _permit: permit }
    }

    /// One node with default settings, and [`SPACE`].
    pub async fn single() -> Self {
        Self::start(1, &[]).await
    }

    /// A settled cluster with [`SPACE`] in one region.
    pub async fn start(nodes: usize, settings: &[(&str, &str)]) -> Self {
        Self::with_regions(nodes, 1, settings).await
    }

    /// A settled cluster with [`SPACE`] split from the start.
    pub async fn with_regions(nodes: usize, regions: u32, settings: &[(&str, &str)]) -> Self {
        let mut bed = Self::empty(settings).await;
        for _ in 0..nodes {
            bed.add_node(&[]).await.unwrap();
        }
        bed.furnish(regions).await;
        bed
    }

    /// A settled cluster in which [`SPACE`] is a cache space.
    pub async fn with_cache(nodes: usize, settings: &[(&str, &str)]) -> Self {
        let mut bed = Self::empty(settings).await;
        bed.grow_to(nodes).await.unwrap();
        bed.create_cache(SPACE).await;
        bed.settle().await;
        bed
    }

    /// Like [`Bed::with_regions`], with each node behind a proxy so that it can be cut off.
    pub async fn behind_proxies(nodes: usize, regions: u32, settings: &[(&str, &str)]) -> Self {
        let mut bed = Self::empty(settings).await;
        for _ in 0..nodes {
            let proxy = Proxy::bind().await.unwrap();
            let index = bed.define_node(&[("advertise_peer", &proxy.address.to_string())]);
            bed.spawn(index).await.unwrap();
            proxy.point_at(Some(bed.nodes[index].peer()));
            bed.proxies.push(proxy);
            bed.await_ready(index).await.unwrap();
        }
        bed.furnish(regions).await;
        bed
    }

    /// Creates [`SPACE`], and waits until the cluster has settled.
    pub async fn furnish(&mut self, regions: u32) {
        let options = api::SpaceOptions { regions: Some(regions), ..Default::default() };
        self.create_space(SPACE, &options).await.unwrap();
        self.settle().await;
    }

    /// Creates a cache space, and its tenant if need be.
    pub async fn create_cache(&self, name: &str) {
        let options = api::SpaceOptions { kind: Some(api::SpaceKind::Cache), ..Default::default() };
        self.create_space(name, &options).await.unwrap();
    }

    /// Waits until the cluster has settled with just the running nodes up.
    pub async fn settle(&mut self) -> api::Cluster {
        let up = self.running().len();
        self.await_settled(up).await.unwrap()
    }

    /// Stalls all traffic between `side` and the other nodes.
    pub fn partition(&self, side: &[usize]) {
        for (listener, proxy) in self.proxies.iter().enumerate() {
            for (dialler, node) in self.nodes.iter().enumerate() {
                if side.contains(&listener) != side.contains(&dialler) {
                    proxy.block(node.id().parse().unwrap(), Block::Stall);
                }
            }
        }
    }

    /// Ends a partition, which must have met a connection.
    pub fn heal(&self) {
        assert!(self.proxies.iter().map(Proxy::heal).sum::<u64>() > 0, "nothing was blocked");
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Plain HTTP to one node, as the admin.
    pub fn http(&self, index: usize) -> HttpClient {
        HttpClient::new(self.nodes[index].url(), self.admin_token())
    }

    /// [`SPACE`] through one node, with retries.
    pub fn space(&self, index: usize) -> Space {
        self.client_of(index).unwrap().space(SPACE).unwrap()
    }

    /// The `atoll` command, pointed at all nodes, as the admin.
    pub fn shell(&self) -> Shell {
        Shell::new(&self.urls(0), self.admin_token())
    }

    /// Deploys a guest to [`SPACE`] under its own name.
    pub async fn deploy(&self, name: &str) {
        self.http(0).put(&format!("modules/{name}"), guest(name)).await.expect(200);
    }

    /// Makes a token, and its tenant if need be.
    pub async fn token(&self, tenant: &str, role: &str) -> String {
        let (http, path) = (self.http(0), format!("/v1/tenants/{tenant}"));
        http.put(&path, "").await;
        let made = http.post(&format!("{path}/tokens"), json!({"role": role})).await;
        made.expect(201).json()["token"].as_str().unwrap().to_owned()
    }

    /// The index of the node that leads the lane of [`SPACE`].
    pub async fn leader(&self) -> usize {
        self.leader_of(SPACE).await.unwrap()
    }

    /// Waits until `look` accepts the cluster's state.
    pub async fn await_state<T>(&self, look: impl Fn(&api::Cluster) -> Option<T>) -> T {
        let client = self.client().unwrap();
        eventually(async || {
            let state = client.cluster().await.unwrap();
            look(&state).ok_or_else(|| json!(state).to_string())
        })
        .await
    }

    /// A figure of a node's process, such as `VmRSS`, in MiB.
    pub fn resident(&self, index: usize, figure: &str) -> usize {
        self.figure(index, "status", figure) >> 10
    }

    /// The bytes that a node's process has read from files and sockets.
    pub fn bytes_read(&self, index: usize) -> usize {
        self.figure(index, "io", "rchar")
    }

    /// The user and system time of a node's process.
    pub fn processor_time(&self, index: usize) -> Duration {
        let path = format!("/proc/{}/stat", self.nodes[index].pid().unwrap());
        let stat = std::fs::read_to_string(path).unwrap();
        let ticks = stat.split(' ').skip(13).take(2).map(|it| it.parse::<u32>().unwrap());
        Duration::from_millis(10) * ticks.sum()
    }

    fn figure(&self, index: usize, file: &str, name: &str) -> usize {
        let path = format!("/proc/{}/{file}", self.nodes[index].pid().unwrap());
        let text = std::fs::read_to_string(path).unwrap();
        let line = text.lines().find(|line| line.starts_with(name)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    pub fn log(&self, index: usize) -> String {
        String::from_utf8_lossy(&std::fs::read(self.nodes[index].log()).unwrap_or_default()).into()
    }
}

/// The regions of [`SPACE`].
pub fn regions_of(state: &api::Cluster) -> &[api::Region] {
    let mut spaces = state.lanes.iter().flat_map(|lane| &lane.spaces);
    spaces.find(|space| space.name == SPACE).map_or(&[], |space| &space.regions)
}

impl Deref for Bed {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl DerefMut for Bed {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.cluster
    }
}

impl Drop for Bed {
    fn drop(&mut self) {
        let checked = check_no_panics(self.folder.path());
        if checked.is_err() || std::thread::panicking() {
            self.folder.disable_cleanup(true);
            self.nodes.iter().for_each(|node| eprintln!("{}\n", node.quote_log()));
        }
        if !std::thread::panicking() {
            checked.unwrap();
        }
    }
}
