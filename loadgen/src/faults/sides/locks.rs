//! A lock that was taken over HTTP keeps others out for as long as its owner has it.

use super::{SHARED, Side, SideWorkload, Site};
use anyhow::{Result, ensure};
use atoll_client::Space;
use atoll_client::lock::{Mode, Reply, Request};
use std::time::Duration;

const OWNER: &str = "owner";
/// Each is held for this many steps, so that most meet a fault.
const HELD: u64 = 12;
const LEASE_MS: u64 = 3_600_000;

pub struct Locks {
    taken: u64,
}

impl SideWorkload for Locks {
    const NAME: &str = "Locks";
    const PAUSE: Duration = Duration::from_millis(250);
    const NEEDED: &[&str] = &["taken", "found held"];

    async fn prepare(_: &Site<'_>) -> Result<Self> {
        Ok(Self { taken: 0 })
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        let reply = ask(side, self.taken, OWNER, Mode::Exclusive).await?;
        ensure!(reply.granted, "the new lock {} was refused: {reply:?}", self.taken);
        side.count("taken");
        if let Some(oldest) = self.taken.checked_sub(HELD) {
            let reply = ask(side, oldest, "rival", Mode::Shared).await?;
            let is_held = reply.blocker.as_ref().is_some_and(|hold| hold.owner == OWNER);
            ensure!(is_held && !reply.granted, "the lock {oldest} was lost: {reply:?}");
            side.count("found held");
            let reply = ask(side, oldest, OWNER, Mode::Unlock).await?;
            ensure!(!reply.held, "the lock {oldest} stays after it was given up");
        }
        self.taken += 1;
        Ok(())
    }
}

async fn ask(side: &Side, number: u64, owner: &str, mode: Mode) -> Result<Reply> {
    let request = Request {
        owner: owner.into(),
        mode,
        start: 0,
        end: None,
        ttl_ms: Some(LEASE_MS),
        wait_ms: 0,
        test: false,
        serial: 0,
        if_held: false,
    };
    let name = format!("lock-{number}");
    side.insist(SHARED, async |space: Space| space.lock(&name, &request).await).await
}
