//! The demo's own count of words, made from whole files, and its comparison with the guest's.

use crate::bulk::call_each;
use anyhow::{Result, ensure};
use atoll_client::Space;
use serde::Deserialize;
use serde_json::json;
use std::cmp::Reverse;
use std::collections::BTreeMap;

pub const MODULE: &str = "wordcount";
const TOP: usize = 8;

#[derive(Debug, PartialEq, Deserialize)]
struct Ranked {
    word: String,
    count: u64,
}

pub struct Counts(BTreeMap<String, u64>);

impl Counts {
    pub fn of<'a>(texts: impl Iterator<Item = &'a str>) -> Self {
        let (mut counts, mut word) = (BTreeMap::new(), String::new());
        for character in texts.flat_map(|text| text.chars().chain([' '])) {
            if character.is_alphabetic() {
                word.push(character);
            } else if !word.is_empty() {
                *counts.entry(word.to_lowercase()).or_default() += 1;
                word.clear();
            }
        }
        Self(counts)
    }

    pub fn distinct(&self) -> usize {
        self.0.len()
    }

    /// Fails unless the guest agrees on the total that it `reported`, on each word and on the
    /// commonest words, which it gives as a line of text.
    pub async fn verify(&self, space: &Space, reported: u64) -> Result<String> {
        let total: u64 = self.0.values().sum();
        ensure!(reported == total, "the guest reported {reported} words, but there are {total}");

        let arguments = self.0.keys().map(|word| json!({"word": word}));
        let found: Vec<u64> = call_each(space, MODULE, "count", arguments).await?;
        for ((word, &count), found) in self.0.iter().zip(found) {
            ensure!(found == count, "the guest counts {word:?} {found} times, and not {count}");
        }

        let mut ranking: Vec<_> = self.0.iter().collect();
        ranking.sort_by_key(|&(_, count)| Reverse(count));
        let ranked = |(word, &count): (&String, _)| Ranked { word: word.clone(), count };
        let expected: Vec<_> = ranking.into_iter().take(TOP).map(ranked).collect();
        let top: Vec<Ranked> = space.call(MODULE, "top", &json!({"n": TOP})).await?;
        ensure!(top == expected, "the guest's commonest words are {top:?}, and not {expected:?}");
        let shown = top.iter().map(|Ranked { word, count }| format!("{word:.40} {count}"));
        Ok(shown.collect::<Vec<_>>().join(", "))
    }
}
