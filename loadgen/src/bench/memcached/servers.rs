//! The processes of one contender, and text connections to them.

use crate::bench::{SERVER_CORE, process};
use crate::stage::Stage;
use anyhow::{Context, Result, bail, ensure};
use atoll_client::api;
use atoll_testkit::{Cluster, Poll};
use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::Child;

const SPACE: &str = "bench/cache";
const START_TIME: Duration = Duration::from_secs(20);

#[derive(Clone, Copy)]
pub enum Contender {
    Memcached,
    /// With this many nodes.
    Atoll(usize),
}

impl Contender {
    /// The peer comes first.
    pub const ALL: [Self; 3] = [Self::Memcached, Self::Atoll(1), Self::Atoll(3)];

    pub fn name(self) -> String {
        match self {
            Self::Memcached => "memcached".into(),
            Self::Atoll(1) => "Atoll".into(),
            Self::Atoll(nodes) => format!("Atoll x{nodes}"),
        }
    }
}

/// Dropping it kills the processes.
pub struct Servers {
    pub contender: Contender,
    pub addresses: Vec<String>,
    pub pids: Vec<u32>,
    /// Dropping either stops its processes.
    _memcached: Option<Child>,
    _cluster: Option<Cluster>,
}

pub type Stats = HashMap<String, String>;

impl Servers {
    /// One worker thread, as it has one core.
    pub async fn memcached(program: &Path, folder: &Path, memory_mib: u32) -> Result<Self> {
        fs::create_dir_all(folder)?;
        let (ports, log) = (folder.join("ports"), folder.join("memcached.log"));
        let mut command = process::peer(program, &log, true)?;
        command
            .args("-u root -l 127.0.0.1 -p -1 -U 0 -t 1 -m".split(' '))
            .arg(memory_mib.to_string());
        command.env("MEMCACHED_PORT_FILENAME", &ports);
        let mut child = command.spawn().context("cannot run setpriv; install util-linux")?;
        let poll = Poll::within(START_TIME);
        while !ports.exists() {
            if child.try_wait()?.is_some() {
                let log = fs::read_to_string(&log)?;
                bail!("memcached did not start; install it, or give --memcached:\n{log}");
            }
            poll.again("memcached does not listen").await?;
        }
        let ports = fs::read_to_string(ports)?;
        let port = ports.split_whitespace().last().context("memcached gave no port")?;
        Ok(Self {
            contender: Contender::Memcached,
            addresses: vec![format!("127.0.0.1:{port}")],
            pids: child.id().into_iter().collect(),
            _memcached: Some(child),
            _cluster: None,
        })
    }

    pub async fn atoll(
        stage: &Stage,
        folder: &Path,
        nodes: usize,
        memory_mib: u32,
    ) -> Result<Self> {
        let memory = format!("{memory_mib}MiB");
        let settings =
            [("memcache_listen", "127.0.0.1:0"), ("memcache_space", SPACE), ("memory", &memory)];
        let mut cluster = stage.cluster(folder, &settings)?;
        cluster.cores = vec![SERVER_CORE];
        cluster.grow_to(nodes).await?;
        let options = api::SpaceOptions { kind: Some(api::SpaceKind::Cache), ..Default::default() };
        cluster.create_space(SPACE, &options).await?;
        cluster.await_settled(nodes).await?;
        Ok(Self {
            contender: Contender::Atoll(nodes),
            addresses: cluster.nodes.iter().map(|node| node.memcache().to_owned()).collect(),
            pids: cluster.nodes.iter().filter_map(|node| node.pid()).collect(),
            _memcached: None,
            _cluster: Some(cluster),
        })
    }

    /// Drops every item, and sets the counters to 0.
    pub async fn reset(&self) -> Result<()> {
        for address in &self.addresses {
            let mut link = Connection::open(address).await?;
            link.send(b"flush_all\r\nstats reset\r\n").await?;
            link.expect("OK").await?;
            link.expect("RESET").await?;
        }
        Ok(())
    }

    /// Those of each process.
    pub async fn stats(&self) -> Result<Vec<Stats>> {
        let mut all = Vec::new();
        for address in &self.addresses {
            let (mut link, mut stats) = (Connection::open(address).await?, Stats::new());
            link.send(b"stats\r\n").await?;
            loop {
                let line = link.line().await?;
                match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
                    ["STAT", name, value] => _ = stats.insert(name.into(), value.into()),
                    ["END"] => break,
                    _ => bail!("stats gave {line:?}"),
                }
            }
            all.push(stats);
        }
        Ok(all)
    }

    /// The processor time of all the processes, once they have done what they put off.
    pub async fn settled_time(&self) -> Result<Duration> {
        process::await_idle(&self.pids).await
    }

    pub fn resident_bytes(&self) -> Result<u64> {
        self.pids.iter().copied().map(process::resident_bytes).sum()
    }
}

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub async fn open(address: &str) -> Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.0.write_all(bytes).await?)
    }

    pub async fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        ensure!(self.0.read_line(&mut line).await? > 0, "the server closed the connection");
        Ok(line.trim_end().into())
    }

    pub async fn expect(&mut self, wanted: &str) -> Result<()> {
        let line = self.line().await?;
        ensure!(line == wanted, "the server said {line:?} in place of {wanted}");
        Ok(())
    }

    /// A value of this length, after the line that announced it.
    pub async fn value(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut value = vec![0; length];
        self.0.read_exact(&mut value).await?;
        self.expect("").await.map(|()| value)
    }
}
