//! `atoll-loadgen restart`: each of three nodes is stopped and started again, under load.
//!
//! The clients know all nodes and are told nothing of the restarts. The next node is stopped as soon
//! as the last is ready, as an orchestrator would do it.

use crate::bank::{self, Ledger, Transfer};
use crate::load::{Summary, Tally};
use crate::stage::Stage;
use anyhow::{Context, Result, ensure};
use atoll_client::api::{SpaceKind, SpaceOptions};
use atoll_client::{Client, Space};
use atoll_testkit::{Cluster, Poll};
use clap::value_parser;
use futures_util::future::try_join_all;
use std::cell::{Cell, RefCell};
use std::path::Path;
use std::time::{Duration, Instant};

const NODES: usize = 3;
const DURABLE: &str = "restart/durable";
const CACHE: &str = "restart/cache";
const ACCOUNTS: u32 = 100;
/// So much that no transfer lacks funds.
const OPENING_BALANCE: i64 = 1 << 40;
const LARGEST_AMOUNT: u32 = 9;
const KEYS_PER_CLIENT: usize = 16;
/// Of each kind, before and after each stop.
const REQUESTS_PER_PHASE: u64 = 300;
const KINDS: [&str; 3] = ["transfers", "durable gets and sets", "cache gets and sets"];

#[derive(clap::Args)]
pub struct Restart {
    /// How often each node is restarted
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    rounds: u16,
    /// How many clients make each of the three kinds of request
    #[arg(long, default_value_t = 6, value_parser = value_parser!(u8).range(1..))]
    clients: u8,
    #[command(flatten)]
    stage: Stage,
}

impl Restart {
    pub async fn run(self) -> Result<()> {
        self.stage.run(async |folder| self.test(folder).await).await
    }

    async fn test(&self, folder: &Path) -> Result<()> {
        let mut cluster = self.stage.cluster(folder, &[])?;
        cluster.grow_to(NODES).await?;
        let options = SpaceOptions { regions: Some(4), ..SpaceOptions::default() };
        let durable = cluster.create_space(DURABLE, &options).await?;
        let options = SpaceOptions { kind: Some(SpaceKind::Cache), ..SpaceOptions::default() };
        cluster.create_space(CACHE, &options).await?;
        self.stage.deploy(&durable, bank::MODULE).await?;
        let ledger = Ledger::new(ACCOUNTS, OPENING_BALANCE);
        bank::open(&durable, &ledger).await?;
        cluster.await_settled(NODES).await?;
        // The first compilation on each node is no part of a restart.
        for index in 0..NODES {
            bank::audit(&cluster.client_of(index)?.space(DURABLE)?, &ledger).await?;
        }

        let connect = |number| Client::new(&cluster.urls(number % NODES), cluster.admin_token());
        let clients = (0..self.clients.into()).map(connect).collect::<Result<Vec<_>, _>>()?;
        let (loads, started) = (<[Load; 3]>::default(), Instant::now());
        let work = clients.iter().enumerate().map(async |(number, client)| {
            let (durable, cache) = (client.space(DURABLE)?, client.space(CACHE)?);
            tokio::try_join!(
                loads[0].transfer(&durable, &ledger),
                loads[1].get_and_set(&durable, number),
                loads[2].get_and_set(&cache, number),
            )
        });
        tokio::try_join!(try_join_all(work), self.roll(&mut cluster, &loads))?;
        let elapsed = started.elapsed();
        bank::verify(&durable, &ledger).await?;

        say!(
            "\n{:<22}{:>9}{:>9}{:>9}{:>10}{:>18}",
            "",
            "REQUESTS",
            "P50 MS",
            "P99 MS",
            "P99.9 MS",
            "LONGEST PAUSE MS"
        );
        for (kind, load) in KINDS.iter().zip(&loads) {
            let Summary { succeeded, latency_ms: at, .. } = load.tally.borrow().summary(elapsed);
            say!(
                "{kind:<22}{succeeded:>9}{:>9.2}{:>9.2}{:>10.2}{:>18.0}",
                at.p50,
                at.p99,
                at.p999,
                at.max
            );
        }
        say!(
            "ok  no request failed in {:.1} s, and each get gave the last set",
            elapsed.as_secs_f64()
        );
        say!("ok  every balance equals the ledger");
        Ok(())
    }

    async fn roll(&self, cluster: &mut Cluster, loads: &[Load]) -> Result<()> {
        let patience = cluster.patience;
        progress(loads, patience).await?;
        for index in (0..self.rounds).flat_map(|_| 0..NODES) {
            let (node, stopped) = (&mut cluster.nodes[index], Instant::now());
            node.terminate();
            let status = node.await_exit(patience).await?;
            ensure!(status.success(), "a node ended badly ({status}). {}", node.quote_log());
            let (id, stop) = (node.id().to_owned(), stopped.elapsed());
            progress(loads, patience).await?;
            let started = Instant::now();
            cluster.restart(index).await?;
            say!(
                "Node {id} stopped in {stop:.2?}, and was ready {:.2?} after its start",
                started.elapsed()
            );
        }
        progress(loads, patience).await?;
        loads.iter().for_each(|load| load.is_stopping.set(true));
        Ok(())
    }
}

/// Waits until each load has had some more requests answered.
async fn progress(loads: &[Load], patience: Duration) -> Result<()> {
    let answered = |load: &Load| load.tally.borrow().succeeded;
    let (before, poll) = (Vec::from_iter(loads.iter().map(answered)), Poll::within(patience));
    while loads.iter().zip(&before).any(|(load, it)| answered(load) < it + REQUESTS_PER_PHASE) {
        poll.again("the clients are stuck").await?;
    }
    Ok(())
}

/// The requests of one kind. Each client has one in flight.
#[derive(Default)]
struct Load {
    tally: RefCell<Tally>,
    is_stopping: Cell<bool>,
}

impl Load {
    async fn transfer(&self, space: &Space, ledger: &Ledger) -> Result<()> {
        while !self.is_stopping.get() {
            let transfer = Transfer::draw(&mut rand::rng(), ACCOUNTS, LARGEST_AMOUNT);
            let mut argument = Vec::new();
            transfer.write_json(&mut argument);
            let call = space.call_raw(bank::MODULE, "transfer", "application/json", argument);
            self.time(call).await.context("a transfer failed")?;
            ledger.record(transfer);
        }
        Ok(())
    }

    /// Reads each of a client's own keys, long after it set that, and sets it again.
    async fn get_and_set(&self, space: &Space, client: usize) -> Result<()> {
        for turn in (0_usize..).take_while(|_| !self.is_stopping.get()) {
            let key = format!("{client}/{}", turn % KEYS_PER_CLIENT);
            let failed = |what| format!("a {what} of {key} in {} failed", space.path());
            let found = self.time(space.get(&key)).await.with_context(|| failed("get"))?;
            let found = found.map(|object| object.value);
            let last = turn.checked_sub(KEYS_PER_CLIENT).map(|turn| turn.to_string().into());
            ensure!(found == last, "{key} in {} is {found:?}, and not {last:?}", space.path());
            self.time(space.set(&key, turn.to_string())).await.with_context(|| failed("set"))?;
        }
        Ok(())
    }

    async fn time<T>(&self, request: impl Future<Output = atoll_client::Result<T>>) -> Result<T> {
        let started = Instant::now();
        let reply = request.await?;
        let mut tally = self.tally.borrow_mut();
        tally.succeeded += 1;
        tally.time(started.elapsed(), 1);
        Ok(reply)
    }
}
