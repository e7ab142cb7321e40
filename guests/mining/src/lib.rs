//! Frequent itemsets and association rules, by Apriori with distributed counts.
//!
//! Every worker makes the same candidates of the last level of `itemsets`, and counts them in its
//! own share of the `input` with a `trie`. In each of these `scans`, worker 0 adds up the counts and
//! says which candidates are frequent. In the end it writes the best `rules`.

mod generate;
mod input;
mod itemsets;
mod rules;
mod scans;
#[cfg(test)]
mod tests;
mod trie;

use atoll_sdk::Consistency::Strict;
use atoll_sdk::{Job, Result, ensure};
use input::Input;
use itemsets::Level;
use scans::{Counts, MAX_COUNTS, Scans};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use trie::Trie;

/// All are kept in memory, for the rules.
const MAX_ITEMSETS: usize = 2_000_000;
/// The candidates of one size.
const MAX_CANDIDATES: u64 = 100_000_000;
/// The items of all candidates that one scan counts. More candidates take more scans.
const ITEMS_PER_SCAN: usize = 1 << 22;
/// So many of the longest rules fit in one transaction.
const MAX_RULES: usize = 50_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Run {
    input: String,
    min_support: u32,
    min_confidence: Option<f64>,
    max_rules: Option<usize>,
    output: Option<String>,
}

#[derive(Serialize)]
struct Answer {
    itemsets: usize,
    rules: String,
}

#[atoll_sdk::job]
fn run(job: &Job, args: Run) -> Result<Answer> {
    let (min_confidence, max_rules) =
        (args.min_confidence.unwrap_or(0.8), args.max_rules.unwrap_or(1_000));
    let output = args.output.unwrap_or_else(|| format!("rules/{}", job.id()));
    for (holds, demand) in [
        (args.min_support > 0, "min_support counts baskets, and must be at least 1".to_owned()),
        ((0.0..=1.0).contains(&min_confidence), "min_confidence must be from 0 to 1".to_owned()),
        (max_rules <= MAX_RULES, format!("max_rules must be at most {MAX_RULES}")),
        (output != args.input, "output must be another key than input".to_owned()),
    ] {
        ensure!(holds, code = "invalid_argument", "{demand}");
    }
    // A key that is unfit is refused before the work, not after it.
    job.transact(Strict, |tx| tx.stat(&output))?;

    let levels = mine(job, &Input::open(job, &args.input)?, args.min_support)?;
    if job.index() == 0 {
        let lines = rules::as_lines(&rules::best(&levels, min_confidence, max_rules))?;
        job.transact(Strict, |tx| tx.set(&output, &lines))?;
    }
    Ok(Answer { itemsets: levels.iter().map(Level::len).sum(), rules: output })
}

/// The frequent itemsets of one item, of two, and so on.
fn mine(job: &Job, input: &Input<'_>, min_support: u32) -> Result<Vec<Level>> {
    let (mut scans, mut singles) = (Scans::new(job, min_support), Level::new(1));
    for (item, support) in scans.agree(|| count_items(input))? {
        singles.push(&[item], support);
    }
    let (mut found, mut levels) = (singles.len(), vec![singles]);
    while let Some(last) = levels.last().filter(|last| last.len() > 1) {
        let (size, joins) = (last.size() + 1, last.joins());
        ensure!(
            joins <= MAX_CANDIDATES,
            code = "limit_exceeded",
            "there are {joins} candidates of {size} items, and {MAX_CANDIDATES} can be counted; \
             raise min_support"
        );
        let (mut next, mut candidates) = (Level::new(size), last.candidates().peekable());
        while candidates.peek().is_some() {
            let batch = candidates.by_ref().take(MAX_COUNTS.min(ITEMS_PER_SCAN / size));
            let batch = Vec::from_iter(batch.flatten());
            for (at, support) in
                scans.agree(|| count_candidates(input, &levels[0], &batch, size))?
            {
                let set = batch.chunks(size).nth(at as usize);
                next.push(set.ok_or_else(scans::damaged)?, support);
            }
            ensure!(
                found + next.len() <= MAX_ITEMSETS,
                code = "limit_exceeded",
                "more than {MAX_ITEMSETS} itemsets are frequent; raise min_support"
            );
        }
        drop(candidates);
        found += next.len();
        levels.push(next);
    }
    Ok(levels)
}

fn count_items(input: &Input<'_>) -> Result<Counts> {
    let mut counts = HashMap::<u32, u32>::new();
    input.scan(|basket| {
        basket.iter().for_each(|&item| *counts.entry(item).or_default() += 1);
        scans::check_items(counts.len())
    })?;
    Ok(Vec::from_iter(counts))
}

/// Counts by each candidate's place in the batch.
fn count_candidates(
    input: &Input<'_>,
    singles: &Level,
    batch: &[u32],
    size: usize,
) -> Result<Counts> {
    let mut trie = Trie::new(batch, size);
    input.scan(|basket| {
        basket.retain(|item| singles.items().binary_search(item).is_ok());
        trie.count(basket);
        Ok(())
    })?;
    Ok((0..).zip(trie.into_counts()).filter(|&(_, count)| count > 0).collect())
}
