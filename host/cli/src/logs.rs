//! `atoll logs`.

use crate::output::{Output, escape, note, word};
use crate::space::NAME;
use anyhow::Result;
use atoll_client::{Client, GuestLine};
use std::time::{Duration, SystemTime};

/// The most lines that the route gives at once.
const PAGE_LINES: u16 = 1_000;
/// How long one request waits for lines. A node that has gone silent is left soon after.
const WAIT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Logs {
    #[arg(value_name = NAME)]
    space: String,
    /// Go on to print new lines as they come
    #[arg(short, long)]
    follow: bool,
    /// How many of the latest lines to print
    #[arg(short = 'n', long, value_name = "N", default_value_t = 200,
          value_parser = clap::value_parser!(u16).range(1..=i64::from(PAGE_LINES)))]
    lines: u16,
}

impl Logs {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let space = client.space(&self.space)?;
        let mut log = space.logs("", self.lines.into(), Duration::ZERO).await?;
        loop {
            if log.dropped > 0 {
                note(&format!("{} lines were overwritten before they could be read", log.dropped));
            }
            log.lines.iter().try_for_each(|line| output.show(line, || text_of(line)))?;
            if !self.follow {
                return Ok(());
            }
            log = space.logs(&log.cursor, PAGE_LINES.into(), WAIT).await?;
        }
    }
}

fn text_of(GuestLine { at_ms, level, node, module, function, message }: &GuestLine) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_millis(*at_ms);
    let (time, level) = (humantime::format_rfc3339_millis(time), word(level));
    escape(&format!("{time}  {level:5}  node {node}  {module}/{function}  {message}"))
}
