//! The side of Redis or Valkey in a benchmark: the bank as Lua scripts, or its sums by `MGET`.

use super::duel::Contestant;
use super::stream::{self, Stream, Work};
use super::{process, resp};
use crate::bank::{Ledger, Transfer};
use crate::load::{Plan, Summary, Tally, Workload};
use anyhow::{Context, Result, bail};
use atoll_testkit::Poll;
use parking_lot::Mutex;
use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpStream;
use tokio::process::Child;

pub const TRANSFER: &str = include_str!("transfer.lua");
const START_TIME: Duration = Duration::from_secs(20);
const COMMANDS_PER_PIPELINE: usize = 1000;

/// Snapshots and rewrites of the log are off: they would take Redis's core, and the log alone
/// makes it durable. Atoll's checkpoints stay on.
const SETTINGS: [[&str; 2]; 4] = [
    ["--bind", "127.0.0.1"],
    ["--appendfsync", "always"],
    ["--save", ""],
    ["--auto-aof-rewrite-percentage", "0"],
];

pub struct Redis {
    /// With its version.
    pub name: String,
    child: Child,
    pub address: SocketAddr,
    pub ledger: Arc<Ledger>,
}

impl Redis {
    /// With a log, it syncs that before each reply.
    pub async fn start(
        program: &Path,
        folder: &Path,
        has_log: bool,
        accounts: u32,
    ) -> Result<Self> {
        let address = process::free_addresses(1)?[0];
        fs::create_dir_all(folder)?;
        let log_path = folder.join("redis.log");
        let mut command = process::peer(program, &log_path, true)?;
        command.args(["--port", &address.port().to_string(), "--dir"]).arg(folder);
        command.args(["--appendonly", if has_log { "yes" } else { "no" }]);
        command.args(SETTINGS.as_flattened());
        let mut child = command.spawn().context("cannot run setpriv; install util-linux")?;

        let poll = Poll::within(START_TIME);
        let info = loop {
            if child.try_wait()?.is_some() {
                let log = fs::read_to_string(&log_path)?;
                bail!(
                    "{} did not start; give --redis a server that does:\n{log}",
                    program.display()
                );
            }
            match ask(address, &["INFO", "server"]).await {
                Ok(info) => break info,
                Err(error) => poll.again(format!("Redis does not answer: {error}")).await?,
            }
        };
        // Valkey also gives the version of Redis that it is compatible with.
        let name = [("Valkey", "valkey_version:"), ("Redis", "redis_version:")].iter().find_map(
            |(name, field)| {
                Some(format!("{name} {}", info.lines().find_map(|line| line.strip_prefix(field))?))
            },
        );
        let name = name.with_context(|| format!("{} gives no version", program.display()))?;
        let redis = Self { name, child, address, ledger: stream::ledger(accounts) };
        redis.each_account("SET", &[&redis.ledger.opening.to_string()]).await?;
        Ok(redis)
    }

    pub fn pids(&self) -> Vec<u32> {
        self.child.id().into_iter().collect()
    }

    pub fn by_script(&self) -> Peer<'_> {
        Peer { server: self, name: format!("{}, Lua", self.name), has_script: true }
    }

    /// For sums alone, which the client then adds up.
    pub fn by_mget(&self) -> Peer<'_> {
        Peer { server: self, name: format!("{}, MGET", self.name), has_script: false }
    }

    /// Under its own name alone, for work that is not all of one kind.
    pub fn plain(&self) -> Peer<'_> {
        Peer { name: self.name.clone(), ..self.by_script() }
    }

    /// Gives the hash by which to call it.
    pub async fn load_script(&self, lua: &str) -> Result<String> {
        ask(self.address, &["SCRIPT", "LOAD", lua]).await
    }

    async fn each_account(&self, verb: &str, rest: &[&str]) -> Result<Vec<String>> {
        let mut stream = TcpStream::connect(self.address).await?;
        let accounts: Vec<_> = (0..self.ledger.accounts()).map(|name| name.to_string()).collect();
        let mut replies = Vec::new();
        for accounts in accounts.chunks(COMMANDS_PER_PIPELINE) {
            let mut commands = Vec::new();
            for account in accounts {
                resp::write(&mut commands, &[&[verb, account], rest].concat());
            }
            replies.extend(resp::exchange(&mut stream, &commands, accounts.len()).await?);
        }
        Ok(replies)
    }
}

async fn ask(address: SocketAddr, command: &[&str]) -> Result<String> {
    resp::ask(&mut TcpStream::connect(address).await?, command).await
}

/// A server, and one way to use it.
pub struct Peer<'a> {
    server: &'a Redis,
    name: String,
    has_script: bool,
}

impl Contestant for Peer<'_> {
    type Work = Work;

    fn name(&self) -> &str {
        &self.name
    }

    fn pids(&self) -> Vec<u32> {
        self.server.pids()
    }

    async fn load(&self, work: Work, plan: Plan, connections: u32, seed: u32) -> Result<Summary> {
        let Redis { address, ledger, .. } = self.server;
        let streams = Stream::all(ledger, work, plan.depth, connections, seed);
        if !self.has_script {
            return plan.run(streams.map(|it| (address.to_string(), Adder(it))).collect()).await;
        }
        let lua = if work == Work::Sums { include_str!("sum.lua") } else { TRANSFER };
        let script = self.server.load_script(lua).await?;
        let teller =
            |stream| (address.to_string(), RedisWorkload { script: script.clone(), stream });
        plan.run(streams.map(teller).collect()).await
    }

    async fn verify(&self) -> Result<()> {
        let balances = self.server.each_account("GET", &[]).await?;
        let balances = balances.iter().map(|balance| balance.parse());
        self.server.ledger.check(&balances.collect::<Result<Vec<_>, _>>()?)
    }
}

/// Appends a call of [`TRANSFER`], whose hash is `script`.
pub fn write_transfer(out: &mut Vec<u8>, script: &str, Transfer { from, to, amount }: Transfer) {
    resp::write_start(out, &["EVALSHA", script, "2"], 3);
    for number in [from, to, amount] {
        resp::write_argument(out, itoa::Buffer::new().format(number));
    }
}

fn write_accounts(out: &mut Vec<u8>, start: &[&str], accounts: &[u32]) {
    resp::write_start(out, start, accounts.len());
    accounts.iter().for_each(|&it| resp::write_argument(out, itoa::Buffer::new().format(it)));
}

/// Gets the balances with one `MGET`, and adds them up itself.
struct Adder(Stream);

impl Workload for Adder {
    fn request(&mut self, out: &mut Vec<u8>) {
        write_accounts(out, &["MGET"], self.0.next_sum());
    }

    fn reply(&mut self, input: &[u8], tally: &Mutex<Tally>) -> Result<bool> {
        let Some(sum) = resp::sum_of_array(input)? else { return Ok(false) };
        self.0.check_sum(itoa::Buffer::new().format(sum).as_bytes())?;
        tally.lock().succeeded += 1;
        Ok(true)
    }
}

struct RedisWorkload {
    script: String,
    stream: Stream,
}

impl Workload for RedisWorkload {
    fn request(&mut self, out: &mut Vec<u8>) {
        if self.stream.work == Work::Sums {
            let (accounts, mut count) = (self.stream.next_sum(), itoa::Buffer::new());
            let start = ["EVALSHA", &self.script, count.format(accounts.len())];
            return write_accounts(out, &start, accounts);
        }
        for &transfer in self.stream.next_transfers() {
            write_transfer(out, &self.script, transfer);
        }
    }

    fn reply(&mut self, input: &[u8], tally: &Mutex<Tally>) -> Result<bool> {
        if resp::replies(input).count() < self.stream.depth as usize {
            return Ok(false);
        }
        let mut tally = tally.lock();
        for (index, reply) in resp::replies(input).enumerate() {
            match reply {
                Ok(sum) if self.stream.work == Work::Sums => self.stream.check_sum(sum)?,
                Ok(_) => self.stream.acknowledge(index),
                Err(message) => tally.fail("redis", &String::from_utf8_lossy(message), 1),
            }
            tally.succeeded += u64::from(reply.is_ok());
        }
        Ok(true)
    }
}
