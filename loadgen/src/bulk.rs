//! Many calls of one function, for setting up a run and checking it.

use anyhow::{Context, Result, ensure};
use atoll_client::{Operation, Space};
use serde::de::DeserializeOwned;
use serde_json::Value;

const CALLS_PER_BATCH: usize = 1000;

/// Calls a function once for each argument, in batches, and fails if any call does.
pub async fn call_each<T: DeserializeOwned>(
    space: &Space,
    module: &str,
    function: &str,
    arguments: impl Iterator<Item = Value>,
) -> Result<Vec<T>> {
    let mut calls = arguments.map(|argument| Operation::call(module, function, argument));
    let mut results = Vec::new();
    loop {
        let batch: Vec<_> = calls.by_ref().take(CALLS_PER_BATCH).collect();
        if batch.is_empty() {
            return Ok(results);
        }
        let outcomes = space.batch(&batch).await?;
        ensure!(outcomes.len() == batch.len(), "a batch's reply does not match it in length");
        for outcome in outcomes {
            results.push(outcome.json().with_context(|| format!("{module}'s {function} failed"))?);
        }
    }
}
