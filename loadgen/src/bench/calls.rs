//! `bench transfer`, `sum`, `batches`, `nodes` and `etcd`: the bank guest beside the same bank on a
//! peer.

use super::atoll::{self, Bank};
use super::duel::{Case, Contestant, Duel};
use super::etcd::Etcd;
use super::redis::Redis;
use super::stream::Work;
use super::{CLIENT_CORE, SERVER_CORE, batches, process};
use crate::load::Plan;
use crate::stage::Stage;
use anyhow::Result;
use atoll_client::api::{SpaceKind, SpaceOptions};
use clap::value_parser;
use std::path::{Path, PathBuf};
use std::time::Duration;

const fn case(name: &'static str, work: Work, depth: u32, target: f64) -> Case<Work> {
    Case { name, work, depth, target: Some(target) }
}

const DURABLE: [Case<Work>; 4] = [
    case("durable transfers, 32 in flight", Work::Transfers, 32, 2.0),
    case("durable transfers, one in flight", Work::Transfers, 1, 1.1),
    case("two hot accounts, 32 in flight", Work::HotTransfers, 32, 2.0),
    case("two hot accounts, one in flight", Work::HotTransfers, 1, 0.8),
];
const IN_MEMORY: Case<Work> = case("memory transfers, 32 in flight", Work::Transfers, 32, 1.5);
const SUMS: Case<Work> = case("sums of 100 objects", Work::Sums, 1, 3.0);
const BESIDE_ONE_NODE: Case<Work> = case("transfers on three nodes", Work::Transfers, 32, 0.5);
const BESIDE_ETCD: Case<Work> = case("transfers on three nodes", Work::Transfers, 32, 10.0);

#[derive(clap::Args)]
struct Common {
    #[command(flatten)]
    duel: Duel,
    /// How many accounts there are
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u32).range(2..=1_000_000))]
    accounts: u32,
    #[command(flatten)]
    stage: Stage,
}

#[derive(clap::Args)]
pub struct BesideRedis {
    #[command(flatten)]
    common: Common,
    /// A Valkey or Redis server to run. May be repeated: Atoll is held against the fastest
    #[arg(long, required = true, value_name = "FILE")]
    redis: Vec<PathBuf>,
}

impl BesideRedis {
    pub async fn transfers(self) -> Result<()> {
        self.compare(SpaceKind::Durable, &DURABLE).await?;
        self.compare(SpaceKind::Memory, &[IN_MEMORY]).await
    }

    pub async fn sums(self) -> Result<()> {
        self.compare(SpaceKind::Durable, &[SUMS]).await
    }

    pub async fn batches(self) -> Result<()> {
        let Common { duel, stage, .. } = &self.common;
        let fight =
            async |bank, servers: &[Redis]| batches::compare(duel, stage, bank, servers).await;
        self.with_servers(SpaceKind::Durable, &batches::CASES, fight).await
    }

    async fn compare(&self, kind: SpaceKind, cases: &[Case<Work>]) -> Result<()> {
        let fight = async |bank: Bank, servers: &[Redis]| {
            let mut peers = Vec::from_iter(servers.iter().map(Redis::by_script));
            if cases.iter().all(|case| case.work == Work::Sums) {
                // Equal balances would let a sum of the wrong accounts pass.
                let stirring = Plan::closed(Duration::from_secs(1), 32);
                bank.load(Work::Transfers, stirring, 8, u32::MAX).await?;
                for peer in &peers {
                    peer.load(Work::Transfers, stirring, 8, u32::MAX).await?;
                }
                peers.extend(servers.iter().map(Redis::by_mget));
            }
            for &case in cases {
                self.common.duel.fight(case, &bank, &peers).await?;
            }
            Ok(())
        };
        self.with_servers(kind, cases, fight).await
    }

    /// If one of the cases is wanted, starts Atoll and its peers, with their accounts, for `fight`.
    async fn with_servers<W>(
        &self,
        kind: SpaceKind,
        cases: &[Case<W>],
        fight: impl AsyncFnOnce(Bank, &[Redis]) -> Result<()>,
    ) -> Result<()> {
        let Common { duel, accounts, stage } = &self.common;
        if !cases.iter().any(|case| duel.wants(case.name)) {
            return Ok(());
        }
        process::pin_self(CLIENT_CORE)?;
        let compare = async |folder: &Path| {
            let has_log = kind == SpaceKind::Durable;
            let mut servers = Vec::new();
            for (number, program) in self.redis.iter().enumerate() {
                let folder = folder.join(format!("redis-{number}"));
                servers.push(Redis::start(program, &folder, has_log, *accounts).await?);
            }
            let cluster = atoll::start(stage, &folder.join("atoll"), 1, &[]).await?;
            let options = SpaceOptions { kind: Some(kind), ..SpaceOptions::default() };
            let bank = Bank::open(stage, &cluster, "bank", options, *accounts).await?;
            let log = if has_log { "appendfsync always" } else { "no log" };
            duel.note(&format!("\n{accounts} accounts; the peers have {log}"));
            fight(bank, &servers).await
        };
        stage.run(compare).await
    }
}

#[derive(clap::Args)]
pub struct BesideOneNode {
    #[command(flatten)]
    common: Common,
}

impl BesideOneNode {
    /// Each side has the same two cores. The client is not pinned.
    pub async fn run(self) -> Result<()> {
        let Common { duel, accounts, stage } = &self.common;
        let compare = async |folder: &Path| {
            let open = async |name, nodes: usize| {
                let mut cluster = stage.cluster(&folder.join(nodes.to_string()), &[])?;
                cluster.cores = vec![SERVER_CORE, CLIENT_CORE];
                cluster.grow_to(nodes).await?;
                let options = SpaceOptions::default();
                let mut bank = Bank::open(stage, &cluster, "bank", options, *accounts).await?;
                bank.name = name;
                cluster.await_settled(nodes).await.map(|_| (bank, cluster))
            };
            let (one, _node) = open("Atoll on one node", 1).await?;
            let (three, _nodes) = open("Atoll on three", 3).await?;
            duel.fight(BESIDE_ONE_NODE, &three, &[one]).await
        };
        stage.run(compare).await
    }
}

#[derive(clap::Args)]
pub struct BesideEtcd {
    #[command(flatten)]
    common: Common,
    /// The etcd to run
    #[arg(long, default_value = "etcd", value_name = "FILE")]
    etcd: PathBuf,
}

impl BesideEtcd {
    /// Nothing is pinned: three nodes and their client share all cores.
    pub async fn run(self) -> Result<()> {
        let Common { duel, accounts, stage } = &self.common;
        let compare = async |folder: &Path| {
            let etcd = Etcd::start(&self.etcd, &folder.join("etcd"), *accounts).await?;
            let mut cluster = atoll::start(stage, &folder.join("atoll"), 3, &[]).await?;
            let options = SpaceOptions::default();
            let bank = Bank::open(stage, &cluster, "bank", options, *accounts).await?;
            cluster.await_settled(3).await?;
            duel.fight(BESIDE_ETCD, &bank, &[etcd]).await
        };
        stage.run(compare).await
    }
}
