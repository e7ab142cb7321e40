//! A command that mounts through FUSE, and its process while it does.

use anyhow::{Context, Result, ensure};
use atoll_testkit::Poll;
use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

pub struct Mount {
    command: Command,
    pub path: PathBuf,
    process: Option<Child>,
}

impl Mount {
    /// `command` mounts on the folder that is given to it as its last argument.
    pub fn new(mut command: Command, path: PathBuf) -> Self {
        command.arg(&path).stderr(Stdio::null());
        Self { command, path, process: None }
    }

    pub async fn remount(&mut self) -> Result<()> {
        self.stop();
        fs::create_dir_all(&self.path)?;
        let program = self.command.get_program().display().to_string();
        let process = self.command.spawn().with_context(|| format!("cannot run {program}"))?;
        let process = self.process.insert(process);
        let poll = Poll::within(Duration::from_secs(20));
        while !fs::read_to_string("/proc/mounts")?.contains(&*self.path.to_string_lossy()) {
            ensure!(process.try_wait()?.is_none(), "{program} has ended without mounting");
            poll.again(format!("{program} has not mounted")).await?;
        }
        Ok(())
    }

    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref().map(Child::id)
    }

    pub fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            _ = Command::new("fusermount3").arg("-uz").arg(&self.path).output();
            _ = process.kill().and_then(|()| process.wait());
        }
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.stop();
    }
}
