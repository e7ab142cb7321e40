//! `bench cores`: what a second core adds to a node's rate of durable transfers.
//!
//! On a machine with two cores, the client takes its time from the node that has both. So its
//! requests are encoded beforehand, and it does no more with a reply than count the successes.

use super::atoll::{self, Bank, Tenant};
use super::duel::{Contestant, Duel};
use super::{CLIENT_CORE, SERVER_CORE, process};
use crate::bank::{self, Transfer};
use crate::load::http::{self, Calls};
use crate::load::{Plan, Summary, Tally, Workload};
use crate::stage::{Other, Stage};
use anyhow::{Result, ensure};
use atoll_client::api::SpaceOptions;
use atoll_testkit::Cluster;
use clap::value_parser;
use parking_lot::Mutex;
use rand::{SeedableRng, rngs::SmallRng};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

const DEPTH: u32 = 128;
/// A node gets this many different batches over and over. Together they reach nearly every account.
const BATCHES: usize = 2_048;
const ONE_CORE: &[usize] = &[SERVER_CORE];
const TWO_CORES: &[usize] = &[SERVER_CORE, CLIENT_CORE];
const SPARE_CORE: usize = 2;
/// On a slow machine batches are to wait, and not to be refused.
const SETTINGS: [(&str, &str); 1] = [("queue_time", "60s")];
const PROFILE_TIME: Duration = Duration::from_secs(10);

struct Case {
    name: &'static str,
    spaces: u32,
    /// The least ratio of the rate on two cores to that on one.
    target: f64,
}

const CASES: [Case; 2] = [
    Case { name: "one space", spaces: 1, target: 1.35 },
    Case { name: "eight spaces", spaces: 8, target: 1.75 },
];

#[derive(clap::Args)]
pub struct Cores {
    /// How many accounts there are in all spaces together
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u32).range(16..=1_000_000))]
    accounts: u32,
    /// Also record each case on two cores with perf, as DIR/spaces-N.perf, for scripts/lock-share
    #[arg(long, value_name = "DIR")]
    profile: Option<PathBuf>,
    #[command(flatten)]
    other: Other,
    #[command(flatten)]
    duel: Duel,
    #[command(flatten)]
    stage: Stage,
}

impl Cores {
    pub async fn run(self) -> Result<()> {
        let has_spare_core = std::thread::available_parallelism()?.get() > SPARE_CORE;
        process::pin_self(if has_spare_core { SPARE_CORE } else { CLIENT_CORE })?;
        for case in CASES.iter().filter(|case| self.duel.wants(case.name)) {
            self.stage.run(async |folder| self.measure(case, folder).await).await?;
        }
        Ok(())
    }

    async fn measure(&self, case: &Case, folder: &Path) -> Result<()> {
        let other = self.other.stage(&self.stage)?;
        let mut sides = vec![("one core", &self.stage, ONE_CORE)];
        sides.push(("two cores", &self.stage, TWO_CORES));
        if let Some(other) = &other {
            sides.push(("other, one core", other, ONE_CORE));
            sides.push(("other, two cores", other, TWO_CORES));
        }
        let mut nodes = Vec::new();
        for (name, stage, cores) in sides {
            let mut cluster = stage.cluster(&folder.join(nodes.len().to_string()), &SETTINGS)?;
            cluster.cores = cores.to_vec();
            cluster.grow_to(1).await?;
            nodes.push(self.open_banks(name, cluster, case.spaces).await?);
        }

        let turns = self.duel.alternate((), DEPTH, &nodes, &nodes[..0]).await?;
        let (name, one, two) = (case.name, &turns[0], &turns[1]);
        self.duel.report(&format!("{name}, two cores"), Some(case.target), two, one, [one, two]);
        if let [_, _, old_one, old_two] = &turns[..] {
            let label = format!("{name}, the other binary on two cores");
            self.duel.report(&label, None, old_two, old_one, [old_one, old_two]);
            self.duel.report(&format!("{name}, one core"), Some(1.0), one, old_one, []);
        }
        if let Some(folder) = &self.profile {
            std::fs::create_dir_all(folder)?;
            self.profile(&nodes[1], &folder.join(format!("spaces-{}.perf", case.spaces))).await?;
        }
        Ok(())
    }

    async fn open_banks(&self, name: &'static str, cluster: Cluster, spaces: u32) -> Result<Node> {
        let (mut banks, mut random) = (Vec::new(), SmallRng::seed_from_u64(1));
        for number in 0..spaces {
            let (space, wasm) = (format!("s{number}"), self.stage.guest(bank::MODULE)?);
            let tenant =
                Tenant::with_space(&cluster, "bank", &space, SpaceOptions::default()).await?;
            let bank = Bank::with_guest(&cluster, tenant, wasm, self.accounts / spaces).await?;
            banks.push(Arc::new(EncodedBank::new(bank, BATCHES / spaces as usize, &mut random)?));
        }
        Ok(Node { name, cluster, banks })
    }

    /// It has a turn of its own, as perf slows the node.
    async fn profile(&self, node: &Node, file: &Path) -> Result<()> {
        process::resume(&node.pids()).await?;
        let load = node.load((), Plan::closed(PROFILE_TIME, DEPTH), self.duel.connections, 0);
        let (summary, ()) =
            tokio::try_join!(load, process::profile(node.pids()[0], PROFILE_TIME, file))?;
        ensure!(summary.failed == 0, "requests failed under perf:\n{summary}");
        node.verify().await
    }
}

/// A node with a bank in each of its spaces.
struct Node {
    name: &'static str,
    cluster: Cluster,
    banks: Vec<Arc<EncodedBank>>,
}

impl Contestant for Node {
    type Work = ();

    fn name(&self) -> &str {
        self.name
    }

    fn pids(&self) -> Vec<u32> {
        atoll::pids(&self.cluster)
    }

    async fn load(&self, (): (), plan: Plan, connections: u32, _seed: u32) -> Result<Summary> {
        let banks = self.banks.iter().cycle().take(connections as usize);
        let connection = |bank: &Arc<EncodedBank>| {
            (bank.address.clone(), Sender { bank: bank.clone(), in_flight: 0 })
        };
        plan.run(banks.map(connection).collect()).await
    }

    async fn verify(&self) -> Result<()> {
        for EncodedBank { bank, batches, .. } in self.banks.iter().map(Arc::as_ref) {
            for Batch { transfers, acknowledged, .. } in batches {
                let times = acknowledged.swap(0, Relaxed);
                for &transfer in transfers {
                    bank.ledger.record(Transfer { amount: transfer.amount * times, ..transfer });
                }
            }
            bank.verify().await?;
        }
        Ok(())
    }
}

/// One space's bank, and the batches that its connections send in rotation.
struct EncodedBank {
    bank: Bank,
    address: String,
    batches: Vec<Batch>,
    sent: AtomicUsize,
}

struct Batch {
    request: Vec<u8>,
    transfers: Vec<Transfer>,
    /// How often it has succeeded since it was last entered in the ledger.
    acknowledged: AtomicU32,
}

impl EncodedBank {
    fn new(bank: Bank, batches: usize, random: &mut SmallRng) -> Result<Self> {
        let requests = bank.tenant.requests(0)?;
        let address = requests.address.clone();
        let mut calls = Calls::new(requests, &bank.tenant.space, bank::MODULE, "transfer", DEPTH)?;
        let encode = |_| {
            let draw = |_| Transfer::draw(random, bank.ledger.accounts(), 9);
            let (transfers, mut request) = (Vec::from_iter((0..DEPTH).map(draw)), Vec::new());
            let mut rest = transfers.iter();
            calls.write(&mut request, |body| rest.next().expect("one a call").write_json(body));
            Batch { request, transfers, acknowledged: AtomicU32::new(0) }
        };
        let batches = (0..batches).map(encode).collect();
        Ok(Self { bank, address, batches, sent: AtomicUsize::new(0) })
    }
}

struct Sender {
    bank: Arc<EncodedBank>,
    /// The index of the batch whose reply is due.
    in_flight: usize,
}

impl Workload for Sender {
    fn request(&mut self, out: &mut Vec<u8>) {
        let EncodedBank { batches, sent, .. } = &*self.bank;
        self.in_flight = sent.fetch_add(1, Relaxed) % batches.len();
        out.extend_from_slice(&batches[self.in_flight].request);
    }

    fn reply(&mut self, input: &[u8], tally: &Mutex<Tally>) -> Result<bool> {
        let Some((_, body)) = http::parse(input)? else { return Ok(false) };
        let successes = memchr::memmem::find_iter(&body, br#""status":200"#).count();
        ensure!(successes == DEPTH as usize, "a batch gave {}", String::from_utf8_lossy(&body));
        self.bank.batches[self.in_flight].acknowledged.fetch_add(1, Relaxed);
        tally.lock().succeeded += u64::from(DEPTH);
        Ok(true)
    }
}
