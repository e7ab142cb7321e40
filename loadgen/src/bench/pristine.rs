//! `bench pristine`: what it costs that every call starts from its module's state after start-up.
//!
//! The bank runs in each language on this build, and on another checkout's with that checkout's own
//! guests. One that reuses instances without a reset is the yardstick.

use super::atoll::{self, Bank, Tenant};
use super::duel::Duel;
use super::stream::Work;
use super::{CLIENT_CORE, process};
use crate::figures::MIB;
use crate::stage::Stage;
use anyhow::Result;
use atoll_client::api::{Isolation, SpaceOptions};
use atoll_testkit::Cluster;
use clap::{ValueEnum, value_parser};
use serde_json::json;
use std::path::{Path, PathBuf};

const DEPTH: u32 = 32;
/// A slow guest's batches are to wait, and not to be refused.
const SETTINGS: [(&str, &str); 1] = [("queue_time", "60s")];
/// Calls before the first look at the memory, which make the instances and buffers that stay.
const FIRST_CALLS: usize = 10_000;

#[derive(Clone, Copy, ValueEnum)]
enum Language {
    Rust,
    Python,
    Js,
    C,
}

impl Language {
    /// Its name, its guest, and the least part of the other checkout's rate that it is to keep.
    fn facts(self) -> (&'static str, &'static str, Option<f64>) {
        match self {
            Self::Rust => ("Rust", "bank", Some(0.9)),
            Self::Python => ("Python", "bank-python", Some(0.85)),
            Self::Js => ("JavaScript", "bank-js", Some(0.85)),
            Self::C => ("C", "bank-c", None),
        }
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Row {
    /// This build's guest, with the default isolation
    Pooled,
    /// The same with a new instance for each call
    Fresh,
    /// The other checkout's guest on this build
    OtherGuest,
    /// The node's resident memory over --calls calls
    Memory,
}

#[derive(clap::Args)]
pub struct Pristine {
    /// Another checkout, in which scripts/build has run
    #[arg(value_name = "CHECKOUT")]
    other: PathBuf,
    /// The languages of the bank
    #[arg(long, value_delimiter = ',', default_value = "rust,python,js,c")]
    languages: Vec<Language>,
    /// What to measure
    #[arg(long, value_delimiter = ',', default_value = "pooled,fresh,other-guest,memory")]
    rows: Vec<Row>,
    /// How many calls the row `memory` makes
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(2..=100_000_000))]
    calls: u32,
    /// How many accounts there are. With few, checkpoints hide little of a call's cost
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(2..=1_000_000))]
    accounts: u32,
    #[command(flatten)]
    duel: Duel,
    #[command(flatten)]
    stage: Stage,
}

impl Pristine {
    pub async fn run(self) -> Result<()> {
        let other = self.stage.of_checkout(&self.other)?;
        process::pin_self(CLIENT_CORE)?;
        for &language in self.languages.iter().filter(|it| self.duel.wants(it.facts().0)) {
            self.stage.run(async |folder| self.measure(language, &other, folder).await).await?;
        }
        Ok(())
    }

    async fn measure(&self, language: Language, other: &Stage, folder: &Path) -> Result<()> {
        let (name, guest, target) = language.facts();
        let node = atoll::start(&self.stage, &folder.join("this"), 1, &SETTINGS).await?;
        let (mut banks, mut targets) = (Vec::new(), Vec::new());
        for (row, label, stage, isolation) in [
            (Row::Pooled, "pooled", &self.stage, None),
            (Row::Fresh, "fresh", &self.stage, Some(Isolation::Fresh)),
            (Row::OtherGuest, "other-guest", other, None),
        ] {
            if self.rows.contains(&row) {
                banks.push(self.open(&node, label, isolation, stage.guest(guest)?).await?);
                targets.push(target.filter(|_| row != Row::Fresh));
            }
        }
        if self.rows.contains(&Row::Memory) {
            let bank = self.open(&node, "memory", None, self.stage.guest(guest)?).await?;
            self.watch_memory(name, &bank, atoll::pids(&node)[0]).await?;
        }
        if banks.is_empty() {
            return Ok(());
        }
        let other_node = atoll::start(other, &folder.join("other"), 1, &SETTINGS).await?;
        let yardstick =
            [self.open(&other_node, "other-checkout", None, other.guest(guest)?).await?];
        let all = self.duel.alternate(Work::Transfers, DEPTH, &banks, &yardstick).await?;
        let theirs = &all[banks.len()];
        for ((bank, target), ours) in banks.iter().zip(targets).zip(&all) {
            self.duel.report(
                &format!("{name}, {}", bank.name),
                target,
                ours,
                theirs,
                [ours, theirs],
            );
        }
        Ok(())
    }

    async fn open(
        &self,
        node: &Cluster,
        name: &'static str,
        isolation: Option<Isolation>,
        wasm: Vec<u8>,
    ) -> Result<Bank> {
        let options = SpaceOptions { isolation, ..SpaceOptions::default() };
        let tenant = Tenant::with_space(node, "bank", name, options).await?;
        let mut bank = Bank::with_guest(node, tenant, wasm, self.accounts).await?;
        bank.name = name;
        Ok(bank)
    }

    /// The calls only read, so that the log and old versions add nothing.
    async fn watch_memory(&self, language: &str, bank: &Bank, pid: u32) -> Result<()> {
        let (calls, mut resident) = (self.calls as usize, Vec::new());
        for count in [FIRST_CALLS, calls / 2, calls - calls / 2] {
            bank.read_balances(count).await?;
            resident.push(process::resident_bytes(pid)? as f64 / MIB);
        }
        let case = format!("{language}, memory");
        if self.duel.json {
            say!("{}", json!({"case": case, "calls": calls, "resident_mib": resident}));
        }
        self.duel.note(&format!(
            "\n{case}: {:.1} MiB before {calls} calls, {:.1} halfway, and {:.1} after",
            resident[0], resident[1], resident[2]
        ));
        Ok(())
    }
}
