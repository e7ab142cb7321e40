//! A set of local nodes that share secrets and join one another.

use crate::{Node, Poll};
use anyhow::{Context, Result, ensure};
use atoll_client::{Client, Space, api};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

const PROBE_TIME: Duration = Duration::from_secs(2);
const STOP_TIME: Duration = Duration::from_secs(10);
/// Variables that describe some other node or cluster. The rest, such as the log level, pass on.
const NOT_INHERITED: [&str; 10] = [
    "CONFIG",
    "JOIN",
    "ADVERTISE_URL",
    "ADVERTISE_PEER",
    "TLS_CERT",
    "TLS_KEY",
    "MEMCACHE_LISTEN",
    "MEMCACHE_SPACE",
    "URL",
    "TOKEN",
];

/// A local cluster. Its folder holds the secrets, and `node-N` and `node-N.log` for each node.
pub struct Cluster {
    /// In the order of their first start. One that is killed or removed keeps its index.
    pub nodes: Vec<Node>,
    /// How long each wait may take: 60 s by default.
    pub patience: Duration,
    /// The cores to which nodes are pinned, through `taskset`. With none, they use all.
    pub cores: Vec<usize>,
    /// The CA to trust, for nodes that are given a certificate.
    pub ca_cert: Option<PathBuf>,
    /// Counts of shards for nodes that are given none. Each node starts one further on in the list
    /// than the node before it, and than it did itself the last time.
    pub shard_counts: Vec<usize>,
    binary: PathBuf,
    root: PathBuf,
    settings: BTreeMap<String, String>,
    admin_token: String,
    cluster_key: String,
}

impl Cluster {
    /// Prepares to run the `atoll` at `binary` in the folder `root`. No node is started. Nodes
    /// that an earlier cluster left there are listed in `nodes`, for [`Cluster::restart_all`].
    pub fn new(binary: impl Into<PathBuf>, root: impl Into<PathBuf>) -> Result<Self> {
        let root = root.into();
        fs::create_dir_all(&root).with_context(|| format!("cannot create {}", root.display()))?;
        let mut numbers: Vec<usize> = fs::read_dir(&root)?
            .filter_map(|entry| {
                entry.ok()?.file_name().to_str()?.strip_prefix("node-")?.parse().ok()
            })
            .collect();
        numbers.sort_unstable();
        let node = |number| Node::new(root.join(format!("node-{number}")), BTreeMap::new());
        let free_ports = ["listen", "peer_listen"].map(|name| (name.into(), "127.0.0.1:0".into()));
        Ok(Self {
            nodes: numbers.into_iter().map(node).collect(),
            patience: Duration::from_secs(60),
            cores: Vec::new(),
            ca_cert: None,
            shard_counts: Vec::new(),
            binary: binary.into(),
            settings: free_ports.into(),
            admin_token: secret(&root.join("admin-token"))?,
            cluster_key: secret(&root.join("cluster-key"))?,
            root,
        })
    }

    /// Gives a setting, by its snake_case name, to every node that starts from now on.
    pub fn set(&mut self, name: &str, value: impl ToString) -> &mut Self {
        self.settings.insert(name.to_owned(), value.to_string());
        self
    }

    /// The token that may do everything.
    pub fn admin_token(&self) -> &str {
        &self.admin_token
    }

    /// The key that a node needs in order to join.
    pub fn cluster_key(&self) -> &str {
        &self.cluster_key
    }

    /// The URLs of all nodes that have run, with commas, starting at node `first`.
    pub fn urls(&self, first: usize) -> String {
        let (before, after) = self.nodes.split_at(first);
        let urls = after.iter().chain(before).map(Node::url).filter(|url| !url.is_empty());
        urls.collect::<Vec<_>>().join(",")
    }

    /// An admin client that fails over among the nodes there are now.
    pub fn client(&self) -> Result<Client> {
        self.connect(&self.urls(0))
    }

    /// An admin client of one node alone.
    pub fn client_of(&self, index: usize) -> Result<Client> {
        self.connect(self.nodes[index].url())
    }

    /// Creates the space `TENANT/SPACE`, and its tenant if need be.
    pub async fn create_space(&self, name: &str, options: &api::SpaceOptions) -> Result<Space> {
        let client = self.client()?;
        let space = client.space(name)?;
        let tenant = name.split('/').next().unwrap_or_default();
        client.put_tenant(tenant, &api::Quotas::default()).await?;
        space.create(options).await?;
        Ok(space)
    }

    /// Adds nodes until `count` run, and waits until the cluster has settled.
    pub async fn grow_to(&mut self, count: usize) -> Result<api::Cluster> {
        while self.running().len() < count {
            self.add_node(&[]).await?;
        }
        self.await_settled(count).await
    }

    /// Starts a node with settings of its own, waits until it is ready, and gives its index.
    /// The first founds the cluster, and the others join it.
    pub async fn add_node(&mut self, settings: &[(&str, &str)]) -> Result<usize> {
        let index = self.define_node(settings);
        self.restart(index).await?;
        Ok(index)
    }

    /// Lists a new node without starting it, and gives its index.
    pub fn define_node(&mut self, settings: &[(&str, &str)]) -> usize {
        let mut folders = (1..).map(|number| self.root.join(format!("node-{number}")));
        let data = folders.find(|folder| self.nodes.iter().all(|node| node.data() != folder));
        let settings = settings.iter().map(|&(name, value)| (name.into(), value.into())).collect();
        self.nodes.push(Node::new(data.expect("there are more numbers than nodes"), settings));
        self.nodes.len() - 1
    }

    /// Starts a node on its folder, killing it first if it runs, and waits until it is ready.
    pub async fn restart(&mut self, index: usize) -> Result<()> {
        self.spawn(index).await?;
        self.await_ready(index).await
    }

    /// Starts every node that does not run. None is awaited before all run, as it needs a quorum.
    pub async fn restart_all(&mut self) -> Result<()> {
        for index in 0..self.nodes.len() {
            if !self.nodes[index].is_running() {
                self.spawn(index).await?;
            }
        }
        for index in 0..self.nodes.len() {
            self.await_ready(index).await?;
        }
        Ok(())
    }

    /// Starts a node on its folder, and waits only until it listens.
    pub async fn spawn(&mut self, index: usize) -> Result<()> {
        let mut command = Command::new(&self.binary);
        if !self.cores.is_empty() {
            let cores: Vec<_> = self.cores.iter().map(usize::to_string).collect();
            command = Command::new("taskset");
            command.args(["-c", &cores.join(",")]).arg(&self.binary);
        }
        for name in NOT_INHERITED {
            command.env_remove(format!("ATOLL_{name}"));
        }
        command.env("ATOLL_ADMIN_TOKEN", &self.admin_token);
        command.env("ATOLL_CLUSTER_KEY", &self.cluster_key);

        let mut settings = self.settings.clone();
        let others = self.running().into_iter().filter(|&other| other != index);
        let peers: Vec<_> = others.map(|other| self.nodes[other].peer()).collect();
        if !peers.is_empty() {
            settings.insert("join".into(), peers.join(","));
        }
        settings.extend(self.nodes[index].settings.clone());
        if let Some(count) = self.shard_counts.iter().cycle().nth(index + self.nodes[index].starts)
        {
            settings.entry("shards".into()).or_insert(count.to_string());
        }
        command.arg("serve");
        for (name, value) in settings {
            match name.as_str() {
                "admin_token" | "cluster_key" | "otlp_headers" => {
                    command.env(format!("ATOLL_{}", name.to_uppercase()), value)
                }
                _ => command.arg(format!("--{}={value}", name.replace('_', "-"))),
            };
        }
        self.nodes[index].start(command, self.patience).await
    }

    /// Waits until a node can serve requests, and learns its id.
    pub async fn await_ready(&mut self, index: usize) -> Result<()> {
        let (probe, poll) = (self.probe(index)?, Poll::within(self.patience));
        let node = &mut self.nodes[index];
        loop {
            node.check_alive()?;
            match async { probe.ready().await.and(probe.cluster().await) }.await {
                Ok(state) => {
                    node.id = state.answered_by;
                    return Ok(());
                }
                Err(error) => {
                    let obstacle = format!("a node is not ready: {error}. {}", node.quote_log());
                    poll.again(obstacle).await?;
                }
            }
        }
    }

    /// Waits until every node that runs and is not paused says that the cluster has settled with
    /// `up` nodes up, and gives the state as the last of them sees it. It fails at once if so many
    /// have ended by themselves that fewer are left.
    pub async fn await_settled(&mut self, up: usize) -> Result<api::Cluster> {
        let poll = Poll::within(self.patience);
        loop {
            if let Some(state) = self.poll_settled(up, &poll).await? {
                return Ok(state);
            }
            if self.running().len() < up {
                self.nodes.iter_mut().try_for_each(Node::check_alive)?;
            }
        }
    }

    /// One turn of [`Cluster::await_settled`], for a caller that has work between turns. It gives
    /// `None` after a pause if the cluster has not settled, and fails once `poll` has run out.
    pub async fn poll_settled(&mut self, up: usize, poll: &Poll) -> Result<Option<api::Cluster>> {
        match self.settled(up).await {
            Ok(state) => Ok(Some(state)),
            Err(error) => {
                poll.again(format!("the cluster is not settled: {error:#}")).await.map(|()| None)
            }
        }
    }

    /// The index of the node that leads the lane of the space `TENANT/SPACE`, once one does.
    pub async fn leader_of(&self, space: &str) -> Result<usize> {
        // The port of a node that is gone may be another cluster's by now.
        let urls: Vec<_> =
            self.nodes.iter().filter(|it| it.pid().is_some()).map(Node::url).collect();
        let (client, poll) = (self.connect(&urls.join(","))?, Poll::within(self.patience));
        loop {
            let mut lanes = client.cluster().await?.lanes.into_iter();
            let lane = lanes.find(|lane| lane.spaces.iter().any(|placed| placed.name == space));
            if let Some(index) = lane.and_then(|lane| self.index_of(&lane.leader?)) {
                return Ok(index);
            }
            poll.again(format!("no node leads the lane of {space}")).await?;
        }
    }

    /// The index of the node with this id.
    pub fn index_of(&self, id: &str) -> Option<usize> {
        self.nodes.iter().position(|node| node.id() == id)
    }

    /// The indexes of the nodes that have a process.
    pub fn running(&mut self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&index| self.nodes[index].is_running()).collect()
    }

    /// Sends SIGTERM to all nodes, and SIGKILL to any that has not ended in 10 s.
    pub async fn stop(&mut self) {
        self.nodes.iter_mut().for_each(Node::terminate);
        let poll = Poll::within(STOP_TIME);
        while !self.running().is_empty() && poll.again("a node still runs").await.is_ok() {}
        self.nodes.iter_mut().for_each(Node::kill);
    }

    async fn settled(&mut self, up: usize) -> Result<api::Cluster> {
        let mut last = None;
        for index in self.running() {
            if self.nodes[index].is_paused() {
                continue;
            }
            let state = self.probe(index)?.cluster().await?;
            let is_up = |node: &&api::Node| node.state == api::NodeState::Up;
            let seen = state.nodes.iter().filter(is_up).count();
            let (id, problems) = (&state.answered_by, &state.problems);
            ensure!(state.settled && seen == up, "node {id} sees {seen} of {up} up, {problems:?}");
            last = Some(state);
        }
        last.context("no node runs")
    }

    fn probe(&self, index: usize) -> Result<Client> {
        Ok(self.client_of(index)?.without_retries().with_deadline(PROBE_TIME))
    }

    /// An admin client of some URLs, with commas.
    pub fn connect(&self, urls: &str) -> Result<Client> {
        Ok(Client::with_ca_cert(urls, &self.admin_token, self.ca_cert.as_deref())?)
    }
}

/// Reads a secret, making it first if there is none.
fn secret(path: &Path) -> Result<String> {
    if !path.exists() {
        let random = ring::rand::generate::<[u8; 16]>(&ring::rand::SystemRandom::new());
        let random = random.ok().context("the operating system gives no random bytes")?;
        let file = File::options().write(true).create_new(true).mode(0o600).open(path);
        file.and_then(|mut file| writeln!(file, "{}", hex::encode(random.expose())))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let text = fs::read_to_string(path);
    Ok(text.with_context(|| format!("cannot read {}", path.display()))?.trim().to_owned())
}
