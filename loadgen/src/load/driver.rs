//! Drives a workload on each connection, in a closed loop or at a fixed rate.

use super::{Summary, Tally};
use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{Instant, interval_at, sleep, sleep_until, timeout, timeout_at};

const CONNECT_TIME: Duration = Duration::from_secs(5);
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
/// How long the last replies may take after the run's end.
const GRACE: Duration = Duration::from_secs(10);
const READ_BYTES: usize = 16 << 10;
const MAX_REPLY_BYTES: usize = 128 << 20;
const SECOND: Duration = Duration::from_secs(1);

/// One connection's traffic. A round is one write of operations, and the replies to all of them.
pub trait Workload: Send + 'static {
    /// Appends the next round's bytes.
    fn request(&mut self, out: &mut Vec<u8>);

    /// If `input` holds the round's whole reply, counts each operation and gives true.
    fn reply(&mut self, input: &[u8], tally: &Mutex<Tally>) -> Result<bool>;
}

#[derive(Clone, Copy)]
pub struct Plan {
    pub duration: Duration,
    /// The operations in a round.
    pub depth: u32,
    /// Operations per second over all connections, or `None` for a closed loop.
    pub rate: Option<u64>,
    pub progress: bool,
}

impl Plan {
    /// Opens a connection to each address, and drives its workload until the time is up.
    pub async fn run<W: Workload>(self, workloads: Vec<(String, W)>) -> Result<Summary> {
        let mut streams = Vec::new();
        for (address, _) in &workloads {
            streams.push(connect(address).await?);
        }
        let tally = Arc::new(Mutex::new(Tally::default()));
        let (start, count) = (Instant::now(), workloads.len() as u32);
        let gap = self.rate.map(|rate| SECOND.mul_f64(f64::from(self.depth) / rate as f64));
        let mut tasks = JoinSet::new();
        for (index, ((address, workload), stream)) in (0..).zip(workloads.into_iter().zip(streams))
        {
            let pace = gap.map(|gap| Pace { due: start + gap * index, interval: gap * count });
            let connection = Connection {
                address,
                stream: Some(stream),
                workload,
                buffer: Vec::new(),
                depth: self.depth.into(),
                tally: tally.clone(),
            };
            tasks.spawn(connection.drive(pace, start + self.duration));
        }
        tokio::select! {
            _ = tasks.join_all() => {}
            () = self.show_progress(start, &tally), if self.progress => {}
        }
        // A slow rate can leave nothing to send in the last moments, which still count.
        Ok(tally.lock().summary(start.elapsed().max(self.duration)))
    }

    async fn show_progress(self, start: Instant, tally: &Mutex<Tally>) {
        let style = ProgressStyle::with_template("{bar:24} {pos}/{len} s  {msg}");
        let bar = ProgressBar::new(self.duration.as_secs())
            .with_style(style.expect("the template is valid"));
        let (mut ticks, mut before) = (interval_at(start + SECOND, SECOND), 0);
        loop {
            let second = (ticks.tick().await - start).as_secs();
            let so_far = tally.lock().summary(SECOND);
            let (rate, failed) = (so_far.succeeded - before, so_far.failed);
            let message = format!("{rate}/s, p99 {:.2} ms, {failed} failed", so_far.latency_ms.p99);
            before = so_far.succeeded;
            if bar.is_hidden() {
                _ = writeln!(std::io::stderr(), "{second:>4} s  {message}");
            }
            bar.set_position(second);
            bar.set_message(message);
        }
    }
}

/// A connection's timetable. It never slips, so a stall shows in every round that it delays.
struct Pace {
    due: Instant,
    interval: Duration,
}

impl Pace {
    /// Waits for the next round, and gives the time from which its latency counts.
    async fn next(&mut self, end: Instant) -> Option<Instant> {
        let (due, now) = (self.due, Instant::now());
        if due.max(now) >= end {
            return None;
        }
        self.due += self.interval;
        if due <= now {
            return Some(due);
        }
        // The connection is idle, so the timer's lateness is not the server's doing.
        sleep_until(due).await;
        Some(Instant::now())
    }

    /// Counts the rounds that were due but never sent, with the time that they had waited. Left
    /// out, they would hide a stall that lasts to the end of the run.
    fn abandon(&self, end: Instant, depth: u64, tally: &mut Tally) {
        const MAX_STEPS: u64 = 1000;
        let behind = end.saturating_duration_since(self.due);
        let rounds = behind.as_nanos().div_ceil(self.interval.as_nanos().max(1)) as u64;
        let step = rounds.div_ceil(MAX_STEPS).max(1);
        for round in (0..rounds).step_by(step as usize) {
            let waited = behind.mul_f64(1.0 - round as f64 / rounds as f64);
            tally.time(waited, step.min(rounds - round) * depth);
        }
        tally.unsent += rounds * depth;
    }
}

struct Connection<W> {
    address: String,
    stream: Option<TcpStream>,
    workload: W,
    buffer: Vec<u8>,
    depth: u64,
    tally: Arc<Mutex<Tally>>,
}

impl<W: Workload> Connection<W> {
    async fn drive(mut self, mut pace: Option<Pace>, end: Instant) {
        // One timer for the whole run costs less than one for each round.
        let mut since = Instant::now();
        let rounds = async {
            loop {
                let next = match &mut pace {
                    Some(pace) => pace.next(end).await,
                    None => Some(Instant::now()).filter(|&now| now < end),
                };
                let Some(next) = next else { break };
                since = next;
                let result = self.round().await;
                self.tally.lock().time(since.elapsed(), self.depth);
                if let Err(error) = result {
                    self.tally.lock().fail("connection", &format!("{error:#}"), self.depth);
                    sleep(RECONNECT_PAUSE).await;
                }
            }
        };
        let finished = timeout_at(end + GRACE, rounds).await;
        let mut tally = self.tally.lock();
        if finished.is_err() {
            tally.time(since.elapsed(), self.depth);
            tally.fail("timeout", "no reply had come 10 s after the run's end", self.depth);
        }
        if let Some(pace) = pace {
            pace.abandon(end, self.depth, &mut tally);
        }
    }

    /// A round that fails leaves no stream, so the next one connects again.
    async fn round(&mut self) -> Result<()> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => connect(&self.address).await?,
        };
        self.buffer.clear();
        self.workload.request(&mut self.buffer);
        stream.write_all(&self.buffer).await?;
        self.buffer.clear();
        loop {
            read_more(&mut stream, &mut self.buffer).await?;
            if self.workload.reply(&self.buffer, &self.tally)? {
                self.stream = Some(stream);
                return Ok(());
            }
        }
    }
}

/// Appends at least one more byte of a reply.
pub async fn read_more(stream: &mut TcpStream, buffer: &mut Vec<u8>) -> Result<()> {
    ensure!(buffer.len() < MAX_REPLY_BYTES, "a reply is over {MAX_REPLY_BYTES} bytes");
    buffer.reserve(READ_BYTES);
    ensure!(stream.read_buf(buffer).await? > 0, "the server closed the connection");
    Ok(())
}

async fn connect(address: &str) -> Result<TcpStream> {
    let connect = async { anyhow::Ok(timeout(CONNECT_TIME, TcpStream::connect(address)).await??) };
    let stream = connect.await.with_context(|| format!("cannot connect to {address}"))?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn rounds_behind_a_stall_count_from_when_they_were_due() {
        let now = Instant::now();
        let mut pace = Pace { due: now - SECOND * 3, interval: SECOND };
        for late in [3, 2, 1] {
            assert_eq!(pace.next(now + SECOND * 3600).await, Some(now - SECOND * late));
        }
    }

    #[test]
    fn rounds_that_a_stall_kept_from_being_sent_are_in_the_percentiles() {
        let (due, mut tally) = (Instant::now(), Tally::default());
        Pace { due, interval: SECOND / 1000 }.abandon(due + SECOND * 10, 4, &mut tally);
        let summary = tally.summary(SECOND);
        assert_eq!(summary.unsent, 40_000);
        assert!((4900.0..5100.0).contains(&summary.latency_ms.p50));
    }
}
