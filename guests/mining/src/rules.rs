//! The best association rules among frequent itemsets.

use crate::itemsets::{Level, without};
use atoll_sdk::Result;
use serde::Serialize;
use std::cmp::Ordering;
use std::collections::BinaryHeap;

/// `support` baskets have all these items, which is `confidence` of those that have the premise.
#[derive(PartialEq, Serialize)]
pub struct Rule {
    #[serde(rename = "if")]
    premise: Vec<u32>,
    then: Vec<u32>,
    support: u32,
    confidence: f64,
}

/// The better rule is the lesser. No two tie, so the choice does not depend on the search.
impl Ord for Rule {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.confidence.total_cmp(&self.confidence))
            .then(other.support.cmp(&self.support))
            .then(self.then.len().cmp(&other.then.len()))
            .then_with(|| (&self.premise, &self.then).cmp(&(&other.premise, &other.then)))
    }
}

impl PartialOrd for Rule {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Eq for Rule {}

struct Search<'a> {
    levels: &'a [Level],
    min_confidence: f64,
    most: usize,
    /// The worst is on top.
    kept: BinaryHeap<Rule>,
}

/// Up to `most` rules, the best first.
pub fn best(levels: &[Level], min_confidence: f64, most: usize) -> Vec<Rule> {
    let mut search = Search { levels, min_confidence, most, kept: BinaryHeap::new() };
    for (set, support) in levels.iter().flat_map(Level::sets) {
        search.weaken(set, &[], 0, support);
    }
    search.kept.into_sorted_vec()
}

pub fn as_lines(rules: &[Rule]) -> Result<String> {
    rules.iter().map(|rule| Ok(serde_json::to_string(rule)? + "\n")).collect()
}

impl Search<'_> {
    /// Tries moving each item of the premise, from `first` on, to the conclusion. That only makes a
    /// rule worse, so the search ends at one that is not kept.
    fn weaken(&mut self, premise: &[u32], then: &[u32], first: usize, support: u32) {
        let Some(shorter) = premise.len().checked_sub(2) else { return };
        for at in first..premise.len() {
            let rest = without(premise, at);
            let Some(baskets) = self.levels[shorter].support(&rest) else { continue };
            let confidence = f64::from(support) / f64::from(baskets);
            let rule =
                Rule { premise: rest, then: [then, &[premise[at]]].concat(), support, confidence };
            let has_place =
                self.kept.len() < self.most || self.kept.peek().is_some_and(|worst| rule < *worst);
            if confidence >= self.min_confidence && has_place {
                let (premise, then) = (rule.premise.clone(), rule.then.clone());
                self.kept.push(rule);
                if self.kept.len() > self.most {
                    self.kept.pop();
                }
                self.weaken(&premise, &then, at, support);
            }
        }
    }
}
