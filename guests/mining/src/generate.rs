//! Makes an input. A basket has most of two patterns, and a few items at random.

use atoll_sdk::Consistency::Strict;
use atoll_sdk::{Job, Result, ensure};
use fastrand::Rng;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::fmt::Write;

/// The baskets that one transaction writes, each of at most 17 items.
const PIECE: u32 = 20_000;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Generate {
    key: String,
    baskets: u32,
    items: u32,
    patterns: u32,
    seed: u64,
}

impl Default for Generate {
    fn default() -> Self {
        Self { key: "baskets".into(), baskets: 100_000, items: 1_000, patterns: 50, seed: 1 }
    }
}

#[derive(Serialize)]
struct Generated {
    key: String,
}

impl Generate {
    fn rng(&self, purpose: u64, index: u32) -> Rng {
        let place = purpose << 32 | u64::from(index);
        Rng::with_seed(Rng::with_seed(self.seed).u64(..) ^ Rng::with_seed(place).u64(..))
    }

    /// It depends on its row alone, so any piece can be made again.
    fn basket(&self, row: u32) -> BTreeSet<u32> {
        let mut rng = self.rng(0, row);
        let mut basket = BTreeSet::from_iter((0..rng.u32(1..=5)).map(|_| rng.u32(1..=self.items)));
        for _ in 0..2 {
            let mut pattern = self.rng(1, rng.u32(..self.patterns));
            let items = (0..pattern.u32(2..=6)).map(|_| pattern.u32(1..=self.items));
            basket.extend(items.filter(|_| rng.u32(..10) > 0));
        }
        basket
    }

    fn lines(&self, rows: std::ops::Range<u32>) -> String {
        let mut text = String::new();
        for row in rows {
            self.basket(row).iter().for_each(|item| _ = write!(text, "{item} "));
            text.pop();
            text.push('\n');
        }
        text
    }
}

/// Worker 0 appends to the file a piece at a time. More workers would only conflict over its size.
#[atoll_sdk::job]
fn generate(job: &Job, args: Generate) -> Result<Generated> {
    let Generate { ref key, baskets, items, patterns, .. } = args;
    ensure!(
        baskets > 0 && items > 0 && patterns > 0,
        code = "invalid_argument",
        "give at least one basket, one item and one pattern"
    );
    let cursor = job.key("rows");
    let mut written = if job.index() == 0 { 0 } else { baskets };
    while written < baskets {
        written = job.transact(Strict, |tx| {
            let start =
                tx.get(&cursor)?.and_then(|it| it.try_into().ok()).map_or(0, u32::from_le_bytes);
            if start == 0 {
                tx.delete(key)?;
            }
            let end = baskets.min(start.saturating_add(PIECE));
            if start < end {
                let size = tx.stat(key)?.map_or(0, |file| file.size);
                tx.write(key, size, args.lines(start..end))?;
                tx.set(&cursor, end.to_le_bytes())?;
            }
            Ok(end)
        })?;
        job.progress(written.into(), baskets.into());
    }
    Ok(Generated { key: args.key })
}
