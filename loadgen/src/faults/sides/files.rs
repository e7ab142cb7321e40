//! A file that a guest appends to has every line once, in order.

use super::{PROBE, SHARED, Side, SideWorkload, Site};
use anyhow::{Result, ensure};
use atoll_client::Space;
use serde_json::json;
use std::time::Duration;

/// With these, a file grows over a few blocks before the next is begun.
const LINE_BYTES: usize = 300;
const LINES_PER_FILE: u64 = 40;

#[derive(Default)]
pub struct Files {
    lines: u64,
    content: String,
}

impl SideWorkload for Files {
    const NAME: &str = "Files";
    const PAUSE: Duration = Duration::from_millis(250);
    const NEEDED: &[&str] = &["appends"];

    async fn prepare(_: &Site<'_>) -> Result<Self> {
        Ok(Self::default())
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        if self.lines.is_multiple_of(LINES_PER_FILE) {
            self.content.clear();
        }
        let path = format!("log-{}", self.lines / LINES_PER_FILE);
        let line = format!("{:<LINE_BYTES$}\n", self.lines);
        let argument = json!({"path": path, "text": line});
        let append = async |space: Space| space.call(PROBE, "append_file", &argument).await;
        let found: String = side.insist(SHARED, append).await?;
        self.content += &line;
        let lines = || found.split_whitespace().collect::<Vec<_>>();
        ensure!(found == self.content, "after line {}, {path} has {:?}", self.lines, lines());
        self.lines += 1;
        side.count("appends");
        Ok(())
    }
}
