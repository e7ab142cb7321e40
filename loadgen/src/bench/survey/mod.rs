//! `bench survey`: every feature through every interface that has it, each beside a peer or a floor.
//!
//! A *row* is one feature of the `table`, at one size, through one interface. In a turn, a side
//! stores a `Sample`, its `Driver` repeats the operation on that, one at a time, and the sample is
//! read back. Every result is checked, and only what a driver puts on the `Clock` is timed. The
//! row's *gap* is Atoll's median time over the peer's. As in a `duel`, a server is stopped outside
//! its turns.
//!
//! With one operation in flight, this measures latency. `scripts/bench speed` measures throughput.

mod client;
mod command;
mod guests;
mod http;
mod memcached;
mod node;
mod peers;
mod sample;
mod socket;
mod table;

use super::redis::Redis;
use super::{CLIENT_CORE, process};
use crate::figures::{Spread, median};
use crate::stage::Stage;
use anyhow::{Context, Result, ensure};
use node::Node;
use sample::{Object, Sample};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use table::{Interface, Operation, Peer, Row};
use tokio::time::timeout;

const WORST_GAP: f64 = 3.0;
/// The fewest times that a turn gives, however long they take.
const MIN_REPEATS: usize = 3;
const LONGEST_TURN: Duration = Duration::from_secs(120);

/// One way to do operations: an interface of Atoll's, or a peer.
trait Driver {
    /// Does the operation once, and gives the objects that it returned.
    async fn run(
        &mut self,
        operation: Operation,
        sample: &Sample,
        clock: &mut Clock,
    ) -> Result<Vec<Object>>;
}

/// Adds up the parts of an operation that count.
#[derive(Default)]
struct Clock(Duration);

impl Clock {
    async fn time<T>(&mut self, work: impl Future<Output = T>) -> T {
        let start = Instant::now();
        let result = work.await;
        self.0 += start.elapsed();
        result
    }
}

#[derive(clap::Args)]
pub struct Survey {
    /// Run only the rows that have this in their names, such as "scan" or "Python"
    #[arg(long, default_value = "", value_name = "TEXT")]
    only: String,
    /// One round of 0.1 s for each row, and not three of 0.3 s
    #[arg(long)]
    short: bool,
    /// The Valkey or Redis server to run. Of several, the first is taken
    #[arg(long, required = true, value_name = "FILE")]
    redis: Vec<PathBuf>,
    #[command(flatten)]
    stage: Stage,
}

impl Survey {
    pub async fn run(self) -> Result<()> {
        let rows = Vec::from_iter(table::rows().filter(|row| row.name().contains(&self.only)));
        ensure!(!rows.is_empty(), "no row has {:?} in its name", self.only);
        process::pin_self(CLIENT_CORE)?;
        self.stage.run(async |folder| self.survey(&rows, folder).await).await
    }

    async fn survey(&self, rows: &[Row], folder: &Path) -> Result<()> {
        let redis = Redis::start(&self.redis[0], &folder.join("redis"), true, 0).await?;
        let node = Node::start(&self.stage, folder, rows).await?;
        process::pause(&[node.pids(), redis.pids()].concat())?;
        let sides = Sides { node, redis, folder };
        say!("The peer is {}, with appendfsync always\n", sides.redis.name);
        say!("{}", Gap::HEADING);
        let mut gaps = Vec::new();
        for (index, row) in rows.iter().enumerate() {
            if rows[..index].last().is_none_or(|last| last.feature != row.feature) {
                // Or it would flush the last feature's writes in this one's turns.
                let pids = sides.node.pids();
                while_resumed(&pids, process::await_idle(&pids)).await?;
            }
            match self.measure(row, &sides).await {
                Ok(gap) => {
                    say!("{}", gap.line);
                    gaps.push(gap);
                }
                Err(error) => say!("{:<44} FAILED: {error:#}", row.name()),
            }
        }
        gaps.sort_by(|a, b| b.ratio.total_cmp(&a.ratio));
        say!("\nThe worst first:\n{}", Gap::HEADING);
        gaps.iter().for_each(|gap| say!("{}", gap.line));
        let over = gaps.iter().filter(|gap| gap.ratio > WORST_GAP).count();
        say!("\n{over} of {} rows are over {WORST_GAP} times their peer", gaps.len());
        ensure!(gaps.len() == rows.len(), "{} rows failed", rows.len() - gaps.len());
        Ok(())
    }

    async fn measure(&self, row: &Row, sides: &Sides<'_>) -> Result<Gap> {
        let (rounds, milliseconds) = if self.short { (1, 100) } else { (3, 300) };
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for round in 0..rounds {
            let duration = Duration::from_millis(milliseconds);
            let turn = Turn { operation: row.operation, sample: Sample::new(row, round), duration };
            let atoll = sides.atoll(row.interface, turn.clone());
            ours.push(while_resumed(&sides.node.pids(), atoll).await?);
            let peer = while_resumed(&sides.redis.pids(), sides.peer(row, turn)).await;
            theirs.push(peer.context("the peer failed")?);
        }
        Ok(Gap::new(row, &ours, &theirs))
    }
}

async fn while_resumed<T>(pids: &[u32], work: impl Future<Output = Result<T>>) -> Result<T> {
    process::resume(pids).await?;
    let result = timeout(LONGEST_TURN, work).await.context("the turn does not end").flatten();
    process::pause(pids).and(result)
}

struct Sides<'a> {
    node: Node,
    redis: Redis,
    folder: &'a Path,
}

impl Sides<'_> {
    async fn atoll(&self, interface: Interface, mut turn: Turn) -> Result<f64> {
        let target = &self.node.prepare(turn.operation, &turn.sample).await?;
        let seconds = match interface {
            Interface::Http => turn.repeat(http::Plain::open(target).await?).await,
            Interface::Encoded(format) => {
                turn.repeat(http::Encoded::open(target, format).await?).await
            }
            Interface::Client => turn.repeat(client::Client::new(target)).await,
            Interface::Command => turn.repeat(command::Command::new(target)).await,
            Interface::Memcached => turn.repeat(memcached::Memcached::open(target).await?).await,
            Interface::Sdk(language) => {
                turn.repeat(guests::Sdk::open(target, language, &turn.sample).await?).await
            }
            Interface::WasiKeyValue | Interface::WasiHttp => {
                turn.repeat(guests::Wasi::open(target).await?).await
            }
        };
        let stored = target.read_back(turn.operation, &turn.sample).await;
        seconds.and_then(|seconds| turn.check_stored(&stored?).map(|()| seconds))
    }

    async fn peer(&self, row: &Row, mut turn: Turn) -> Result<f64> {
        let mut valkey = peers::Valkey::open(&self.redis).await?;
        let seconds = match row.peer {
            Peer::File => turn.repeat(peers::FileCopy::new(self.folder, &turn.sample)?).await?,
            Peer::Valkey | Peer::Lua => {
                valkey.store(&turn.sample).await?;
                let seconds = match row.peer {
                    Peer::Lua => turn.repeat(peers::Lua::open(&self.redis).await?).await?,
                    _ => turn.repeat(peers::Valkey::open(&self.redis).await?).await?,
                };
                turn.check_stored(&valkey.read_back(&turn.sample).await?)?;
                seconds
            }
        };
        Ok(seconds + if row.starts_process() { peers::process_start().await? } else { 0.0 })
    }
}

/// One side's part in a round.
#[derive(Clone)]
struct Turn {
    operation: Operation,
    sample: Sample,
    duration: Duration,
}

impl Turn {
    /// Gives the median of the times, in seconds. The first, which warms up, is left out.
    async fn repeat(&mut self, mut driver: impl Driver) -> Result<f64> {
        self.once(&mut driver).await?;
        let (start, mut times) = (Instant::now(), Vec::new());
        while times.len() < MIN_REPEATS || start.elapsed() < self.duration {
            times.push(self.once(&mut driver).await?);
        }
        Ok(median(times.iter().map(Duration::as_secs_f64)))
    }

    async fn once(&mut self, driver: &mut impl Driver) -> Result<Duration> {
        use Operation::*;
        let (operation, sample, mut clock) = (self.operation, &mut self.sample, Clock::default());
        let before = (operation == Txn).then(|| sample.clone());
        if matches!(operation, Set | Txn | Watch | Enqueue | RunDue | Import) {
            sample.revise();
        }
        let found = driver.run(operation, sample, &mut clock).await?;
        match operation {
            Get | Scan | Txn | Call | Watch | Export => {
                before.as_ref().unwrap_or(sample).check(&found)?
            }
            List => sample.check_keys(&found)?,
            Set | Enqueue | RunDue | Import | Backup | Restore => {}
        }
        Ok(clock.0)
    }

    fn check_stored(&self, stored: &[Object]) -> Result<()> {
        self.sample.check(stored).context("what is stored in the end is wrong")
    }
}

struct Gap {
    ratio: f64,
    line: String,
}

impl Gap {
    const HEADING: &str = "ROW                                            ATOLL µs    PEER µs  PEER                   GAP";

    /// From each side's time in each round.
    fn new(row: &Row, ours: &[f64], theirs: &[f64]) -> Self {
        let ratios = Spread::of(ours.iter().zip(theirs).map(|(ours, theirs)| ours / theirs));
        let rounds = ours.len();
        let [ours, theirs] = [ours, theirs].map(|times| 1e6 * median(times.iter().copied()));
        let (name, peer) = (row.name(), row.peer_name());
        let mark = if ratios.median > WORST_GAP { "  OVER" } else { "" };
        let gap = if rounds > 1 { format!("{ratios:.1}") } else { format!("{:.1}", ratios.median) };
        let line = format!("{name:<44} {ours:>10.0} {theirs:>10.0}  {peer:<22} {gap}{mark}");
        Self { ratio: ratios.median, line }
    }
}
