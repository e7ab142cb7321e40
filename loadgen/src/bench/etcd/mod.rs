//! etcd's side of a benchmark: three nodes, and a transfer as a read and a compare-and-swap.

mod grpc;

use super::duel::Side;
use super::process;
use super::stream::{self, Stream, Work};
use crate::bank::{Ledger, Transfer};
use crate::load::{Plan, Summary, Tally};
use anyhow::{Context, Result, bail, ensure};
use atoll_client::local::Poll;
use futures_util::future::try_join_all;
use grpc::{Channel, Found, Operation, Txn};
use parking_lot::Mutex;
use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::process::Child;
use tokio::time::Instant;

const NODES: usize = 3;
const START_TIME: Duration = Duration::from_secs(30);
/// The most that etcd takes by default.
const OPERATIONS_PER_TXN: usize = 128;

pub struct Etcd {
    children: Vec<Child>,
    addresses: Vec<SocketAddr>,
    ledger: Arc<Ledger>,
}

impl Etcd {
    pub async fn start(program: &Path, folder: &Path, accounts: u32) -> Result<Self> {
        fs::create_dir_all(folder)?;
        let mut addresses = process::free_addresses(2 * NODES)?;
        let peers = addresses.split_off(NODES);
        let members = peers.iter().enumerate().map(|(name, peer)| format!("{name}=http://{peer}"));
        let members = members.collect::<Vec<_>>().join(",");
        let log = |name: usize| folder.join(format!("{name}.log"));
        let mut children = Vec::new();
        for (name, (client, peer)) in addresses.iter().zip(peers).enumerate() {
            let mut command = process::peer(program, &log(name), false)?;
            command.args(["--name", &name.to_string(), "--initial-cluster", &members]);
            command.arg("--data-dir").arg(folder.join(name.to_string()));
            // Otherwise each request that waits over 100 ms costs it a line.
            command.args(["--logger", "zap", "--log-level", "error"]);
            for (flag, address) in [
                ("listen-client", client),
                ("advertise-client", client),
                ("listen-peer", &peer),
                ("initial-advertise-peer", &peer),
            ] {
                command.arg(format!("--{flag}-urls=http://{address}"));
            }
            children.push(command.spawn().context("cannot run setpriv; install util-linux")?);
        }
        let mut etcd = Self { children, addresses, ledger: stream::ledger(accounts) };
        let (poll, opening) = (Poll::within(START_TIME), etcd.ledger.opening);
        while let Err(error) = etcd.each_account(|it| Operation::put(it, opening)).await {
            if etcd.children[0].try_wait()?.is_some() {
                let log = fs::read_to_string(log(0))?;
                bail!("etcd did not start; install it, or give --etcd:\n{log}");
            }
            poll.again(format!("etcd does not answer: {error}")).await?;
        }
        Ok(etcd)
    }

    async fn each_account(&self, operation: impl Fn(u32) -> Operation) -> Result<Vec<Found>> {
        let (mut channel, mut found) = (Channel::open(self.addresses[0]).await?, Vec::new());
        for accounts in Vec::from_iter(0..self.ledger.accounts()).chunks(OPERATIONS_PER_TXN) {
            let success = accounts.iter().copied().map(&operation).collect();
            found.extend(channel.txn(Txn { compare: Vec::new(), success }).await?.found());
        }
        Ok(found)
    }
}

impl Side for Etcd {
    type Work = Work;

    fn name(&self) -> &'static str {
        "etcd"
    }

    fn pids(&self) -> Vec<u32> {
        self.children.iter().filter_map(Child::id).collect()
    }

    /// Each of a connection's `depth` streams goes on by itself, and waits for no other.
    async fn load(&self, work: Work, plan: Plan, connections: u32, seed: u32) -> Result<Summary> {
        let nodes = self.addresses.iter().cycle().take(connections as usize);
        let channels = try_join_all(nodes.copied().map(Channel::open)).await?;
        let (tally, start) = (&Mutex::new(Tally::default()), Instant::now());
        let count = connections * plan.depth;
        let teller = async |(index, mut stream): (u32, Stream)| {
            let mut channel = channels[index as usize % channels.len()].clone();
            let mut pace = Plan { depth: 1, ..plan }.pace(start, index, count);
            while let Some(since) = pace.next().await {
                transfer(&mut channel, stream.next_transfers()[0]).await?;
                stream.acknowledge(0);
                let mut tally = tally.lock();
                tally.succeeded += 1;
                tally.time(since.elapsed(), 1);
            }
            pace.abandon(1, &mut tally.lock());
            anyhow::Ok(())
        };
        let streams = (0..).zip(Stream::all(&self.ledger, (work, 1), count, seed));
        try_join_all(streams.map(teller)).await?;
        Ok(tally.lock().summary(start.elapsed()))
    }

    async fn verify(&self) -> Result<()> {
        let found = self.each_account(Operation::get).await?;
        self.ledger.check(&found.iter().map(|it| it.value.parse()).collect::<Result<Vec<_>, _>>()?)
    }
}

async fn transfer(channel: &mut Channel, Transfer { from, to, amount }: Transfer) -> Result<()> {
    loop {
        let success = vec![Operation::get(from), Operation::get(to)];
        let found = channel.txn(Txn { compare: Vec::new(), success }).await?.found();
        let [debited, credited] = &found[..] else { bail!("etcd has no {from} or no {to}") };
        let (funds, amount) = (debited.value.parse::<i64>()?, i64::from(amount));
        ensure!(funds >= amount, "insufficient funds in {}", debited.key);
        let success = vec![
            Operation::put(from, funds - amount),
            Operation::put(to, credited.value.parse::<i64>()? + amount),
        ];
        let compare = vec![debited.unchanged(), credited.unchanged()];
        if channel.txn(Txn { compare, success }).await?.succeeded {
            return Ok(());
        }
    }
}
