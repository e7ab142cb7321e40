//! Large objects that do not fit their holders' memory are read whole, and as last written.

use super::register::Register;
use super::{Side, SideWorkload, Site};
use crate::faults::MEMORY;
use anyhow::{Context, Result, ensure};
use atoll_client::api::SpaceKind;
use std::time::Duration;

const SPACE: &str = "faults/large";
const OBJECTS: usize = 24;
const BLOCK_BYTES: usize = 4096;
/// Their sizes rise evenly, and add up to a node's memory. The largest are streamed.
const BLOCKS_PER_KEY: usize = MEMORY as usize / BLOCK_BYTES / (OBJECTS * (OBJECTS + 1) / 2);
const WRITE_CHANCE: f64 = 0.15;

#[derive(Default)]
pub struct Large {
    registers: [Register; OBJECTS],
    written: u64,
}

impl SideWorkload for Large {
    const NAME: &str = "Large objects";
    const PAUSE: Duration = Duration::from_millis(200);
    const NEEDED: &[&str] = &["reads"];

    async fn prepare(site: &Site<'_>) -> Result<Self> {
        // One region, so that the nodes that do not hold it have memory to lend.
        let space = site.create(SPACE, SpaceKind::Durable, 1).await?;
        for key in 0..OBJECTS {
            space.set(key.to_string(), content(key, 0)).await?;
        }
        Ok(Self::default())
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        let (key, space) = (rand::random_range(0..OBJECTS), side.space(SPACE)?);
        if rand::random_bool(WRITE_CHANCE) {
            self.written += 1;
            let result = space.set(key.to_string(), content(key, self.written)).await;
            self.registers[key].write(self.written, result)?;
            side.count("writes");
        } else {
            let object = space.get(key.to_string()).await?;
            let object = object.with_context(|| format!("object {key} is missing"))?;
            self.registers[key].read(write_of(key, &object.value)?)?;
            side.count("reads");
        }
        Ok(())
    }
}

/// Each block names its write, its object and its place.
fn content(key: usize, write: u64) -> Vec<u8> {
    let block = |index: usize| {
        let stamp = [write, (key << 16 | index) as u64].map(u64::to_le_bytes).concat();
        stamp.repeat(BLOCK_BYTES / stamp.len())
    };
    (0..(key + 1) * BLOCKS_PER_KEY).map(block).collect::<Vec<_>>().concat()
}

/// The write that gave an object these bytes.
fn write_of(key: usize, bytes: &[u8]) -> Result<u64> {
    let write = u64::from_le_bytes(bytes.first_chunk().copied().unwrap_or_default());
    let size = bytes.len();
    ensure!(bytes == content(key, write), "the {size} bytes of object {key} are not write {write}");
    Ok(write)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_that_is_cut_short_or_mixed_from_two_writes_is_caught() {
        let (old, new) = (content(0, 1), content(0, 2));
        assert_eq!(write_of(0, &new).unwrap(), 2);
        assert!(write_of(0, &new[..BLOCK_BYTES]).is_err());
        assert!(write_of(0, &[&new[..BLOCK_BYTES], &old[BLOCK_BYTES..]].concat()).is_err());
    }
}
