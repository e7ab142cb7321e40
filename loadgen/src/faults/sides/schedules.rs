//! A scheduled call applies once if its schedule was made, and never if that was refused.

use super::register::number;
use super::{PROBE, SHARED, Side, SideWorkload, Site};
use anyhow::{Result, ensure};
use atoll_client::Space;
use atoll_client::schedule::{NewSchedule, State};
use atoll_testkit::Poll;
use serde_json::json;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

const PREFIX: &str = "scheduled/";
/// Long enough for a fault to come between a schedule and its call.
const LONGEST_DELAY_MS: u64 = 1_000;
const LAST_CALLS_TIME: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Schedules {
    /// How often each call may apply. Its id is also the key of the counter that it raises.
    allowed: BTreeMap<String, RangeInclusive<u64>>,
}

impl SideWorkload for Schedules {
    const NAME: &str = "Schedules";
    const PAUSE: Duration = Duration::from_millis(250);
    const NEEDED: &[&str] = &["calls applied"];

    async fn prepare(_: &Site<'_>) -> Result<Self> {
        Ok(Self::default())
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        let id = format!("{PREFIX}{}", self.allowed.len());
        let call = NewSchedule {
            id: Some(id.clone()),
            module: PROBE.into(),
            function: "add".into(),
            args: Some(json!({"key": id, "delta": 1})),
            at_ms: None,
            delay_ms: Some(rand::random_range(0..LONGEST_DELAY_MS)),
            every_ms: None,
        };
        let result = side.space(SHARED)?.enqueue(&call).await;
        let most = result.as_ref().map_or_else(|error| error.may_have_committed(), |_| true);
        self.allowed.insert(id, result.is_ok().into()..=most.into());
        Ok(result.map(drop)?)
    }

    async fn conclude(&mut self, side: &Side) -> Result<()> {
        let poll = Poll::within(LAST_CALLS_TIME);
        let failed = loop {
            let left = side.insist(SHARED, async |space: Space| space.schedules().await).await?;
            match left.iter().find(|call| call.state == State::Waiting) {
                Some(call) => poll.again(format!("the call {} is not made", call.id)).await?,
                None => break left,
            }
        };
        for call in failed {
            // A pause can outlast a function's deadline.
            let is_excused = call.error.as_ref().is_some_and(|error| error.code == "guest_timeout");
            ensure!(is_excused, "the call {} failed with {:?}", call.id, call.error);
            self.allowed.insert(call.id, 0..=0);
        }
        let mut applied = BTreeMap::new();
        for entry in side.list(SHARED, PREFIX).await? {
            applied
                .insert(String::from_utf8(entry.key)?, number(&entry.value.unwrap_or_default())?);
        }
        side.add("calls applied", applied.len() as u64);
        self.judge(&applied)
    }
}

impl Schedules {
    fn judge(&self, applied: &BTreeMap<String, u64>) -> Result<()> {
        for (id, allowed) in &self.allowed {
            let times = applied.get(id).unwrap_or(&0);
            ensure!(
                allowed.contains(times),
                "the call {id} applied {times} times, not {allowed:?}"
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_is_lost_or_made_twice_is_caught() {
        let schedules = Schedules { allowed: [("a".into(), 1..=1)].into() };
        assert!(schedules.judge(&[("a".into(), 1)].into()).is_ok());
        assert!(schedules.judge(&[("a".into(), 2)].into()).is_err());
        assert!(schedules.judge(&BTreeMap::new()).is_err());
    }
}
