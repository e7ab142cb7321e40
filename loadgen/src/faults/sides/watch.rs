//! A watch gives each commit once, whole and in order, wherever it is resumed.

use super::{SHARED, Side, SideWorkload, Site};
use anyhow::{Result, ensure};
use atoll_client::watch::Event;
use atoll_client::{Operation, Space, Watch};
use std::time::Duration;

const PREFIX: &str = "watched/";
/// Each commit sets both to its number.
const KEYS: [&str; 2] = ["watched/a", "watched/b"];

#[derive(Default)]
pub struct Watching {
    written: u64,
    seen: u64,
    watch: Option<Watch>,
    /// Where to resume. It is `None` only while no write is in doubt.
    position: Option<String>,
}

impl SideWorkload for Watching {
    const NAME: &str = "Watch";
    const PAUSE: Duration = Duration::from_millis(100);
    const NEEDED: &[&str] = &["events"];

    async fn prepare(_: &Site<'_>) -> Result<Self> {
        Ok(Self::default())
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        if self.position.is_none() {
            let watch = side.space(SHARED)?.watch(PREFIX, None).await?;
            (self.seen, self.position) = (self.written, Some(watch.position().into()));
            self.watch = Some(watch);
        }
        self.written += 1;
        let sets = KEYS.map(|key| Operation::set(key, self.written.to_string()));
        side.insist(SHARED, async |space: Space| space.txn(&sets).await).await?;
        while self.seen < self.written {
            match self.next(side).await {
                Ok(event) => judge(&event, self.seen + 1)?,
                Err(error) if error.code() == "too_far_behind" => {
                    self.position = None;
                    side.count("new starts after too_far_behind");
                    return Ok(());
                }
                Err(error) => return Err(error.into()),
            }
            self.seen += 1;
            side.count("events");
        }
        Ok(())
    }
}

impl Watching {
    async fn next(&mut self, side: &Side) -> atoll_client::Result<Event> {
        let mut watch = match self.watch.take() {
            Some(watch) => watch,
            None => {
                let watch = side.space(SHARED)?.watch(PREFIX, self.position.as_deref()).await?;
                side.count("resumptions");
                watch
            }
        };
        let event = watch.next().await;
        self.position = Some(watch.position().into());
        self.watch = event.is_ok().then_some(watch);
        event
    }
}

fn judge(event: &Event, due: u64) -> Result<()> {
    let (changes, value) = (&event.changes, due.to_string());
    let found = changes.iter().map(|change| (change.key.as_str(), change.value.as_deref()));
    let is_due = found.eq(KEYS.map(|key| (key, Some(value.as_str()))));
    ensure!(is_due, "commit {due} is next, but the watch gave {event:?}");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_gap_a_repeat_and_half_of_a_commit_are_caught() {
        let changes = KEYS.map(|key| json!({"key": key, "deleted": false, "value": "5"}));
        let event = json!({"version": "9", "changes": changes});
        let mut event: Event = serde_json::from_value(event).unwrap();
        assert!(judge(&event, 5).is_ok() && judge(&event, 4).is_err() && judge(&event, 6).is_err());
        event.changes.pop();
        assert!(judge(&event, 5).is_err());
    }
}
