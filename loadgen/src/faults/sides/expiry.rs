//! An object is there until its time and gone after it, and never comes back.

use super::{SHARED, Side, SideWorkload, Site};
use anyhow::{Result, ensure};
use atoll_client::{Operation, WriteOptions};
use std::collections::VecDeque;
use std::time::{Duration, UNIX_EPOCH};

const LIFE_MS: u64 = 1_500;
/// All nodes share the machine's clock, but a lane's time moves in steps.
const SLACK_MS: u64 = 500;
/// How many of the latest objects each step reads.
const WATCHED: usize = 32;

/// Its key is made of its time.
struct Mortal {
    expires_at_ms: u64,
    is_gone: bool,
}

pub struct Expiry(VecDeque<Mortal>);

impl SideWorkload for Expiry {
    const NAME: &str = "Expiry";
    const PAUSE: Duration = Duration::from_millis(250);
    const NEEDED: &[&str] = &["objects seen to expire"];

    async fn prepare(_: &Site<'_>) -> Result<Self> {
        Ok(Self(VecDeque::new()))
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        let new = Mortal { expires_at_ms: now_ms() + LIFE_MS, is_gone: false };
        let expires_at_ms = Some(new.expires_at_ms);
        let options = WriteOptions { expires_at_ms, ..WriteOptions::default() };
        side.space(SHARED)?.set_with(new.key(), "alive", &options).await?;
        self.0.push_front(new);
        self.0.truncate(WATCHED);

        let gets: Vec<_> = self.0.iter().map(|mortal| Operation::get(mortal.key())).collect();
        let asked_ms = now_ms();
        let outcomes = side.space(SHARED)?.txn(&gets).await?;
        for (mortal, outcome) in self.0.iter_mut().zip(outcomes) {
            let was_gone = mortal.is_gone;
            mortal.judge(outcome.result.is_some(), asked_ms, now_ms())?;
            side.add("objects seen to expire", (mortal.is_gone != was_gone).into());
        }
        Ok(())
    }
}

impl Mortal {
    fn key(&self) -> String {
        format!("mortal/{}", self.expires_at_ms)
    }

    fn judge(&mut self, is_there: bool, asked_ms: u64, answered_ms: u64) -> Result<()> {
        let (key, due_ms) = (self.key(), self.expires_at_ms);
        if is_there {
            ensure!(!self.is_gone, "{key} has come back");
            ensure!(asked_ms < due_ms + SLACK_MS, "{key} is there {} ms late", asked_ms - due_ms);
        } else {
            ensure!(
                answered_ms + SLACK_MS > due_ms,
                "{key} is gone {} ms early",
                due_ms - answered_ms
            );
        }
        self.is_gone = !is_there;
        Ok(())
    }
}

fn now_ms() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_that_goes_early_stays_late_or_comes_back_is_caught() {
        let mut mortal = Mortal { expires_at_ms: 5_000, is_gone: false };
        assert!(mortal.judge(false, 4_000, 4_001).is_err());
        assert!(mortal.judge(true, 6_000, 6_001).is_err());
        assert!(
            mortal.judge(true, 4_000, 6_000).is_ok() && mortal.judge(false, 4_000, 6_000).is_ok()
        );
        assert!(mortal.judge(true, 5_000, 5_001).is_err());
    }
}
