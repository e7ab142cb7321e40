//! Counts words. A word is a run of letters, lower-cased.
//!
//! Counts go up with `add`, so texts that share words do not conflict.

use atoll_sdk::{Counters, Map, Result, Text, Tx};
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

const COUNTS: Counters<str> = Counters::new("word/");

/// Words that are too long for a key, filed under their beginnings. Only these can conflict.
const LONG_WORDS: Map<str, BTreeMap<String, i64>> = Map::new("long-word/");
const MAX_KEY_WORD_BYTES: usize = 200;

/// The key of a word in [`LONG_WORDS`], if it belongs there.
fn long_key(word: &str) -> Option<&str> {
    (word.len() > MAX_KEY_WORD_BYTES).then(|| &word[..word.floor_char_boundary(MAX_KEY_WORD_BYTES)])
}

#[derive(Serialize)]
struct Added {
    words: i64,
}

#[atoll_sdk::function]
fn add(tx: &Tx, text: Text) -> Result<Added> {
    let mut counts = BTreeMap::<String, i64>::new();
    for word in text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty()) {
        *counts.entry(word.to_lowercase()).or_default() += 1;
    }
    for (word, &count) in &counts {
        if let Some(key) = long_key(word) {
            let mut words = LONG_WORDS.get(tx, key)?.unwrap_or_default();
            *words.entry(word.clone()).or_default() += count;
            LONG_WORDS.set(tx, key, &words)?;
        } else {
            COUNTS.add(tx, word, count)?;
        }
    }
    Ok(Added { words: counts.values().sum() })
}

#[derive(Deserialize)]
struct Count {
    word: String,
}

#[atoll_sdk::function]
fn count(tx: &Tx, args: Count) -> Result<i64> {
    let word = args.word.to_lowercase();
    let Some(key) = long_key(&word) else { return COUNTS.get(tx, &word) };
    Ok(LONG_WORDS.get(tx, key)?.and_then(|mut words| words.remove(&word)).unwrap_or(0))
}

#[derive(Deserialize)]
struct Top {
    n: Option<usize>,
}

#[derive(Serialize)]
struct Ranked {
    word: String,
    count: i64,
}

/// The `n` commonest words, ten by default. Ties go by word.
#[atoll_sdk::function]
fn top(tx: &Tx, args: Top) -> Result<Vec<Ranked>> {
    let mut best = BinaryHeap::new();
    let mut consider = |(word, count)| {
        best.push((Reverse(count), word));
        if best.len() > args.n.unwrap_or(10) {
            best.pop();
        }
    };
    for entry in COUNTS.iter(tx) {
        consider(entry?);
    }
    for entry in LONG_WORDS.iter(tx) {
        entry?.1.into_iter().for_each(&mut consider);
    }
    let ranked = best.into_sorted_vec().into_iter();
    Ok(ranked.map(|(Reverse(count), word)| Ranked { word, count }).collect())
}

#[cfg(test)]
mod tests {
    use atoll_sdk::testing::{Space, json};

    #[test]
    fn words_are_runs_of_letters_in_any_script_and_case() {
        let space = Space::new();
        let added = space.call("add", json!("Été, ÉTÉ! it's 42nd\r\nслово")).unwrap();
        assert_eq!(added, json!({"words": 6}));
        for (word, count) in [("été", 2), ("Été", 2), ("s", 1), ("слово", 1), ("42", 0), ("", 0)]
        {
            assert_eq!(space.call("count", json!({"word": word})).unwrap(), count, "{word}");
        }
    }

    #[test]
    fn top_ranks_by_count_and_then_by_word() {
        let space = Space::new();
        space.call("add", json!("d c b a")).unwrap();
        space.call("add", json!("c")).unwrap();
        let expected = json!([{"word": "c", "count": 2}, {"word": "a", "count": 1}]);
        assert_eq!(space.call("top", json!({"n": 2})).unwrap(), expected);
        assert_eq!(space.call("top", json!({"n": 0})).unwrap(), json!([]));
    }

    #[test]
    fn words_longer_than_a_key_are_counted_exactly() {
        let space = Space::new();
        let long = "語".repeat(2000);
        space.call("add", json!(format!("{long} {long}x short"))).unwrap();
        space.call("add", json!(long)).unwrap();
        assert_eq!(space.call("count", json!({"word": format!("{long}x")})).unwrap(), 1);
        assert_eq!(
            space.call("top", json!({"n": 1})).unwrap(),
            json!([{"word": long, "count": 2}])
        );
    }
}
