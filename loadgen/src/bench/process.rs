//! Pinning, pausing and profiling processes, and the time and memory that they use. Linux only.

use super::SERVER_CORE;
use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// The unit of times in /proc, which Linux keeps at 100 a second whatever its timer does.
const TICK: Duration = Duration::from_millis(10);
const IDLE_WINDOW: Duration = Duration::from_millis(200);
const MAX_IDLE_WINDOWS: u32 = 300;
/// For a server's overdue timers to fire. A request that came before would count the pause as its wait.
const WAKE_TIME: Duration = Duration::from_millis(25);

pub fn pin_self(core: usize) -> Result<()> {
    let pid = std::process::id().to_string();
    let output = Command::new("taskset").args(["-a", "-p", "-c", &core.to_string(), &pid]).output();
    let output = output.context("cannot run taskset; install util-linux")?;
    let cause = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "the benchmark needs cores 0 and 1: {}", cause.trim());
    Ok(())
}

/// A peer's command, which is killed when it is dropped or this process dies.
pub fn peer(program: &Path, log: &Path, is_pinned: bool) -> Result<tokio::process::Command> {
    let (mut command, log) = (tokio::process::Command::new("setpriv"), File::create(log)?);
    command.args(["--pdeathsig", "KILL"]);
    if is_pinned {
        command.args(["taskset", "-c", &SERVER_CORE.to_string()]);
    }
    command.arg(program).kill_on_drop(true).stdin(Stdio::null());
    command.stdout(log.try_clone()?).stderr(log);
    Ok(command)
}

/// Addresses on loopback that are free, for peers that cannot pick their own.
pub fn free_addresses(count: usize) -> Result<Vec<SocketAddr>> {
    let listeners: Vec<_> = (0..count).map(|_| TcpListener::bind("127.0.0.1:0")).collect();
    listeners.into_iter().map(|listener| Ok(listener?.local_addr()?)).collect()
}

/// Ends a server's turn: stops its processes, so that whatever they have put off waits for their
/// next turn, and has the kernel write out what they have left with it. Gives the time that took.
pub fn pause(pids: &[u32]) -> Result<Duration> {
    let start = Instant::now();
    signal(pids, Signal::STOP)?;
    rustix::fs::sync();
    Ok(start.elapsed())
}

/// Starts a server's turn.
pub async fn resume(pids: &[u32]) -> Result<()> {
    signal(pids, Signal::CONT)?;
    tokio::time::sleep(WAKE_TIME).await;
    Ok(())
}

fn signal(pids: &[u32], signal: Signal) -> Result<()> {
    pids.iter().try_for_each(|&pid| {
        let process = Pid::from_raw(pid.try_into()?).context("no process has the id 0")?;
        kill_process(process, signal).with_context(|| format!("cannot signal process {pid}"))
    })
}

/// Samples a process's stacks with `perf` for a while.
pub async fn profile(pid: u32, time: Duration, file: &Path) -> Result<()> {
    let mut perf = tokio::process::Command::new("perf");
    // The timer works in any virtual machine, and DWARF needs no frame pointers.
    perf.args(["record", "--event=cpu-clock", "--freq=997", "--call-graph=dwarf,16384"]);
    perf.args(["--no-buildid-cache", &format!("--pid={pid}"), "--output"]).arg(file);
    perf.args(["--", "sleep", &time.as_secs_f64().to_string()]).kill_on_drop(true);
    let output = perf.output().await.context("cannot run perf; install linux-perf")?;
    let cause = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "perf failed: {}", cause.trim());
    Ok(())
}

/// The user and system time of all these processes' threads.
pub fn time(pids: &[u32]) -> Result<Duration> {
    pids.iter().map(|&pid| times_from(pid, 11)).sum()
}

/// The same of this process's children that have ended.
pub fn children_time() -> Result<Duration> {
    times_from(std::process::id(), 13)
}

fn times_from(pid: u32, field: usize) -> Result<Duration> {
    let path = format!("/proc/{pid}/stat");
    let stat = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    // The process's name may hold spaces, so fields are counted from its closing bracket.
    let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
    Ok(TICK * fields.skip(field).take(2).map(str::parse::<u32>).sum::<Result<u32, _>>()?)
}

/// Waits until servers have done the work that they put off, and gives their time by then.
pub async fn await_idle(pids: &[u32]) -> Result<Duration> {
    let mut before = time(pids)?;
    for _ in 0..MAX_IDLE_WINDOWS {
        tokio::time::sleep(IDLE_WINDOW).await;
        let now = time(pids)?;
        if now - before <= TICK * pids.len() as u32 {
            return Ok(now);
        }
        before = now;
    }
    anyhow::bail!("the processes {pids:?} stay busy with no load, which would slow the next run")
}

/// The memory that a process has now.
pub fn resident_bytes(pid: u32) -> Result<u64> {
    memory(pid, "VmRSS:")
}

/// The most that it has had.
pub fn peak_bytes(pid: u32) -> Result<u64> {
    memory(pid, "VmHWM:")
}

/// What it has mapped to write to, which is what `RLIMIT_DATA` bounds.
pub fn writable_bytes(pid: u32) -> Result<u64> {
    memory(pid, "VmData:")
}

/// Starts [`peak_bytes`] anew from what the process has now.
pub fn reset_peak(pid: u32) -> Result<()> {
    let path = format!("/proc/{pid}/clear_refs");
    fs::write(&path, "5").with_context(|| format!("cannot write {path}"))
}

/// The bytes that it has caused to be written to disks, in whole pages.
pub fn written_bytes(pid: u32) -> Result<u64> {
    figure(pid, "io", "write_bytes:")
}

fn memory(pid: u32, label: &str) -> Result<u64> {
    Ok(figure(pid, "status", label)? << 10)
}

fn figure(pid: u32, file: &str, label: &str) -> Result<u64> {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}"))?;
    let line = text.lines().find_map(|line| line.strip_prefix(label));
    let figure = line.and_then(|line| line.split_whitespace().next());
    Ok(figure.with_context(|| format!("process {pid} has no {label}"))?.parse()?)
}
