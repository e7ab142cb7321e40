//! `bench watches`: what thousands of watches that match nothing cost a space's writers.
//!
//! Two nodes get the same transfers in turns, and one of them has the watches. In the end a key is
//! written under each watch's prefix, which shows that it was open all along and saw nothing else.

use super::atoll::{self, Bank, Tenant};
use super::duel::{Contestant, Duel};
use super::stream::Work;
use super::{CLIENT_CORE, process};
use crate::figures::verdict;
use crate::load::{Plan, read_more};
use crate::stage::{Other, Stage};
use anyhow::{Context, Result, ensure};
use atoll_client::api::SpaceOptions;
use clap::value_parser;
use futures_util::{StreamExt, TryStreamExt, stream};
use memchr::memmem;
use serde_json::json;
use std::cell::Cell;
use std::path::Path;
use std::time::{Duration, Instant};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

const DEPTH: u32 = 32;
const ACCOUNTS: u32 = 10_000;
const AT_ONCE: usize = 256;
/// Writers that the watches slow are to wait, and not to be refused.
const SETTINGS: [(&str, &str); 1] = [("queue_time", "60s")];
const PATIENCE: Duration = Duration::from_secs(300);
const TARGET_OPENING: Duration = Duration::from_secs(5);
const TARGET_RATIO: f64 = 0.9;

#[derive(clap::Args)]
pub struct Watches {
    /// How many to open, each on a connection of its own
    #[arg(long, default_value_t = 4_000, value_parser = value_parser!(u32).range(1..=100_000))]
    watches: u32,
    #[command(flatten)]
    other: Other,
    #[command(flatten)]
    duel: Duel,
    #[command(flatten)]
    stage: Stage,
}

impl Watches {
    pub async fn run(self) -> Result<()> {
        process::pin_self(CLIENT_CORE)?;
        for (build, stage) in self.other.builds(&self.stage)? {
            stage.run(async |folder| self.measure(build, &stage, folder).await).await?;
        }
        Ok(())
    }

    async fn measure(&self, build: &str, stage: &Stage, folder: &Path) -> Result<()> {
        let (mut nodes, mut banks) = (Vec::new(), Vec::new());
        for name in ["watched", "unwatched"] {
            let node = atoll::start(stage, &folder.join(name), 1, &SETTINGS).await?;
            let mut bank =
                Bank::open(stage, &node, "bank", SpaceOptions::default(), ACCOUNTS).await?;
            bank.name = name;
            banks.push(bank);
            nodes.push(node);
        }
        let (watched, case) = (&banks[0], format!("{build}, {} watches", self.watches));
        let (watches, opening) = self.open_beside_writers(watched, nodes[0].admin_token()).await?;
        if self.duel.json {
            say!("{}", json!({"case": case, "opening_seconds": opening.as_secs_f64()}));
        }
        let verdict = verdict(opening <= TARGET_OPENING);
        self.duel.note(&format!(
            "\n{case}: open in {opening:.2?} beside the writers; target {TARGET_OPENING:?}, {verdict}"
        ));

        let turns = self.duel.alternate(Work::Transfers, DEPTH, &banks[..1], &banks[1..]).await?;
        self.duel.report(&case, Some(TARGET_RATIO), &turns[0], &turns[1], &turns);
        process::resume(&watched.pids()).await?;
        let checks = stream::iter(watches).map(|watch| watch.check(&watched.tenant));
        let checks = checks.buffer_unordered(self.duel.connections as usize).try_collect();
        timeout(PATIENCE, checks).await.context("a watch does not report its key")?
    }

    /// Gives the watches, and the time that they took to open.
    async fn open_beside_writers(
        &self,
        bank: &Bank,
        admin: &str,
    ) -> Result<(Vec<Watch>, Duration)> {
        // One tenant's tokens may have only half of a node's 4,096 watches.
        let mut watcher = bank.tenant.clone();
        watcher.token = admin.into();
        let is_opening = Cell::new(true);
        let write = async {
            let plan = Plan::closed(Duration::from_secs(1), DEPTH);
            while is_opening.get() {
                let summary = bank.load(Work::Transfers, plan, self.duel.connections, 0).await?;
                ensure!(summary.failed == 0, "transfers failed while watches opened:\n{summary}");
            }
            Ok(())
        };
        let open = async {
            let start = Instant::now();
            let watches = stream::iter(0..self.watches).map(|it| Watch::open(&watcher, it));
            let watches = timeout(PATIENCE, watches.buffer_unordered(AT_ONCE).try_collect()).await;
            is_opening.set(false);
            anyhow::Ok((watches.context("the watches do not open")??, start.elapsed()))
        };
        Ok(tokio::try_join!(write, open)?.1)
    }
}

/// A plain connection, since the client library would resume a watch that the node has ended. It
/// is not read during the turns: what comes fits in the socket's buffer.
struct Watch {
    prefix: String,
    stream: TcpStream,
    input: Vec<u8>,
}

impl Watch {
    async fn open(tenant: &Tenant, number: u32) -> Result<Self> {
        let (requests, prefix) = (tenant.requests(0)?, format!("watched-{number}-"));
        let mut request = Vec::new();
        requests.write(&mut request, "GET", &[tenant.space.path(), "/watch?prefix=", &prefix], &[]);
        let mut stream = TcpStream::connect(&requests.address).await?;
        stream.write_all(&request).await?;
        let mut watch = Self { prefix, stream, input: Vec::new() };
        watch.read_until("\r\n\r\n").await?;
        ensure!(watch.input.starts_with(b"HTTP/1.1 200"), "a watch is refused: {}", watch.text());
        watch.read_until("\nid: ").await?;
        Ok(watch)
    }

    async fn check(mut self, tenant: &Tenant) -> Result<()> {
        let key = format!("{}key", self.prefix);
        tenant.space.set(&key, "").await?;
        self.read_until(&key).await?;
        let events = memmem::find_iter(&self.input, "data: ").count();
        ensure!(events == 1, "the watch of {} has seen more: {}", self.prefix, self.text());
        Ok(())
    }

    async fn read_until(&mut self, text: &str) -> Result<()> {
        while memmem::find(&self.input, text.as_bytes()).is_none() {
            let has_failed = memmem::find(&self.input, b"event: error").is_some();
            ensure!(!has_failed, "a watch has ended: {}", self.text());
            read_more(&mut self.stream, &mut self.input).await?;
        }
        Ok(())
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.input).into_owned()
    }
}
