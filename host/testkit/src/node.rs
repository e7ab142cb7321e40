//! One node: a data folder, a log file and, while it runs, a child process.

use crate::Poll;
use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

const LOG_TAIL_BYTES: u64 = 2000;

#[derive(Default, Deserialize)]
struct Addresses {
    url: String,
    peer: String,
    #[serde(default)]
    memcache: String,
}

/// A node of a local cluster. Dropping it kills its process.
pub struct Node {
    /// Settings by their snake_case names, over those of the cluster. They apply at each start.
    pub settings: BTreeMap<String, String>,
    pub(crate) id: String,
    pub(crate) starts: usize,
    data: PathBuf,
    addresses: Addresses,
    child: Option<Child>,
    paused: bool,
    /// The length of the log when its latest process started.
    earlier_log_bytes: u64,
}

impl Node {
    pub(crate) fn new(data: PathBuf, settings: BTreeMap<String, String>) -> Self {
        let (id, starts, addresses, child, paused, earlier_log_bytes) = Default::default();
        Self { settings, id, starts, data, addresses, child, paused, earlier_log_bytes }
    }

    /// Its id in the cluster. Empty until it has first been ready.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The URL that it listens at, or last did.
    pub fn url(&self) -> &str {
        &self.addresses.url
    }

    /// The address that it listens at for peers, or last did.
    pub fn peer(&self) -> &str {
        &self.addresses.peer
    }

    /// The address that it listens at for memcached clients, or last did. Empty if there is none.
    pub fn memcache(&self) -> &str {
        &self.addresses.memcache
    }

    /// Its data folder.
    pub fn data(&self) -> &Path {
        &self.data
    }

    /// The file that gathers the output of all its runs.
    pub fn log(&self) -> PathBuf {
        self.data.with_extension("log")
    }

    /// What its latest process has written to that file so far.
    pub fn latest_output(&self) -> String {
        let mut output = Vec::new();
        _ = File::open(self.log()).and_then(|mut log| {
            log.seek(SeekFrom::Start(self.earlier_log_bytes))?;
            log.read_to_end(&mut output)
        });
        String::from_utf8_lossy(&output).into_owned()
    }

    /// The id of its latest process, unless [`Node::kill`] ended that.
    pub fn pid(&self) -> Option<u32> {
        self.child.as_ref().map(Child::id)
    }

    /// How its process ended, if it has and [`Node::kill`] was not the cause.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.as_mut()?.try_wait().ok()?
    }

    /// Whether it has a process, paused or not.
    pub fn is_running(&mut self) -> bool {
        self.child.is_some() && self.exit_status().is_none()
    }

    /// Whether it is stopped by [`Node::pause`].
    pub fn is_paused(&self) -> bool {
        self.paused
    }

    /// Sends SIGKILL, and waits for the process to go.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            _ = child.kill();
            _ = child.wait();
        }
        self.paused = false;
    }

    /// Sends SIGSTOP.
    pub fn pause(&mut self) {
        self.signal(Signal::STOP);
        self.paused = true;
    }

    /// Sends SIGCONT.
    pub fn resume(&mut self) {
        self.signal(Signal::CONT);
        self.paused = false;
    }

    /// Sends SIGTERM. See [`Node::await_exit`].
    pub fn terminate(&mut self) {
        self.signal(Signal::TERM);
        self.resume();
    }

    /// Waits for the process to end by itself.
    pub async fn await_exit(&mut self, limit: Duration) -> Result<ExitStatus> {
        let poll = Poll::within(limit);
        while self.is_running() {
            poll.again(format!("the node in {} still runs", self.data.display())).await?;
        }
        self.exit_status().context("the node was killed, so it has no exit status")
    }

    /// Fails, quoting the log, if the process has ended by itself.
    pub fn check_alive(&mut self) -> Result<()> {
        match self.exit_status() {
            Some(status) => bail!("a node ended ({status}). {}", self.quote_log()),
            None => Ok(()),
        }
    }

    /// The log's name and last lines, for an error message.
    pub fn quote_log(&self) -> String {
        let mut tail = Vec::new();
        _ = File::open(self.log()).and_then(|mut log| {
            log.seek(SeekFrom::Start(log.metadata()?.len().saturating_sub(LOG_TAIL_BYTES)))?;
            log.take(LOG_TAIL_BYTES).read_to_end(&mut tail)
        });
        format!("{} ends:\n{}", self.log().display(), String::from_utf8_lossy(&tail).trim_end())
    }

    /// Runs `command` with the node's folder added, and waits until it listens.
    pub(crate) async fn start(&mut self, mut command: Command, limit: Duration) -> Result<()> {
        // The node takes its former ports from this file, so an old one is told by its time.
        let path = self.data.join("addresses.json");
        let written = || fs::metadata(&path).and_then(|metadata| metadata.modified()).ok();
        let before = written();

        let log = File::options().create(true).append(true).open(self.log());
        let log = log.with_context(|| format!("cannot write {}", self.log().display()))?;
        // The pipe closes when this process dies, however it dies. A group of its own keeps a
        // terminal's Ctrl-C from the node, and has the kernel wake it if it is orphaned paused.
        command.arg("--data").arg(&self.data).arg("--stop-with-stdin").process_group(0);
        command.stdin(Stdio::piped()).stdout(log.try_clone()?).stderr(log);
        let program = command.get_program().display().to_string();
        self.kill();
        self.starts += 1;
        self.earlier_log_bytes = fs::metadata(self.log())?.len();
        self.child = Some(command.spawn().with_context(|| format!("cannot run {program}"))?);

        let poll = Poll::within(limit);
        while written().is_none_or(|time| Some(time) == before) {
            self.check_alive()?;
            poll.again(format!("a node does not listen; see {}", self.log().display())).await?;
        }
        self.addresses = serde_json::from_slice(&fs::read(&path)?)
            .with_context(|| format!("cannot make sense of {}", path.display()))?;
        Ok(())
    }

    fn signal(&mut self, signal: Signal) {
        // A child that has not been reaped keeps its pid, so this reaches no other process.
        if self.is_running()
            && let Some(child) = &self.child
        {
            _ = kill_process(Pid::from_child(child), signal);
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
    }
}
