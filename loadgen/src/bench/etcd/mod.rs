//! etcd's side of a benchmark: three nodes, and transfers in batches, as Atoll gets them.
//!
//! A batch is two requests: one reads all its accounts, and one has a compare-and-swap for each
//! transfer, nested in a single transaction. So it is one Raft entry, and a conflict fails only the
//! transfer that has it, which goes with the next batch.

mod grpc;

use super::duel::Contestant;
use super::process;
use super::stream::{self, Stream, Work};
use crate::bank::{Ledger, Transfer};
use crate::load::{Plan, Summary, Tally};
use anyhow::{Context, Result, bail, ensure};
use atoll_testkit::Poll;
use futures_util::future::try_join_all;
use grpc::{Channel, Found, Operation, Txn};
use parking_lot::Mutex;
use std::collections::VecDeque;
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
    /// With its version.
    name: String,
    children: Vec<Child>,
    addresses: Vec<SocketAddr>,
    ledger: Arc<Ledger>,
}

impl Etcd {
    pub async fn start(program: &Path, folder: &Path, accounts: u32) -> Result<Self> {
        let said = std::process::Command::new(program).arg("--version").output();
        let said = said.context("cannot run etcd; install it, or give --etcd")?.stdout;
        let said = String::from_utf8_lossy(&said);
        let name = said.lines().next().unwrap_or("etcd").replace(" Version:", "");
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
        let mut etcd = Self { name, children, addresses, ledger: stream::ledger(accounts) };
        let (poll, opening) = (Poll::within(START_TIME), etcd.ledger.opening);
        while let Err(error) = etcd.each_account(|it| Operation::put(it, opening)).await {
            if etcd.children[0].try_wait()?.is_some() {
                let log = fs::read_to_string(log(0))?;
                bail!("etcd did not start; install it, or give --etcd:\n{log}");
            }
            poll.again(format!("etcd does not answer: {error}")).await?;
        }
        // Local reads need every node to have the accounts, which a quorum read there waits for.
        for &address in &etcd.addresses {
            let read = Txn { compare: Vec::new(), success: vec![Operation::get(0)] };
            Channel::open(address).await?.txn(read).await?;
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

impl Contestant for Etcd {
    type Work = Work;

    fn name(&self) -> &str {
        &self.name
    }

    fn pids(&self) -> Vec<u32> {
        self.children.iter().filter_map(Child::id).collect()
    }

    async fn load(&self, work: Work, plan: Plan, connections: u32, seed: u32) -> Result<Summary> {
        let nodes = self.addresses.iter().cycle().take(connections as usize);
        let channels = try_join_all(nodes.copied().map(Channel::open)).await?;
        let (tally, start) = (&Mutex::new(Tally::default()), Instant::now());
        let teller = async |((index, mut stream), channel): ((u32, Stream), Channel)| {
            let mut teller =
                EtcdClient { channel, waiting: VecDeque::new(), ledger: &self.ledger, tally };
            let (mut pace, depth) = (plan.pace(start, index, connections), plan.depth as usize);
            // At a fixed rate no transfer is to wait for the next batch to be due.
            let least = if plan.rate.is_some() { 1 } else { depth };
            while let Some(since) = pace.next().await {
                teller.waiting.extend(stream.next_transfers().iter().map(|&it| (it, since)));
                teller.work_off(least, depth).await?;
            }
            teller.work_off(1, depth).await?;
            pace.abandon(plan.depth.into(), &mut tally.lock());
            anyhow::Ok(())
        };
        let streams = (0..).zip(Stream::all(&self.ledger, work, plan.depth, connections, seed));
        try_join_all(streams.zip(channels).map(teller)).await?;
        Ok(tally.lock().summary(start.elapsed()))
    }

    async fn verify(&self) -> Result<()> {
        let found = self.each_account(Operation::get).await?;
        self.ledger.check(&found.iter().map(|it| it.value.parse()).collect::<Result<Vec<_>, _>>()?)
    }
}

/// One connection.
struct EtcdClient<'a> {
    channel: Channel,
    /// Under two batches' worth, each with the time from which its latency counts.
    waiting: VecDeque<(Transfer, Instant)>,
    ledger: &'a Ledger,
    tally: &'a Mutex<Tally>,
}

impl EtcdClient<'_> {
    /// Sends batches of up to `depth` for as long as `least` transfers wait.
    async fn work_off(&mut self, least: usize, depth: usize) -> Result<()> {
        while self.waiting.len() >= least {
            // etcd refuses a transaction that writes a key twice.
            let (mut batch, mut accounts) = (Vec::new(), Vec::new());
            self.waiting.retain(|&(transfer, since)| {
                let pair = [transfer.from, transfer.to];
                let fits = batch.len() < depth && !pair.iter().any(|it| accounts.contains(it));
                if fits {
                    batch.push((transfer, since));
                    accounts.extend(pair);
                }
                !fits
            });
            // The comparisons catch a stale read.
            let success = accounts.iter().copied().map(Operation::get_locally).collect();
            let found = self.channel.txn(Txn { compare: Vec::new(), success }).await?.found();
            ensure!(found.len() == accounts.len(), "etcd lacks one of {accounts:?}");
            let swaps = batch.iter().zip(found.as_chunks().0).map(|(it, pair)| swap(it.0, pair));
            let success = swaps.collect::<Result<_>>()?;
            let held = self.channel.txn(Txn { compare: Vec::new(), success }).await?.nested();
            ensure!(held.len() == batch.len(), "etcd's reply does not match the batch in length");
            let mut tally = self.tally.lock();
            for ((transfer, since), has_held) in batch.into_iter().zip(held) {
                if has_held {
                    self.ledger.record(transfer);
                    tally.succeeded += 1;
                    tally.time(since.elapsed(), 1);
                } else {
                    self.waiting.push_front((transfer, since));
                }
            }
        }
        Ok(())
    }
}

/// The transfer, if neither account has changed since it was read.
fn swap(
    Transfer { from, to, amount }: Transfer,
    [debited, credited]: &[Found; 2],
) -> Result<Operation> {
    let (funds, amount) = (debited.value.parse::<i64>()?, i64::from(amount));
    ensure!(funds >= amount, "insufficient funds in {}", debited.key);
    let success = vec![
        Operation::put(from, funds - amount),
        Operation::put(to, credited.value.parse::<i64>()? + amount),
    ];
    Ok(Operation::nested(Txn { compare: vec![debited.unchanged(), credited.unchanged()], success }))
}
