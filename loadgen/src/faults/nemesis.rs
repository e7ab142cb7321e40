//! Chooses faults from a seed, and holds and heals each in turn.
//!
//! Faults are dealt from a shuffled deck, so every kind comes up before any comes twice. The next
//! one does not wait for the cluster to settle, and so meets moves and replacements midway. Only
//! a loss for good waits, since the cluster promises to survive no more than `failures` at once.

use super::SPACE;
use super::fleet::Fleet;
use anyhow::{Result, ensure};
use atoll_testkit::Block;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::ops::Range;
use std::time::{Duration, Instant};
use tokio::time::sleep;

const MOST_MEMBERS: usize = 7;
const HOLD_MILLISECONDS: Range<u64> = 500..4500;
const CALM_MILLISECONDS: Range<u64> = 500..1500;
const REST_TIME: Duration = Duration::from_secs(12);
/// Most faults are aimed at the lane's leader, where they do the most harm.
const LEADER_CHANCE: f64 = 0.6;

#[derive(Clone, Copy)]
enum Fault {
    Kill,
    KillSeveral,
    Pause,
    Partition,
    OneWayPartition,
    Join,
    Remove,
    Lose,
    /// No fault, for as long as the autoscaler needs to take a step.
    Rest,
}

const DECK: [Fault; 9] = {
    use Fault::*;
    [Kill, KillSeveral, Pause, Partition, OneWayPartition, Join, Join, Remove, Lose]
};

pub struct Nemesis<'a> {
    fleet: &'a mut Fleet,
    random: SmallRng,
    failures: usize,
    started: Instant,
    partitions: u64,
    blocked_connections: u64,
}

impl<'a> Nemesis<'a> {
    pub fn new(fleet: &'a mut Fleet, seed: u64, failures: usize) -> Self {
        let (random, started) = (SmallRng::seed_from_u64(seed), Instant::now());
        Self { fleet, random, failures, started, partitions: 0, blocked_connections: 0 }
    }

    /// Injects faults for `duration`, and leaves the cluster healed and settled.
    pub async fn run(&mut self, duration: Duration) -> Result<()> {
        let mut deck = Vec::new();
        while self.started.elapsed() < duration {
            self.wait(CALM_MILLISECONDS).await?;
            self.fleet.obey_autoscaler().await?;
            if deck.is_empty() {
                deck.extend(DECK);
                deck.extend(self.fleet.scaled().map(|_| Fault::Rest));
                deck.shuffle(&mut self.random);
            }
            self.inject(deck.pop().expect("the deck is refilled")).await?;
        }
        self.fleet.settle().await?;
        self.log(&format!("settled with nodes {}", self.fleet.names(&self.fleet.members)));
        let had_effect = self.partitions == 0 || self.blocked_connections > 0;
        ensure!(had_effect, "no partition met a connection: the nodes do not use the proxies");
        Ok(())
    }

    async fn inject(&mut self, fault: Fault) -> Result<()> {
        let (members, fewest) = (self.fleet.members.len(), 2 * self.failures + 1);
        let several = self.random.random_range(2..=members);
        match fault {
            Fault::Kill => self.kill(1).await,
            Fault::KillSeveral => self.kill(several).await,
            Fault::Rest => self.rest().await,
            Fault::Pause => self.pause().await,
            Fault::Partition => self.partition(several / 2, false).await,
            Fault::OneWayPartition => self.partition(several / 2, true).await,
            Fault::Lose if members >= fewest + self.failures => self.lose().await,
            Fault::Remove if members > fewest => self.remove().await,
            Fault::Join if members >= MOST_MEMBERS => self.remove().await,
            Fault::Join | Fault::Remove | Fault::Lose => self.join().await,
        }
    }

    async fn rest(&mut self) -> Result<()> {
        self.log("rest");
        let start = Instant::now();
        while start.elapsed() < REST_TIME {
            self.wait(CALM_MILLISECONDS).await?;
            self.fleet.obey_autoscaler().await?;
        }
        Ok(())
    }

    async fn kill(&mut self, count: usize) -> Result<()> {
        let victims = self.victims(count).await?;
        self.log(&format!("SIGKILL {}", self.fleet.names(&victims)));
        for &victim in &victims {
            self.fleet.kill(victim)?;
        }
        if count > self.failures {
            self.fleet.endpoints().note_outage();
        }
        self.wait(HOLD_MILLISECONDS).await?;
        self.log("  restart");
        self.fleet.start(&victims).await
    }

    async fn pause(&mut self) -> Result<()> {
        let victims = self.victims(1).await?;
        self.log(&format!("SIGSTOP {}", self.fleet.names(&victims)));
        self.fleet.cluster.nodes[victims[0]].pause();
        self.wait(HOLD_MILLISECONDS).await?;
        self.log("  SIGCONT");
        self.fleet.cluster.nodes[victims[0]].resume();
        Ok(())
    }

    async fn partition(&mut self, count: usize, one_way: bool) -> Result<()> {
        let mut from = self.victims(count).await?;
        let mut to = self.fleet.cluster.running();
        to.retain(|node| !from.contains(node));
        if self.random.random() {
            std::mem::swap(&mut from, &mut to);
        }
        let block = *[Block::Stall, Block::Cut].choose(&mut self.random).expect("two to choose");
        self.fleet.block(&from, &to, block)?;
        if !one_way {
            self.fleet.block(&to, &from, block)?;
        }
        let (from, to) = (self.fleet.names(&from), self.fleet.names(&to));
        self.log(&format!("{block:?} {from} {} {to}", if one_way { "->" } else { "<->" }));
        self.wait(HOLD_MILLISECONDS).await?;
        self.log("  heal");
        self.partitions += 1;
        self.blocked_connections += self.fleet.heal();
        Ok(())
    }

    async fn join(&mut self) -> Result<()> {
        let joined = self.fleet.join().await?;
        self.log(&format!("join {}", self.fleet.names(&[joined])));
        Ok(())
    }

    async fn remove(&mut self) -> Result<()> {
        let victims = self.victims(1).await?;
        self.log(&format!("remove {}", self.fleet.names(&victims)));
        self.fleet.remove(victims[0]).await
    }

    async fn lose(&mut self) -> Result<()> {
        self.fleet.settle().await?;
        let victims = self.victims(self.failures).await?;
        self.log(&format!("SIGKILL {} for good", self.fleet.names(&victims)));
        for &victim in &victims {
            self.fleet.lose(victim)?;
        }
        // The cluster has to heal whether or not an operator tells it of the loss.
        if self.random.random() {
            self.log(&format!("  remove {}", self.fleet.names(&victims[..1])));
            self.fleet.remove(victims[0]).await?;
        }
        Ok(())
    }

    /// Draws as many numbers whoever leads, so that a seed keeps to its order of faults.
    async fn victims(&mut self, count: usize) -> Result<Vec<usize>> {
        let mut members = self.fleet.members.clone();
        members.shuffle(&mut self.random);
        if self.random.random_bool(LEADER_CHANCE) {
            let leader = self.fleet.cluster.leader_of(SPACE).await?;
            members.sort_by_key(|&member| member != leader);
        }
        members.truncate(count);
        Ok(members)
    }

    async fn wait(&mut self, milliseconds: Range<u64>) -> Result<()> {
        sleep(Duration::from_millis(self.random.random_range(milliseconds))).await;
        self.fleet.check_alive()
    }

    fn log(&self, event: &str) {
        say!("{:>7.1} s  {event}", self.started.elapsed().as_secs_f64());
    }
}
