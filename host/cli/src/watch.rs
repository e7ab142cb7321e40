//! `atoll watch`: prints commits as they happen.

use crate::output::{Output, escape, note, size};
use crate::space::NAME;
use anyhow::Result;
use atoll_client::Client;
use atoll_client::watch::{Change, Event};
use std::ffi::OsString;

#[derive(clap::Args)]
pub struct Watch {
    #[arg(value_name = NAME)]
    space: String,
    /// Only keys that start with this
    prefix: Option<OsString>,
    /// Resume after this version [default: start now]
    #[arg(long, value_name = "VERSION")]
    after: Option<String>,
    /// Stop after this many commits
    #[arg(long, short = 'n')]
    count: Option<u64>,
}

impl Watch {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let prefix = self.prefix.unwrap_or_default().into_encoded_bytes();
        let mut watch = client.space(&self.space)?.watch(prefix, self.after.as_deref()).await?;
        note(&format!("watching {} after version {}", self.space, watch.position()));
        for _ in 0..self.count.unwrap_or(u64::MAX) {
            let event = watch.next().await?;
            output.show(&event, || lines(&event))?;
        }
        Ok(())
    }
}

fn lines(Event { version, changes }: &Event) -> String {
    let line = |Change { key, deleted, size: bytes, value, .. }: &Change| {
        let what = match value {
            _ if *deleted => format!("del {key}"),
            Some(value) => format!("set {key} {value}"),
            None => format!("set {key} ({})", size(bytes.unwrap_or(0))),
        };
        format!("{version} {}\n", escape(&what))
    };
    changes.iter().map(line).collect()
}
