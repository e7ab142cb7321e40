//! `atoll-loadgen demo`: three nodes count words and move money while their leader is killed.

mod corpus;
mod traffic;
mod words;

use crate::bank::{self, Ledger};
use crate::stage::Stage;
use anyhow::{Context, Result};
use atoll_client::api::SpaceOptions;
use corpus::Corpus;
use std::path::{Path, PathBuf};
use traffic::Traffic;

const NODES: usize = 3;
const SPACE: &str = "demo/main";
const ACCOUNTS: u32 = 100;
const OPENING_BALANCE: i64 = 1000;

#[derive(clap::Args)]
pub struct Demo {
    /// Folders or files of text to count [default: docs and README.md]
    #[arg(value_name = "FOLDER")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    stage: Stage,
}

impl Demo {
    pub async fn run(mut self) -> Result<()> {
        if self.paths.is_empty() {
            self.paths = ["docs", "README.md"].map(PathBuf::from).into();
            self.paths.retain(|path| path.exists());
        }
        let corpus = Corpus::read(&self.paths)?;
        self.stage.run(async |folder| self.show(folder, &corpus).await).await
    }

    async fn show(&self, folder: &Path, corpus: &Corpus) -> Result<()> {
        let mut cluster = self.stage.cluster(folder, &[])?;
        cluster.grow_to(NODES).await?;
        let space = cluster.create_space(SPACE, &SpaceOptions::default()).await?;
        say!("Started {NODES} nodes: {}", cluster.urls(0).replace(',', ", "));
        self.stage.deploy(&space, words::MODULE).await?;
        self.stage.deploy(&space, bank::MODULE).await?;
        let ledger = Ledger::new(ACCOUNTS, OPENING_BALANCE);
        bank::open(&space, &ledger).await?;
        cluster.await_settled(NODES).await?;
        say!("Deployed wordcount and bank to {SPACE}, and opened {ACCOUNTS} accounts");

        say!("Counting {corpus} and making transfers, through all nodes at once");
        let outcome = Traffic::run(&mut cluster, corpus, &ledger).await?;
        say!("Writes paused for {:.2} s", outcome.pause.as_secs_f64());

        let expected = words::Counts::of(corpus.texts());
        let verify = async |space| {
            bank::verify(&space, &ledger).await?;
            expected.verify(&space, outcome.words).await
        };
        let survivor = cluster.client_of((outcome.killed + 1) % NODES)?.space(SPACE)?;
        let top = verify(survivor).await.context("the check through a surviving node failed")?;
        cluster.restart(outcome.killed).await?;
        let restarted = cluster.client_of(outcome.killed)?.space(SPACE)?;
        verify(restarted).await.context("the check through the restarted node failed")?;
        let id = cluster.nodes[outcome.killed].id();

        say!("\nChecked through a surviving node, and through node {id} after its restart:");
        let (words, distinct) = (outcome.words, expected.distinct());
        say!("  ok  {words} words, {distinct} distinct: every count equals the demo's own");
        say!("      {top}");
        let (made, refused) = (outcome.transfers, outcome.refused);
        say!(
            "  ok  {made} transfers ({refused} more lacked funds): every balance equals the ledger"
        );
        say!(
            "  ok  {} audits during the run: each saw the total {}",
            outcome.audits,
            ledger.total()
        );
        Ok(())
    }
}
