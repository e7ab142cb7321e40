//! Runs of the `atoll` binary, as a user's shell makes them.

use super::{HttpClient, PATIENCE, assert_no_panic, eventually};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};
use tokio::time::timeout;

pub const ATOLL: &str = env!("CARGO_BIN_EXE_atoll");

/// The binary, with none of the `ATOLL_*` variables of whoever runs the tests.
pub fn atoll(arguments: &[&str]) -> Command {
    let mut command = Command::new(ATOLL);
    command.args(arguments).env_clear().envs(std::env::var_os("TMPDIR").map(|it| ("TMPDIR", it)));
    command
}

/// `atoll serve` on free ports.
pub fn serve(data: &Path) -> Command {
    let mut command = atoll(&["serve", "--listen=127.0.0.1:0", "--peer-listen=127.0.0.1:0"]);
    command.arg("--stop-with-stdin").arg("--data").arg(data);
    command
}

/// Runs a command to its end. Without `input`, its standard input stays open and silent.
pub async fn run(command: &mut Command, input: Option<&[u8]>) -> Ran {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.kill_on_drop(true).spawn().unwrap();
    let mut stdin = child.stdin.take();
    let feed = async {
        if let Some(input) = input {
            _ = stdin.take().unwrap().write_all(input).await;
        }
    };
    let ((), output) =
        tokio::join!(feed, timeout(super::COMPILE_PATIENCE, child.wait_with_output()));
    let output = output.expect("the command ends").unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_no_panic(&stderr);
    Ran { code: output.status.code(), stdout: output.stdout, stderr }
}

/// Whether a process still runs. One that nobody reaps stays as a zombie, which does not count. It
/// shows as one once its first thread has gone, while the others may still hold its files.
pub fn is_running(pid: impl std::fmt::Display) -> bool {
    let status = fs::read_to_string(format!("/proc/{}/status", pid.to_string().trim()));
    status.is_ok_and(|status| !(status.contains("State:\tZ") && status.contains("Threads:\t1\n")))
}

pub struct Ran {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Ran {
    /// What a run that must have succeeded printed.
    #[track_caller]
    pub fn text(&self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    /// The complaint of a run that must have ended with this code.
    #[track_caller]
    pub fn failure(&self, code: i32) -> String {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        self.stderr.clone()
    }
}

/// A shell in which `ATOLL_URL` and `ATOLL_TOKEN` are exported.
pub struct Shell {
    url: String,
    token: String,
}

impl Shell {
    pub fn new(url: &str, token: &str) -> Self {
        Self { url: url.into(), token: token.into() }
    }

    pub fn with_token(&self, token: &str) -> Self {
        Self::new(&self.url, token)
    }

    /// `atoll` with the words of `line`, which are split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = atoll(&line.split(' ').collect::<Vec<_>>());
        command.env("ATOLL_URL", &self.url).env("ATOLL_TOKEN", &self.token);
        command
    }

    pub async fn run(&self, line: &str) -> Ran {
        run(&mut self.command(line), None).await
    }

    pub async fn pipe(&self, input: &[u8], line: &str) -> Ran {
        run(&mut self.command(line), Some(input)).await
    }
}

/// A command that keeps running. Dropping it kills it, and it may not have panicked by then.
pub struct Process {
    child: Child,
    stdout: Lines<BufReader<ChildStdout>>,
    log: PathBuf,
}

impl Process {
    pub fn start(command: &mut Command, log: PathBuf) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(File::create(&log).unwrap());
        let mut child = command.kill_on_drop(true).spawn().unwrap();
        Self { stdout: BufReader::new(child.stdout.take().unwrap()).lines(), child, log }
    }

    pub fn pid(&self) -> u32 {
        self.child.id().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    /// What it has written to standard error.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// The next lines that it prints, or fewer if it ends.
    pub async fn lines(&mut self, count: usize) -> Vec<String> {
        let mut read = Vec::new();
        while read.len() < count
            && let Some(line) = timeout(PATIENCE, self.stdout.next_line()).await.unwrap().unwrap()
        {
            read.push(line);
        }
        read
    }

    /// Waits until the node that it runs in `data` is ready. The client has no token.
    pub async fn http(&mut self, data: &Path) -> HttpClient {
        eventually(async || {
            assert_eq!(self.child.try_wait().unwrap(), None, "{}", self.log());
            let written = fs::read(data.join("addresses.json")).map_err(|_| self.log())?;
            let addresses: Value = serde_json::from_slice(&written).unwrap();
            let http = HttpClient::new(addresses["url"].as_str().unwrap(), "");
            match http.get("/readyz").send().await {
                Ok(reply) if reply.status == 200 => Ok(http),
                other => Err(format!("{other:?}")),
            }
        })
        .await
    }

    /// Sends a signal, and waits for the process to end.
    pub async fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        // `wait` would close standard input, which is another way to stop a node.
        let _stdin = self.child.stdin.take();
        self.close_stdin().await
    }

    /// Closes standard input, and waits for the process to end.
    pub async fn close_stdin(&mut self) -> ExitStatus {
        timeout(PATIENCE, self.child.wait()).await.expect("the process ends").unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let log = fs::read_to_string(&self.log).unwrap_or_default();
            assert_no_panic(&log);
            // All that `atoll dev` says of a node's panic.
            assert!(!log.contains("SIGABRT"), "{log}");
        }
    }
}
