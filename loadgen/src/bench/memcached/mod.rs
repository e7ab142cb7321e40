//! `atoll-loadgen bench memcached`: a cache space on one node and on three, beside memcached.
//!
//! Every server process is on one core and the client on the other, so three nodes show what a
//! backup and a hop cost, not what three machines can do. The servers take turns, and are
//! stopped between them. Each run starts from an empty cache, and the server's own counts must bear
//! out what the client claims.

mod capacity;
mod report;
mod servers;
mod slap;

use super::{CLIENT_CORE, SERVER_CORE, process};
use crate::stage::Stage;
use anyhow::{Context, Result};
use clap::value_parser;
use report::{Held, Rates};
use servers::{Contender, Servers};
use std::path::{Path, PathBuf};

const KEY_BYTES: usize = 64;
const VALUE_BYTES: [usize; 2] = [300, 900];
const GETS_IN_TEN: [u32; 2] = [9, 5];
/// Enough that no run evicts what it may still get.
const ROOMY_MIB: u32 = 1_024;

#[derive(Clone, Copy, serde::Serialize)]
struct Case {
    gets_in_ten: u32,
    value_bytes: usize,
}

#[derive(clap::Args)]
pub struct Memcached {
    /// The length of each run
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u32).range(1..=60))]
    seconds: u32,
    /// How often each case runs on each server
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// How many connections to open, rounded up to a multiple of three
    #[arg(long, default_value_t = 66, value_parser = value_parser!(u32).range(1..=900))]
    connections: u32,
    /// The memory of each process when items are counted, in MiB
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u32).range(8..=16_384))]
    memory: u32,
    /// The memcached to run
    #[arg(long, default_value = "memcached", value_name = "FILE")]
    memcached: PathBuf,
    /// Print every run as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    stage: Stage,
}

impl Memcached {
    pub async fn run(self) -> Result<()> {
        process::pin_self(CLIENT_CORE)?;
        self.stage.run(async |folder| self.compare(folder).await).await
    }

    async fn compare(&self, folder: &Path) -> Result<()> {
        let rates = self.rates(folder).await?;
        let mut held = Vec::new();
        for value_bytes in VALUE_BYTES {
            let mut fills = Vec::new();
            for contender in Contender::ALL {
                let folder = folder.join(format!("fill-{value_bytes}"));
                let servers = self.start(contender, &folder, self.memory).await?;
                let fill = capacity::measure(&servers, self.memory, value_bytes).await;
                fills.push(fill.with_context(|| format!("cannot fill {}", contender.name()))?);
            }
            held.push(Held { value_bytes, memory_mib: self.memory, fills });
        }
        match self.json {
            true => say!("{}", serde_json::json!({"rates": rates, "held": held})),
            false => say!("\n{}", report::render(&rates, &held)),
        }
        Ok(())
    }

    async fn rates(&self, folder: &Path) -> Result<Vec<Rates>> {
        let mut all = Vec::new();
        for contender in Contender::ALL {
            all.push(self.start(contender, folder, ROOMY_MIB).await?);
        }
        let connections = self.connections.next_multiple_of(3);
        self.note(&format!(
            "Atoll and memcached {} on core {SERVER_CORE}, memcaslap on core {CLIENT_CORE}\n\
             keys of {KEY_BYTES} B, {connections} connections, {} rounds of {} s{}\n",
            all[0].stats().await?[0]["version"],
            self.rounds,
            self.seconds,
            if cfg!(debug_assertions) {
                "\nThis is a debug build: its figures say little"
            } else {
                ""
            },
        ));
        let cases = GETS_IN_TEN
            .map(|gets_in_ten| VALUE_BYTES.map(|value_bytes| Case { gets_in_ten, value_bytes }));
        let mut results: Vec<_> = cases.as_flattened().iter().copied().map(Rates::new).collect();
        let run = async |servers: &Servers, case, seconds| {
            let load = slap::Load { case, seconds, connections };
            let name = servers.contender.name();
            process::resume(&servers.pids).await?;
            // A node has to renew its lease first.
            servers.settled_time().await?;
            let run = load.run(servers, folder).await;
            process::pause(&servers.pids)?;
            run.with_context(|| format!("a run on {name} failed"))
        };
        for servers in &all {
            run(servers, results[0].case, 1).await?;
        }
        for round in 1..=self.rounds {
            for result in &mut results {
                // Going first may help or harm, so the servers take turns at it.
                for index in (0..all.len()).map(|turn| (turn + round as usize) % all.len()) {
                    result.runs[index].push(run(&all[index], result.case, self.seconds).await?);
                }
                self.note(&format!("round {round}  {}", result.latest()));
            }
        }
        Ok(results)
    }

    async fn start(&self, contender: Contender, folder: &Path, memory_mib: u32) -> Result<Servers> {
        let folder = folder.join(contender.name().replace(' ', "-"));
        match contender {
            Contender::Memcached => Servers::memcached(&self.memcached, &folder, memory_mib).await,
            Contender::Atoll(nodes) => {
                Servers::atoll(&self.stage, &folder, nodes, memory_mib).await
            }
        }
    }

    fn note(&self, text: &str) {
        if !self.json {
            say!("{text}");
        }
    }
}
