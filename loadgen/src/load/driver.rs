//! Drives a workload on each connection, in a closed loop or at a fixed rate.

use super::pace::Pace;
use super::{Summary, Tally};
use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{Instant, interval_at, sleep, timeout, timeout_at};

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
    /// A closed loop that shows no progress.
    pub fn closed(duration: Duration, depth: u32) -> Self {
        Self { duration, depth, rate: None, progress: false }
    }

    /// The timetable of one of `count` connections, which take turns.
    pub fn pace(self, start: Instant, index: u32, count: u32) -> Pace {
        let gap = self.rate.map(|rate| SECOND.mul_f64(f64::from(self.depth) / rate as f64));
        let due = start + gap.unwrap_or_default() * index;
        Pace { due, interval: gap.map(|gap| gap * count), end: start + self.duration }
    }

    /// Opens a connection to each address, and drives its workload until the time is up.
    pub async fn run<W: Workload>(self, workloads: Vec<(String, W)>) -> Result<Summary> {
        let mut streams = Vec::new();
        for (address, _) in &workloads {
            streams.push(connect(address).await?);
        }
        let tally = Arc::new(Mutex::new(Tally::default()));
        let (start, count) = (Instant::now(), workloads.len() as u32);
        let mut tasks = JoinSet::new();
        for (index, ((address, workload), stream)) in (0..).zip(workloads.into_iter().zip(streams))
        {
            let connection = Connection {
                address,
                stream: Some(stream),
                workload,
                buffer: Vec::new(),
                depth: self.depth.into(),
                tally: tally.clone(),
            };
            tasks.spawn(connection.drive(start, self.pace(start, index, count)));
        }
        tokio::select! {
            _ = tasks.join_all() => {}
            () = self.show_progress(start, &tally), if self.progress => {}
        }
        // A slow rate can leave nothing to send in the last moments, which still count. The wait
        // for the last refusals does not, as the server has no work by then.
        let tally = tally.lock();
        Ok(tally.summary(tally.last_success().max(self.duration)))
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

struct Connection<W> {
    address: String,
    stream: Option<TcpStream>,
    workload: W,
    buffer: Vec<u8>,
    depth: u64,
    tally: Arc<Mutex<Tally>>,
}

impl<W: Workload> Connection<W> {
    async fn drive(mut self, start: Instant, mut pace: Pace) {
        // One timer for the whole run costs less than one for each round.
        let (mut since, end) = (Instant::now(), pace.end);
        let rounds = async {
            while let Some(next) = pace.next().await {
                since = next;
                let result = self.round().await;
                {
                    let (mut tally, now) = (self.tally.lock(), Instant::now());
                    tally.time(now - since, self.depth);
                    tally.end_round(now - start);
                }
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
        pace.abandon(self.depth, &mut tally);
    }

    /// A round that fails leaves no stream, so the next one connects again.
    async fn round(&mut self) -> Result<()> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => connect(&self.address).await?,
        };
        round_trip(&mut stream, &mut self.buffer, &mut self.workload, &self.tally).await?;
        self.stream = Some(stream);
        Ok(())
    }
}

/// Sends a workload's next round, and gives it the reply.
pub async fn round_trip(
    stream: &mut TcpStream,
    buffer: &mut Vec<u8>,
    workload: &mut impl Workload,
    tally: &Mutex<Tally>,
) -> Result<()> {
    buffer.clear();
    workload.request(buffer);
    stream.write_all(buffer).await?;
    buffer.clear();
    loop {
        read_more(stream, buffer).await?;
        if workload.reply(buffer, tally)? {
            return Ok(());
        }
    }
}

/// Appends at least one more byte of a reply.
pub async fn read_more(stream: &mut (impl AsyncRead + Unpin), buffer: &mut Vec<u8>) -> Result<()> {
    ensure!(buffer.len() < MAX_REPLY_BYTES, "a reply is over {MAX_REPLY_BYTES} bytes");
    buffer.reserve(READ_BYTES);
    ensure!(stream.read_buf(buffer).await? > 0, "the server closed the connection");
    Ok(())
}

pub async fn connect(address: &str) -> Result<TcpStream> {
    let connect = async { anyhow::Ok(timeout(CONNECT_TIME, TcpStream::connect(address)).await??) };
    let stream = connect.await.with_context(|| format!("cannot connect to {address}"))?;
    stream.set_nodelay(true)?;
    Ok(stream)
}
