//! Pinning to a core, and the processor time that a process has used. Linux only.

use super::SERVER_CORE;
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

/// The unit of times in /proc, which Linux keeps at 100 a second whatever its timer does.
const TICK: Duration = Duration::from_millis(10);
const IDLE_WINDOW: Duration = Duration::from_millis(250);
const MAX_IDLE_WINDOWS: u32 = 120;

pub fn pin_self(core: usize) -> Result<()> {
    let pid = std::process::id().to_string();
    let output = Command::new("taskset").args(["-a", "-p", "-c", &core.to_string(), &pid]).output();
    let output = output.context("cannot run taskset; install util-linux")?;
    let cause = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "the benchmark needs cores 0 and 1: {}", cause.trim());
    Ok(())
}

/// A peer's command, pinned, and killed when it is dropped or this process dies.
pub fn on_server_core(program: &Path, log: &Path) -> Result<tokio::process::Command> {
    let (mut command, log) = (tokio::process::Command::new("setpriv"), File::create(log)?);
    command.args(["--pdeathsig", "KILL", "taskset", "-c", &SERVER_CORE.to_string()]).arg(program);
    command.kill_on_drop(true).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
    Ok(command)
}

/// The user and system time of all of a process's threads.
pub fn time(pid: u32) -> Result<Duration> {
    times_from(pid, 11)
}

/// The same of this process's children that have ended.
pub fn children_time() -> Result<Duration> {
    times_from(std::process::id(), 13)
}

fn times_from(pid: u32, field: usize) -> Result<Duration> {
    let path = format!("/proc/{pid}/stat");
    let stat = std::fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    // The process's name may hold spaces, so fields are counted from its closing bracket.
    let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
    Ok(TICK * fields.skip(field).take(2).map(str::parse::<u32>).sum::<Result<u32, _>>()?)
}

/// Waits until a server has done the work that it put off, and gives its time by then.
pub async fn await_idle(pid: u32) -> Result<Duration> {
    let mut before = time(pid)?;
    for _ in 0..MAX_IDLE_WINDOWS {
        tokio::time::sleep(IDLE_WINDOW).await;
        let now = time(pid)?;
        if now - before <= TICK {
            return Ok(now);
        }
        before = now;
    }
    anyhow::bail!("process {pid} stays busy with no load, which would slow the other server")
}
