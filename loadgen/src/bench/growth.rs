//! `bench growth`: what ten times the keys, the value size or the transaction size cost a node.
//!
//! Each run has a new node, which is sent objects in transactions and then asked for them all.

use super::atoll::{self, Tenant};
use super::{CLIENT_CORE, process};
use crate::figures::{MIB, Spread, median, verdict};
use crate::stage::Stage;
use anyhow::{Result, ensure};
use atoll_client::Operation;
use atoll_client::api::SpaceOptions;
use clap::value_parser;
use futures_util::{TryStreamExt, stream};
use std::path::Path;

const AT_ONCE: usize = 4;
const TIMES: usize = 10;

#[derive(Clone, Copy)]
struct Load {
    transactions: usize,
    objects_in_each: usize,
    value_bytes: usize,
}

const USUAL: Load = Load { transactions: 200, objects_in_each: 500, value_bytes: 200 };
const GROWN: [(&str, Load); 3] = [
    ("keys", Load { transactions: TIMES * USUAL.transactions, ..USUAL }),
    ("value size", Load { value_bytes: TIMES * USUAL.value_bytes, ..USUAL }),
    ("transaction size", Load { objects_in_each: TIMES * USUAL.objects_in_each, ..USUAL }),
];

#[derive(clap::Args)]
pub struct Growth {
    /// How often each case runs
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    #[command(flatten)]
    stage: Stage,
}

/// The node's processor time in seconds, and the MiB by which it grew at most.
type Cost = [f64; 2];

impl Growth {
    pub async fn run(self) -> Result<()> {
        process::pin_self(CLIENT_CORE)?;
        let (mut usual, mut grown) = (Vec::new(), GROWN.map(|_| Vec::new()));
        for _ in 0..self.rounds {
            usual.push(self.measure(USUAL).await?);
            for ((_, load), costs) in GROWN.into_iter().zip(&mut grown) {
                costs.push(self.measure(load).await?);
            }
        }
        let [time, memory] = [0, 1].map(|it| median(usual.iter().map(|cost| cost[it])));
        let Load { transactions, objects_in_each, value_bytes } = USUAL;
        say!(
            "\n{transactions} transactions of {objects_in_each} objects of {value_bytes} B, written \
             and read, take {time:.2} s and {memory:.0} MiB"
        );
        for ((name, _), costs) in GROWN.into_iter().zip(grown) {
            let time = Spread::of(costs.iter().map(|cost| cost[0] / time));
            let memory = Spread::of(costs.iter().map(|cost| cost[1] / memory));
            let verdict = verdict(time.median.max(memory.median) <= TIMES as f64);
            say!(
                "  Ten times the {name}: {time:.1} times the time, {memory:.1} the memory; {verdict}"
            );
        }
        Ok(())
    }

    async fn measure(&self, load: Load) -> Result<Cost> {
        self.stage.run(async |folder| self.cost(folder, load).await).await
    }

    async fn cost(&self, folder: &Path, load: Load) -> Result<Cost> {
        // Whether a short run met a checkpoint would otherwise be left to chance.
        let settings = [("checkpoint_interval", "200ms")];
        let cluster = atoll::start(&self.stage, folder, 1, &settings).await?;
        let space = &Tenant::create(&cluster, "growth", SpaceOptions::default()).await?.space;
        let pids = atoll::pids(&cluster);
        let before = (process::await_idle(&pids).await?, process::resident_bytes(pids[0])?);

        let keys = |first| (first..first + load.objects_in_each).map(|it| format!("key/{it:09}"));
        let value = |key: &str| format!("{key:.<0$}", load.value_bytes);
        let firsts =
            || stream::iter((0..load.transactions).map(|it| Ok(it * load.objects_in_each)));
        let write = async |first| {
            let sets: Vec<_> = keys(first).map(|key| Operation::set(&key, value(&key))).collect();
            space.txn(&sets).await.map(drop).map_err(anyhow::Error::from)
        };
        firsts().try_for_each_concurrent(AT_ONCE, write).await?;
        let read = async |first| {
            let found = space.txn(&keys(first).map(Operation::get).collect::<Vec<_>>()).await?;
            ensure!(found.len() == load.objects_in_each, "a reply is too short");
            for (key, outcome) in keys(first).zip(found) {
                let found: serde_json::Value = outcome.json()?;
                ensure!(found["value"] == value(&key), "{key} is read back as {found}");
            }
            Ok(())
        };
        firsts().try_for_each_concurrent(AT_ONCE, read).await?;
        let time = process::await_idle(&pids).await? - before.0;
        Ok([time.as_secs_f64(), (process::peak_bytes(pids[0])? - before.1) as f64 / MIB])
    }
}
