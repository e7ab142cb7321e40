//! Makes an input, by default of the size in ECRAM's evaluation.

use atoll_sdk::Consistency::Strict;
use atoll_sdk::{Job, Result, ensure};
use kmeans_core::{Cloud, MAX_DIMENSIONS};
use serde::{Deserialize, Serialize};

/// The coordinates that one transaction writes.
const PIECE: u32 = 1 << 17;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Generate {
    key: String,
    points: u32,
    dimensions: u32,
    centres: u32,
    seed: u64,
}

impl Default for Generate {
    fn default() -> Self {
        Self { key: "points".into(), points: 1_000_000, dimensions: 3, centres: 16, seed: 1 }
    }
}

#[derive(Serialize)]
struct Generated {
    key: String,
}

/// Worker 0 appends to the file a piece at a time. More workers would only conflict over its size.
#[atoll_sdk::job]
fn generate(job: &Job, args: Generate) -> Result<Generated> {
    let Generate { key, points, dimensions, centres, seed } = args;
    ensure!(
        points > 0 && centres > 0 && (1..=MAX_DIMENSIONS as u32).contains(&dimensions),
        code = "invalid_argument",
        "give at least one point and one centre, and 1 to {MAX_DIMENSIONS} dimensions"
    );
    let (cloud, cursor) = (Cloud { dimensions, centres, seed }, job.key("rows"));
    let mut written = if job.index() == 0 { 0 } else { points };
    while written < points {
        written = job.transact(Strict, |tx| {
            let start =
                tx.get(&cursor)?.and_then(|it| it.try_into().ok()).map_or(0, u32::from_le_bytes);
            if start == 0 {
                tx.delete(&key)?;
            }
            let end = points.min(start.saturating_add(PIECE / dimensions));
            if start < end {
                let size = tx.stat(&key)?.map_or(0, |file| file.size);
                tx.write(&key, size, cloud.lines(start..end))?;
                tx.set(&cursor, end.to_le_bytes())?;
            }
            Ok(end)
        })?;
        job.progress(written.into(), points.into());
    }
    Ok(Generated { key })
}

#[cfg(test)]
mod tests {
    use super::*;
    use atoll_sdk::testing::{Space, Workers, json};

    #[test]
    fn a_file_that_is_written_in_pieces_by_restarted_workers_is_whole() {
        let space = Space::new();
        space.run(|tx| tx.set("points", "an older file")).unwrap();
        let args = json!({"points": 300, "dimensions": 1000});
        space.run_job("generate", Workers::unlucky(2), args).unwrap();
        let whole = Cloud { dimensions: 1000, centres: 16, seed: 1 }.lines(0..300);
        assert!(space.run(|tx| tx.get("points")).unwrap().unwrap() == whole.as_bytes());
    }
}
