//! Each level shows the anomalies that it allows, and no others.
//!
//! An anomaly needs transactions that overlap. So each test repeats its job until it has seen the
//! anomaly, or else the conflicts that ruled it out.

use super::{done, start};
use crate::harness::{Bed, eventually, holds};
use serde_json::json;

#[tokio::test]
async fn write_skew_occurs_under_snapshot_and_never_under_strict() {
    let bed = Bed::start(3, &[]).await;
    bed.deploy("probe").await;
    let space = bed.space(0);
    let skew = async |level: &str| {
        let id = start(&space, "probe/skew", 3, json!({"level": level, "rounds": 20})).await;
        done(&space, &id).await
    };
    eventually(async || {
        let (job, deserted) = skew("snapshot").await;
        holds(deserted != 0, job)
    })
    .await;
    eventually(async || {
        let (job, deserted) = skew("strict").await;
        assert_eq!(deserted, 0);
        holds(job.conflicts > 0, job)
    })
    .await;
}

#[tokio::test]
async fn updates_are_lost_only_under_release() {
    let bed = Bed::start(3, &[]).await;
    bed.deploy("maxp").await;
    let space = bed.space(0);
    let count = async |level: &str, increments: u64| {
        let args = json!({"level": level, "increments": increments, "shared": true});
        let (job, result) = done(&space, &start(&space, "maxp/run", 3, args).await).await;
        (job, result["counter"].as_u64().unwrap())
    };
    for level in ["strict", "snapshot"] {
        eventually(async || {
            let (job, counter) = count(level, 50).await;
            assert_eq!(counter, 150, "{level}");
            holds(job.conflicts > 0, job)
        })
        .await;
    }
    eventually(async || {
        let (job, counter) = count("release", 5_000).await;
        assert!((5_000..=15_000).contains(&counter), "{counter}");
        holds(counter < 15_000, job)
    })
    .await;
}
