//! The `atoll` command. Each operation starts it anew, but a watch keeps one running.

use super::http::{self, Found};
use super::node::{self, COPY, Target};
use super::sample::{Object, Sample};
use super::table::{Format, Language, Operation};
use super::{Clock, Driver, guests};
use crate::load::txn::Connection;
use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use std::process::Stdio;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout};

pub struct Command<'a> {
    target: &'a Target,
    watching: Option<Watching>,
}

struct Watching {
    _child: Child,
    commits: Lines<BufReader<ChildStdout>>,
    writer: Connection,
}

impl<'a> Command<'a> {
    pub fn new(target: &'a Target) -> Self {
        Self { target, watching: None }
    }

    fn command(&self, arguments: &[&str]) -> tokio::process::Command {
        let Target { binary, tenant, .. } = self.target;
        let mut command = tokio::process::Command::new(binary);
        command
            .env("ATOLL_URL", &tenant.space.client().urls()[0])
            .env("ATOLL_TOKEN", &tenant.token);
        command.args(arguments).stdin(Stdio::null()).kill_on_drop(true);
        command
    }

    /// Gives what it prints.
    async fn output(&self, arguments: &[&str], clock: &mut Clock) -> Result<Vec<u8>> {
        let mut command = self.command(arguments);
        let output = clock.time(async { command.output().await }).await?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(output.stdout)
    }

    /// The same, with a file of `input` as the last argument.
    async fn feed(&self, arguments: &[&str], input: &[u8], clock: &mut Clock) -> Result<Vec<u8>> {
        std::fs::write(&self.target.file, input)?;
        self.output(&[arguments, &[&self.target.file.to_string_lossy()]].concat(), clock).await
    }

    async fn start_watch(&self, sample: &Sample) -> Result<Watching> {
        // The command does not say when it is ready, so it is told where to start.
        let now = self.target.space().watch(&sample.prefix, None).await?;
        let arguments =
            ["watch", &self.target.name, &sample.prefix, "--json", "--after", now.position()];
        let mut child =
            self.command(&arguments).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let commits = BufReader::new(child.stdout.take().expect("it is piped")).lines();
        Ok(Watching { _child: child, commits, writer: self.target.connect().await? })
    }

    async fn watch(&mut self, sample: &Sample, clock: &mut Clock) -> Result<Vec<Object>> {
        let Watching { commits, writer, .. } = match &mut self.watching {
            Some(watching) => watching,
            None => self.watching.insert(self.start_watch(sample).await?),
        };
        clock.0 += node::store(writer, sample).await?;
        let commit = clock.time(commits.next_line()).await?.context("the watch has ended")?;
        serde_json::from_str::<Found>(&commit)?.into_objects()
    }
}

impl Driver for Command<'_> {
    async fn run(
        &mut self,
        operation: Operation,
        sample: &Sample,
        clock: &mut Clock,
    ) -> Result<Vec<Object>> {
        let (space, Object { key, value }) = (&self.target.name[..], sample.first());
        let (probe, url) =
            (guests::module(Language::Rust), format!("file://{}", self.target.file.display()));
        match operation {
            Operation::Get => {
                return Ok(sample.with_values([self.output(&["get", space, key], clock).await?]));
            }
            Operation::Set => self.feed(&["set", space, key, "--file"], value, clock).await?,
            Operation::Txn | Operation::Scan => {
                let steps = serde_json::to_vec(&http::steps(operation, sample, Format::Json))?;
                let outcomes =
                    self.feed(&["txn", space, "--json", "--file"], &steps, clock).await?;
                return http::returned(operation, sample, serde_json::from_slice(&outcomes)?);
            }
            Operation::List => {
                let keys =
                    String::from_utf8(self.output(&["ls", space, &sample.prefix], clock).await?)?;
                return Ok(keys
                    .lines()
                    .map(|key| Object { key: key.into(), value: Vec::new() })
                    .collect());
            }
            Operation::Call => {
                let echo =
                    self.feed(&["call", space, probe, "echo", "--file"], value, clock).await?;
                return Ok(sample.with_values([echo]));
            }
            Operation::Watch => return self.watch(sample, clock).await,
            Operation::Enqueue => {
                let call = [space, probe, "echo", str::from_utf8(value)?];
                self.output(
                    &[&["schedule", "add", "--in", "1h", "--id", key], &call[..]].concat(),
                    clock,
                )
                .await?
            }
            Operation::Import => {
                let mut lines = String::new();
                for Object { key, value } in &sample.objects {
                    lines += &format!(
                        "{{\"key\":{},\"value\":{}}}\n",
                        json!(key),
                        str::from_utf8(value)?
                    );
                }
                self.feed(&["import", space], lines.as_bytes(), clock).await?
            }
            Operation::Export => {
                let lines = self.output(&["export", space, &sample.prefix], clock).await?;
                let records = serde_json::Deserializer::from_slice(&lines).into_iter::<Found>();
                return records.map(|record| record?.into_object()).collect();
            }
            Operation::Backup => self.output(&["backup", space, &url], clock).await?,
            Operation::Restore => {
                self.target.vacate(COPY).await?;
                self.output(&["restore", COPY, &url], clock).await?
            }
            _ => bail!("the command has no {operation:?}"),
        };
        Ok(Vec::new())
    }
}
