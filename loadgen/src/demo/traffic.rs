//! The demo's concurrent work, and the kill in the middle of it.
//!
//! The workers share one thread, and take jobs from one list in which texts and transfers are
//! shuffled. They do nothing about the kill: the client fails over and retries for them.

use super::corpus::Corpus;
use super::{NODES, SPACE, words};
use crate::bank::{self, Ledger, Transfer};
use anyhow::{Context, Result, ensure};
use atoll_client::{Client, Space};
use atoll_testkit::Cluster;
use futures_util::future::try_join_all;
use rand::seq::SliceRandom;
use serde::Deserialize;
use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};
use tokio::sync::{Notify, SetOnce};

const TRANSFERS: usize = 6000;
const LARGEST_AMOUNT: u32 = 200;
const WORKERS_PER_NODE: usize = 6;
const AUDIT_PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
enum Job<'a> {
    Count(&'a str),
    Transfer(Transfer),
}

#[derive(Default)]
pub struct Outcome {
    pub words: u64,
    pub transfers: u64,
    pub refused: u64,
    pub audits: u64,
    /// The index of the node that was killed.
    pub killed: usize,
    /// The longest time after the kill in which no write was acknowledged.
    pub pause: Duration,
}

pub struct Traffic<'a> {
    jobs: Vec<Job<'a>>,
    taken: Cell<usize>,
    ledger: &'a Ledger,
    halfway: Notify,
    killed: SetOnce<()>,
    last_write: Cell<Instant>,
    outcome: RefCell<Outcome>,
}

impl<'a> Traffic<'a> {
    pub async fn run(
        cluster: &mut Cluster,
        corpus: &'a Corpus,
        ledger: &'a Ledger,
    ) -> Result<Outcome> {
        let mut random = rand::rng();
        let mut jobs: Vec<_> = corpus.pieces().into_iter().map(Job::Count).collect();
        let transfer = |_| Transfer::draw(&mut random, ledger.accounts(), LARGEST_AMOUNT);
        jobs.extend((0..TRANSFERS).map(transfer).map(Job::Transfer));
        jobs.shuffle(&mut random);
        let traffic = Self {
            jobs,
            taken: Cell::new(0),
            ledger,
            halfway: Notify::new(),
            killed: SetOnce::new(),
            last_write: Cell::new(Instant::now()),
            outcome: RefCell::default(),
        };
        let endpoint =
            |first| Client::new(&cluster.urls(first), cluster.admin_token())?.space(SPACE);
        let endpoints = (0..NODES).map(endpoint).collect::<Result<Vec<_>, _>>()?;
        let workers = endpoints.iter().cycle().take(NODES * WORKERS_PER_NODE);
        tokio::try_join!(
            try_join_all(workers.map(|space| traffic.work(space))),
            try_join_all(endpoints.iter().map(|space| traffic.audit(space))),
            traffic.kill_leader(cluster),
        )?;
        let outcome = traffic.outcome.into_inner();
        ensure!(outcome.transfers > outcome.refused, "the bank refused most transfers");
        Ok(outcome)
    }

    async fn work(&self, space: &Space) -> Result<()> {
        loop {
            let index = self.taken.replace(self.taken.get() + 1);
            if index == self.jobs.len() / 2 {
                self.halfway.notify_one();
            } else if index > self.jobs.len() * 3 / 4 {
                // However fast the work goes, some of it must follow the kill.
                self.killed.wait().await;
            }
            match self.jobs.get(index) {
                Some(Job::Count(text)) => self.count(space, text).await?,
                Some(Job::Transfer(transfer)) => self.transfer(space, *transfer).await?,
                None => return Ok(()),
            }
        }
    }

    async fn count(&self, space: &Space, text: &str) -> Result<()> {
        #[derive(Deserialize)]
        struct Added {
            words: u64,
        }
        let added = space.call_raw(words::MODULE, "add", "text/plain", text.to_owned()).await;
        let Added { words } = added.and_then(|added| added.json()).context("a count failed")?;
        self.outcome.borrow_mut().words += words;
        if words > 0 {
            self.note_write();
        }
        Ok(())
    }

    async fn transfer(&self, space: &Space, transfer: Transfer) -> Result<()> {
        let mut argument = Vec::new();
        transfer.write_json(&mut argument);
        match space.call_raw(bank::MODULE, "transfer", "application/json", argument).await {
            Ok(_) => {
                self.ledger.record(transfer);
                self.outcome.borrow_mut().transfers += 1;
                self.note_write();
            }
            Err(error) if error.message.contains("insufficient funds") => {
                self.outcome.borrow_mut().refused += 1;
            }
            Err(error) => return Err(error).context("a transfer failed"),
        }
        Ok(())
    }

    fn note_write(&self) {
        let gap = self.last_write.replace(Instant::now()).elapsed();
        if self.killed.initialized() {
            let mut outcome = self.outcome.borrow_mut();
            outcome.pause = outcome.pause.max(gap);
        }
    }

    async fn audit(&self, space: &Space) -> Result<()> {
        while self.taken.get() < self.jobs.len() {
            bank::audit(space, self.ledger).await.context("an audit failed")?;
            self.outcome.borrow_mut().audits += 1;
            tokio::time::sleep(AUDIT_PAUSE).await;
        }
        Ok(())
    }

    async fn kill_leader(&self, cluster: &mut Cluster) -> Result<()> {
        self.halfway.notified().await;
        let leader = cluster.leader_of(SPACE).await?;
        cluster.nodes[leader].kill();
        _ = self.killed.set(());
        self.outcome.borrow_mut().killed = leader;
        say!("Midway: killed node {}, the leader, with SIGKILL", cluster.nodes[leader].id());
        Ok(())
    }
}
