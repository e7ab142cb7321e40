//! The command provider: runs the operator's programs, with no shell.

use super::{Launcher, last_line};
use anyhow::{Context, Result, ensure};
use atoll_cluster::Order;
use rustix::process::{Pid, Signal, kill_process_group};
use std::fs::File;
use tokio::process::Child;

/// A program that is killed, with all that it has started, if it is dropped before its end.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(group) = self.0.id().and_then(|id| Pid::from_raw(id as i32)) {
            _ = kill_process_group(group, Signal::KILL);
        }
    }
}

pub(super) async fn run(launcher: &Launcher, order: &Order) -> Result<()> {
    let (setting, program, name, peer) = match order {
        Order::Start(name) => ("scale_start", &launcher.settings.scale_start, name, ""),
        Order::Stop(node) => ("scale_stop", &launcher.settings.scale_stop, &node.name, &*node.peer),
    };
    let program = program.as_deref().context("the setting has been checked")?;
    // A file and no pipe, since a program may leave a node behind that has its output.
    let output = launcher.data.join(format!("{setting}.log"));
    _ = std::fs::remove_file(&output);
    let file =
        File::create(&output).with_context(|| format!("cannot write {}", output.display()))?;
    let mut command = launcher.command(program, name, file)?;
    let child = command.arg(name).env("ATOLL_SCALE_PEER", peer).process_group(0).spawn();
    let child = child.with_context(|| format!("cannot run `{setting}`, {}", program.display()))?;
    let status = Running(child).0.wait().await?;
    ensure!(status.success(), "`{setting}` ended with {status}{}", last_line(&output));
    Ok(())
}
