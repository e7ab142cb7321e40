//! Redis's side of the benchmark: a Lua transfer, logged and fsynced before each reply.

use super::{Server, Stream, cpu, resp};
use crate::bank::Ledger;
use crate::load::{Tally, Workload};
use anyhow::{Context, Result, bail};
use atoll_client::local::Poll;
use parking_lot::Mutex;
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Child;

const START_TIME: Duration = Duration::from_secs(20);
const COMMANDS_PER_PIPELINE: usize = 1000;

/// Snapshots and rewrites of the log are off: they would take Redis's core, and the log alone
/// makes it durable. Atoll's checkpoints stay on.
const SETTINGS: [[&str; 2]; 5] = [
    ["--bind", "127.0.0.1"],
    ["--appendonly", "yes"],
    ["--appendfsync", "always"],
    ["--save", ""],
    ["--auto-aof-rewrite-percentage", "0"],
];

pub struct Redis {
    pub version: String,
    child: Child,
    address: String,
    script: String,
    ledger: Arc<Ledger>,
}

impl Redis {
    pub async fn start(program: &Path, folder: &Path, ledger: Ledger) -> Result<Self> {
        // Redis cannot pick a port itself.
        let address = TcpListener::bind("127.0.0.1:0").await?.local_addr()?;
        fs::create_dir_all(folder)?;
        let log_path = folder.join("redis.log");
        let mut command = cpu::on_server_core(program, &log_path)?;
        command.args(["--port", &address.port().to_string(), "--dir"]).arg(folder);
        command.args(SETTINGS.as_flattened());
        let mut child = command.spawn().context("cannot run setpriv; install util-linux")?;

        let poll = Poll::within(START_TIME);
        let script = loop {
            if child.try_wait()?.is_some() {
                let log = fs::read_to_string(&log_path)?;
                bail!("Redis did not start; install redis-server, or give --redis:\n{log}");
            }
            let load = async {
                let command = ["SCRIPT", "LOAD", include_str!("transfer.lua")];
                resp::ask(&mut TcpStream::connect(address).await?, &command).await
            };
            match load.await {
                Ok(script) => break script,
                Err(error) => poll.again(format!("Redis does not answer: {error}")).await?,
            }
        };
        let info = resp::ask(&mut TcpStream::connect(address).await?, &["INFO", "server"]).await?;
        let version = info.lines().find_map(|line| line.strip_prefix("redis_version:"));
        let version = version.unwrap_or("of unknown version").to_owned();
        let (address, opening) = (address.to_string(), ledger.opening.to_string());
        let redis = Self { version, child, address, script, ledger: Arc::new(ledger) };
        redis.each_account("SET", &[&opening]).await?;
        Ok(redis)
    }

    async fn each_account(&self, verb: &str, rest: &[&str]) -> Result<Vec<String>> {
        let mut stream = TcpStream::connect(&self.address).await?;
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

impl Server for Redis {
    const NAME: &str = "Redis";

    fn pid(&self) -> u32 {
        self.child.id().expect("Redis is not reaped once it has answered")
    }

    fn ledger(&self) -> &Arc<Ledger> {
        &self.ledger
    }

    fn connection(&self, stream: Stream) -> Result<(String, impl Workload)> {
        Ok((self.address.clone(), Transfers { script: self.script.clone(), stream }))
    }

    async fn verify(&self) -> Result<()> {
        let balances = self.each_account("GET", &[]).await?;
        let balances = balances.iter().map(|balance| balance.parse());
        self.ledger.check(&balances.collect::<Result<Vec<_>, _>>()?)
    }
}

struct Transfers {
    script: String,
    stream: Stream,
}

impl Workload for Transfers {
    fn request(&mut self, out: &mut Vec<u8>) {
        let [mut from, mut to, mut amount] = [itoa::Buffer::new(); 3];
        for transfer in self.stream.next_round() {
            let (from, to) = (from.format(transfer.from), to.format(transfer.to));
            let amount = amount.format(transfer.amount);
            resp::write(out, &["EVALSHA", &self.script, "2", from, to, amount]);
        }
    }

    fn reply(&mut self, input: &[u8], tally: &Mutex<Tally>) -> Result<bool> {
        if resp::replies(input).count() < self.stream.depth as usize {
            return Ok(false);
        }
        let mut tally = tally.lock();
        for (index, reply) in resp::replies(input).enumerate() {
            match reply {
                Ok(_) => {
                    tally.succeeded += 1;
                    self.stream.acknowledge(index);
                }
                Err(message) => tally.fail("redis", &String::from_utf8_lossy(message), 1),
            }
        }
        Ok(true)
    }
}
