//! A `memory` space has no torn write, and loses only unread ones, and only in an outage.

use super::register::{Register, number};
use super::{Side, SideWorkload, Site};
use anyhow::{Result, ensure};
use atoll_client::api::SpaceKind;
use atoll_client::{Operation, Snapshot, Steps};
use std::time::Duration;

const SPACE: &str = "faults/memory";
/// Each write sets them all.
const KEYS: [&str; 3] = ["ash", "birch", "cedar"];
/// A read waits for the sync, so most writes must go without one to be at risk.
const READ_CHANCE: f64 = 0.2;

#[derive(Default)]
pub struct Memory {
    register: Register,
    written: u64,
    /// What the last read gave, and the writes that were acknowledged since.
    fallbacks: Vec<u64>,
    /// The count of outages when that read began.
    outages: u64,
}

impl SideWorkload for Memory {
    const NAME: &str = "Memory space";
    const PAUSE: Duration = Duration::from_millis(40);
    const NEEDED: &[&str] = &["writes", "reads"];

    async fn prepare(site: &Site<'_>) -> Result<Self> {
        site.create(SPACE, SpaceKind::Memory, 4).await?;
        Ok(Self { fallbacks: vec![0], ..Self::default() })
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        if rand::random_bool(READ_CHANCE) {
            return self.read(side).await;
        }
        self.written += 1;
        let sets = KEYS.map(|key| Operation::set(key, self.written.to_string()));
        self.register.write(self.written, side.space(SPACE)?.txn(&sets).await)?;
        self.fallbacks.push(self.written);
        side.count("writes");
        Ok(())
    }
}

impl Memory {
    async fn read(&mut self, side: &Side) -> Result<()> {
        let (outages, mut gets) = (side.endpoints.outages(), Steps::default());
        KEYS.iter().for_each(|key| gets.get(key.as_bytes()));
        let (_, found) = side.space(SPACE)?.read_at(Snapshot::New(Duration::ZERO), &gets).await?;
        let values = found.iter().map(|found| found.as_ref().map_or(Ok(0), |it| number(&it.value)));
        self.judge(&values.collect::<Result<Vec<_>>>()?, side.endpoints.outages() > self.outages)?;
        self.outages = outages;
        side.count("reads");
        Ok(())
    }

    fn judge(&mut self, values: &[u64], had_outage: bool) -> Result<()> {
        let value = values[0];
        ensure!(values.iter().all(|&it| it == value), "a read gave the torn write {values:?}");
        if had_outage && self.fallbacks.contains(&value) {
            self.register.set(value);
        }
        self.register.read(value)?;
        self.fallbacks = vec![value];
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_outage_excuses_a_lost_write_and_only_one_that_nobody_read() {
        let allows = |values: [u64; 2], had_outage| {
            let mut memory = Memory { fallbacks: vec![2, 3], ..Memory::default() };
            memory.register.set(3);
            memory.judge(&values, had_outage).is_ok()
        };
        assert!(allows([3, 3], false) && allows([2, 2], true));
        assert!(!allows([2, 2], false) && !allows([1, 1], true) && !allows([3, 2], true));
    }
}
