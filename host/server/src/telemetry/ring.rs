//! The latest lines of one tenant's guests on this node.
//!
//! Each space's lines are numbered from 0, so a reader knows where it is and how many it has missed.

use crate::envelope::survey::{Excerpt, Line};
use ahash::AHashMap;
use atoll_model::SpaceId;
use std::collections::VecDeque;

/// What a line takes besides its texts: its slot, as much again to grow into, and the texts' heads.
const LINE_BYTES: usize = 2 * size_of::<Entry>() + 48;

struct Entry {
    space: SpaceId,
    number: u64,
    line: Line,
}

#[derive(Default)]
pub struct Ring {
    entries: VecDeque<Entry>,
    bytes: usize,
    written: AHashMap<SpaceId, u64>,
    last_ms: u64,
}

fn bytes_of(line: &Line) -> usize {
    LINE_BYTES + line.module.len() + line.function.len() + line.message.len()
}

impl Ring {
    /// Adds a line, in place of the oldest if all would take more than `most` bytes.
    pub fn push(&mut self, space: SpaceId, mut line: Line, most: usize) {
        // Lines are merged by time, which must therefore not run backwards.
        self.last_ms = self.last_ms.max(line.at_ms);
        line.at_ms = self.last_ms;
        let written = self.written.entry(space).or_default();
        self.bytes += bytes_of(&line);
        self.entries.push_back(Entry { space, number: *written, line });
        *written += 1;
        self.shrink_to(most);
    }

    pub fn shrink_to(&mut self, most: usize) {
        while self.bytes > most
            && let Some(oldest) = self.entries.pop_front()
        {
            self.bytes -= bytes_of(&oldest.line);
        }
        if self.entries.capacity() > 3 * self.entries.len() {
            self.entries.shrink_to(2 * self.entries.len());
        }
    }

    pub fn forget(&mut self, space: SpaceId) {
        self.written.remove(&space);
        self.entries.retain(|entry| entry.space != space);
        self.bytes = self.entries.iter().map(|entry| bytes_of(&entry.line)).sum();
    }

    /// Up to `limit` lines from the number `from` on, or else the latest.
    pub fn read(&self, space: SpaceId, from: Option<u64>, limit: usize) -> Excerpt {
        let written = self.written.get(&space).copied().unwrap_or_default();
        let wanted = from.map_or(limit, |from| written.saturating_sub(from) as usize);
        let newest = self.entries.iter().rev().filter(|entry| entry.space == space);
        let found: Vec<_> = newest.take(wanted).collect();
        Excerpt {
            first: found.last().map_or(written, |entry| entry.number),
            lines: found.iter().rev().take(limit).map(|entry| entry.line.clone()).collect(),
        }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use atoll_model::job::LogLevel;

    pub fn line(at_ms: u64, message: &str) -> Line {
        let (module, function) = ("m".into(), "f".into());
        Line { at_ms, level: LogLevel::Info, module, function, message: message.into() }
    }

    #[test]
    fn it_keeps_the_latest_lines_that_fit_and_gives_each_space_its_own() {
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut ring, most) = (Ring::default(), rng.usize(..8_000));
            let mut written = [Vec::new(), Vec::new()];
            for step in 0..100 {
                let (space, text) = (rng.usize(..2), format!("{step:0$}", rng.usize(..300)));
                ring.push(SpaceId(space as u64), line(rng.u64(..50), &text), most);
                written[space].push(text);
                assert!(ring.bytes <= most && most - ring.bytes < LINE_BYTES + 302 || step < 40);

                let (all, limit) = (&written[space], rng.usize(1..20));
                let from = rng.bool().then(|| rng.u64(..=all.len() as u64));
                let Excerpt { first, lines } = ring.read(SpaceId(space as u64), from, limit);
                let kept = ring.entries.iter().filter(|it| it.space.0 == space as u64).count();
                let asked = from.map_or(all.len().saturating_sub(limit), |from| from as usize);
                assert_eq!(first as usize, asked.max(all.len() - kept), "seed {seed}");
                let wanted = all[first as usize..].iter().take(limit).map(String::as_str);
                assert!(lines.iter().map(|line| &*line.message).eq(wanted), "seed {seed}");
                assert!(lines.is_sorted_by_key(|line| line.at_ms), "seed {seed}");
            }
            ring.forget(SpaceId(0));
            ring.forget(SpaceId(1));
            assert_eq!((ring.bytes, ring.entries.len()), (0, 0));
        }
    }
}
