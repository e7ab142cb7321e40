//! A command that mounts through FUSE, and its process while it does.

use crate::stage::Stage;
use anyhow::{Context, Result, ensure};
use atoll_testkit::{Cluster, Poll};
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

    /// `atoll mount` of a space, which asks the node at `first` for as long as that answers.
    pub fn of_space(
        stage: &Stage,
        cluster: &Cluster,
        first: usize,
        space: &str,
        path: PathBuf,
    ) -> Result<Self> {
        let mut command = Command::new(stage.binary()?);
        command.args(["mount", space]).env("ATOLL_URL", cluster.urls(first));
        command.env("ATOLL_TOKEN", cluster.admin_token());
        Ok(Self::new(command, path))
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
