//! The guest `oo7`, on a database that spans regions.

use super::{ended, run, start};
use crate::harness::{Bed, assert_mentions};
use serde_json::json;

#[tokio::test]
async fn traversals_give_the_benchmarks_counts_and_updates_take_effect_once() {
    let bed = Bed::with_regions(3, 4, &[]).await;
    bed.deploy("oo7").await;
    let space = bed.space(0);
    assert_eq!(run(&space, "oo7/build", 3, json!({})).await["atomic_parts"], 10_000);
    let again = ended(&space, &start(&space, "oo7/build", 1, json!({})).await).await;
    assert_mentions(&again.error.unwrap().message, &["\"main\" exists"]);

    let traverse = async |traversal: &str, visited: u32, updated: u32| {
        let counts = run(&space, "oo7/traverse", 3, json!({"traversal": traversal})).await;
        assert_eq!([&counts["visited"], &counts["updated"]], [visited, updated], "{traversal}");
        counts["checksum"].clone()
    };
    let (all, roots) = (traverse("t1", 43_740, 0).await, traverse("t6", 2_187, 0).await);
    traverse("t2a", 43_740, 2_187).await;
    assert_ne!(traverse("t6", 2_187, 0).await, roots);
    // This swaps the root parts back, and the others for the first time.
    traverse("t2b", 43_740, 43_740).await;
    assert_eq!(traverse("t6", 2_187, 0).await, roots);
    assert_ne!(traverse("t2c", 43_740, 174_960).await, all);
}
