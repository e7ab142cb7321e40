//! The access patterns of ECRAM's four applications, as the guests have them.
//!
//! They move real bytes through real sessions, and sleep where the guests would compute.

use crate::workload::{Guests, filler, transact};
use atoll_model::{BLOCK_BYTES, Hint, Level, Name, Objects, Result};
use atoll_txn::{Session, Transaction};
use std::collections::BTreeSet;
use std::sync::Arc;

const PIECE_BYTES: usize = 1 << 20;
const POINT_BYTES: usize = 1_000_000 * 3 * 8;
const KMEANS_ROUNDS: u64 = 20;
/// For one worker that does a whole round, frame or path.
const ROUND_MS: u64 = 32;
const FRAME_MS: u64 = 160;
const PATH_MS: u64 = 60;
const ROW_BYTES: usize = 1_920 * 3;
const FRAME_BYTES: usize = ROW_BYTES * 1_080;
const FRAMES: u64 = 8;
const PNG_BYTES: usize = 300_000;
pub(super) const INCREMENTS: u64 = 500;
/// The grid has 16 layers of 16 by 16 tiles, each a block of 64 by 64 cells.
const GRID_BYTES: usize = 16 << 20;
const PATHS: u64 = 256;

/// An application.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Pattern {
    /// A large array that is written once and read in parts, and small sums in each round.
    Kmeans,
    /// A frame that all write and one reads.
    Raytrace,
    /// A counter for each worker.
    Maxp,
    /// A grid that all read whole and change thinly.
    Labyrinth,
}

pub(super) struct Worker {
    pub session: Session,
    pub guests: Arc<Guests>,
    pub index: usize,
    pub count: usize,
}

fn name(key: &str) -> Name<'_> {
    Name::Key(key.as_bytes())
}

/// The number that an object starts with; 0 if it is missing.
async fn number(tx: &mut Transaction, key: &str) -> Result<u64> {
    let bytes = tx.get(name(key)).await?.unwrap_or_default();
    Ok(bytes.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes)))
}

async fn set_number(tx: &mut Transaction, key: &str, number: u64, padding: usize) -> Result<()> {
    tx.set(name(key), [&number.to_le_bytes()[..], &filler(number, padding)].concat(), None).await
}

/// A still background, with a square of 400 pixels that moves.
fn pixels(frame: u64, range: std::ops::Range<usize>) -> Vec<u8> {
    let (left, top) = (frame as usize * 150, 200 + frame as usize * 30);
    let is_inside = |at: usize| {
        (left..left + 1_200).contains(&(at % ROW_BYTES))
            && (top..top + 400).contains(&(at / ROW_BYTES))
    };
    range.map(|at| if is_inside(at) { frame as u8 + 1 } else { 0 }).collect()
}

/// The offsets of a path between two random cells, along one axis after the other.
fn path(task: u64) -> BTreeSet<usize> {
    let mut rng = fastrand::Rng::with_seed(task);
    let [mut at, end] = [(); 2].map(|()| [1_024, 1_024, 16].map(|side| rng.usize(..side)));
    let mut offsets = BTreeSet::new();
    while let Some(axis) = (0..3).find(|&axis| at[axis] != end[axis]) {
        at[axis] = if at[axis] < end[axis] { at[axis] + 1 } else { at[axis] - 1 };
        let [x, y, z] = at;
        offsets.insert(((z * 16 + y / 64) * 16 + x / 64) * BLOCK_BYTES + y % 64 * 64 + x % 64);
    }
    offsets
}

impl Worker {
    pub async fn run(&mut self, pattern: Pattern) -> Result<()> {
        self.publish(&self.own("post"), 1, 0).await?;
        self.meet("post", 1).await?;
        match pattern {
            Pattern::Kmeans => self.kmeans().await,
            Pattern::Raytrace => self.raytrace().await,
            Pattern::Maxp => self.maxp().await,
            Pattern::Labyrinth => self.labyrinth().await,
        }
    }

    async fn kmeans(&mut self) -> Result<()> {
        if self.index == 0 {
            for start in (0..POINT_BYTES).step_by(PIECE_BYTES) {
                let piece = filler(start as u64, PIECE_BYTES.min(POINT_BYTES - start));
                self.transact(Level::Strict, async |tx| {
                    tx.write(name("points"), start as u64, piece.clone()).await
                })
                .await?;
            }
            self.publish("state", 1, 500).await?;
        }
        let (part, sums) = (self.part_of(POINT_BYTES), self.own("sums"));
        for round in 1..=KMEANS_ROUNDS {
            self.await_number("state", round).await?;
            let (guests, time_ms) = (self.guests.clone(), ROUND_MS / self.count as u64);
            self.transact(Level::Strict, async |tx| {
                if round == 1 {
                    tx.read(name("points"), part.start as u64, part.len() as u32).await?;
                }
                guests.sleep(time_ms).await;
                set_number(tx, &sums, round, 650).await
            })
            .await?;
            if self.index == 0 {
                self.meet("sums", round).await?;
                self.publish("state", round + 1, 500).await?;
            }
        }
        Ok(())
    }

    async fn raytrace(&mut self) -> Result<()> {
        if self.index == 0 {
            self.transact(Level::Strict, async |tx| {
                tx.write(name("frame"), FRAME_BYTES as u64 - 1, vec![0]).await?;
                tx.hint(name("frame"), Hint::Mine).await?;
                set_number(tx, "state", 1, 16).await
            })
            .await?;
        }
        let (part, hand) = (self.part_of(FRAME_BYTES), self.own("hand"));
        for frame in 1..=FRAMES {
            self.await_number("state", frame).await?;
            self.guests.sleep(FRAME_MS / self.count as u64).await;
            self.transact(Level::Strict, async |tx| {
                tx.write(name("frame"), part.start as u64, pixels(frame, part.clone())).await?;
                set_number(tx, &hand, frame, 0).await
            })
            .await?;
            if self.index == 0 {
                self.meet("hand", frame).await?;
                self.transact(Level::Strict, async |tx| {
                    tx.get(name("frame")).await?;
                    set_number(tx, &format!("png/{frame}"), frame, PNG_BYTES).await?;
                    set_number(tx, "state", frame + 1, 16).await
                })
                .await?;
            }
        }
        Ok(())
    }

    async fn maxp(&mut self) -> Result<()> {
        let counter = self.own("counter");
        for _ in 0..INCREMENTS {
            self.increment(&counter).await?;
        }
        Ok(())
    }

    async fn labyrinth(&mut self) -> Result<()> {
        if self.index == 0 {
            let ends =
                (0..PATHS).map(path).flat_map(|it| [it.first().copied(), it.last().copied()]);
            let ends: Vec<_> = ends.flatten().chain([GRID_BYTES - 1]).collect();
            self.transact(Level::Strict, async |tx| {
                for &offset in &ends {
                    tx.write(name("grid"), offset as u64, vec![1]).await?;
                }
                set_number(tx, "state", 1, 24 * PATHS as usize).await
            })
            .await?;
        }
        self.await_number("state", 1).await?;
        while let task @ ..PATHS = self.increment("next").await? {
            let (guests, path) = (self.guests.clone(), path(task));
            self.transact(Level::Snapshot, async |tx| {
                for start in (0..GRID_BYTES).step_by(PIECE_BYTES) {
                    tx.read(name("grid"), start as u64, PIECE_BYTES as u32).await?;
                }
                guests.sleep(PATH_MS).await;
                for &offset in &path {
                    tx.write(name("grid"), offset as u64, vec![2]).await?;
                }
                set_number(tx, &format!("route/{task}"), task, 12 * path.len()).await
            })
            .await?;
        }
        Ok(())
    }

    fn own(&self, kind: &str) -> String {
        format!("{kind}/{}", self.index)
    }

    /// This worker's whole blocks of a large object.
    fn part_of(&self, bytes: usize) -> std::ops::Range<usize> {
        let start_of =
            |index: usize| (bytes * index / self.count).next_multiple_of(BLOCK_BYTES).min(bytes);
        start_of(self.index)..start_of(self.index + 1)
    }

    async fn publish(&mut self, key: &str, number: u64, padding: usize) -> Result<()> {
        self.transact(Level::Strict, async |tx| set_number(tx, key, number, padding).await).await
    }

    /// Gives the count before.
    async fn increment(&mut self, key: &str) -> Result<u64> {
        self.transact(Level::Strict, async |tx| {
            let count = number(tx, key).await?;
            set_number(tx, key, count + 1, 0).await.map(|()| count)
        })
        .await
    }

    /// Waits until every worker's object of a kind has reached a number.
    async fn meet(&mut self, kind: &str, least: u64) -> Result<()> {
        let keys: Vec<_> = (0..self.count).map(|index| format!("{kind}/{index}")).collect();
        self.await_numbers(&keys, least).await
    }

    async fn await_number(&mut self, key: &str, least: u64) -> Result<()> {
        self.await_numbers(&[key.into()], least).await
    }

    async fn await_numbers(&mut self, mut keys: &[String], least: u64) -> Result<()> {
        while !keys.is_empty() {
            let mut tx = self.session.begin(Level::Strict).await?;
            let is_behind = loop {
                let Some(key) = keys.first() else { break false };
                match number(&mut tx, key).await {
                    Ok(found) if found >= least => keys = &keys[1..],
                    found => break found.is_ok(),
                }
            };
            if is_behind { self.session.wait(tx).await? } else { self.session.abandon(tx).await? }
        }
        Ok(())
    }

    async fn transact<T>(
        &mut self,
        level: Level,
        body: impl AsyncFn(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        Ok(transact(&mut self.session, level, body).await?.0)
    }
}
