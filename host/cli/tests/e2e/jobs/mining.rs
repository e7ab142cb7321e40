//! The guest `mining` against brute force.

use super::answers::text;
use super::{ended, result_despite_kill, run, start};
use crate::harness::{Bed, SPACE, assert_mentions};
use serde_json::{Value, json};

const ITEMS: u32 = 12;

fn mask(items: impl Iterator<Item = u64>) -> usize {
    items.fold(0, |mask, item| mask | 1 << (item - 1))
}

/// How many baskets have each set of items, by its mask.
fn supports(file: &str) -> Vec<u64> {
    let mut exact = vec![0; 1 << ITEMS];
    for line in file.lines() {
        exact[mask(line.split(' ').map(|word| word.parse().unwrap()))] += 1;
    }
    let support = |set| (set..exact.len()).filter(|it| it & set == set).map(|it| exact[it]).sum();
    (0..exact.len()).map(support).collect()
}

#[tokio::test]
async fn itemsets_and_rules_are_right_when_a_node_is_killed_during_the_scans() {
    let mut bed = Bed::start(3, &[]).await;
    bed.deploy("mining").await;
    let space = bed.client().unwrap().space(SPACE).unwrap();
    run(&space, "mining/generate", 1, json!({"baskets": 200_000, "items": ITEMS})).await;
    let (supports, least) = (supports(&text(&space, "baskets").await), 10_000);

    let args = json!({
        "input": "baskets", "min_support": least, "min_confidence": 0.5, "max_rules": 50_000,
    });
    let frequent = Vec::from_iter((1..supports.len()).filter(|&set| supports[set] >= least));
    let mut expected = Vec::new();
    for &set in &frequent {
        let is_premise = |it: &usize| it & set == *it && 2 * supports[set] >= supports[*it];
        expected.extend((1..set).filter(is_premise).map(|it| (it, set ^ it, supports[set])));
    }
    expected.sort_unstable();
    let rule = |line: &str| {
        let rule: Value = serde_json::from_str(line).unwrap();
        let side = |name: &str| mask(rule[name].as_array().unwrap().iter().flat_map(Value::as_u64));
        (side("if"), side("then"), rule["support"].as_u64().unwrap())
    };

    let id = start(&space, "mining/run", 3, args).await;
    let answer = result_despite_kill(&mut bed, &id, "scan/0/frequent", 1).await;
    assert_eq!(answer["itemsets"], frequent.len());
    let lines = text(&space, answer["rules"].as_str().unwrap()).await;
    let mut found = Vec::from_iter(lines.lines().map(rule));
    found.sort_unstable();
    assert!(!found.is_empty() && found == expected, "{} {}", found.len(), expected.len());
}

#[tokio::test]
async fn an_input_may_be_larger_than_a_workers_memory_and_a_bad_last_line_is_named() {
    let bed = Bed::start(1, &[("job_memory", "8MiB")]).await;
    bed.deploy("mining").await;
    let (space, file) = (bed.space(0), "1000000001 1000000002\r\n".repeat(500_000));
    let args = json!({"input": "baskets", "min_support": 500_000});
    space.set("baskets", file.clone()).await.unwrap();
    assert_eq!(run(&space, "mining/run", 1, args.clone()).await["itemsets"], 3);
    space.set("baskets", file + "1,2").await.unwrap();
    let job = ended(&space, &start(&space, "mining/run", 2, args).await).await;
    assert_mentions(&job.error.unwrap().message, &["line 500001", "\"1,2\""]);
}
