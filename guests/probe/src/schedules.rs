//! Callers and scheduled calls.

use atoll_sdk::{Later, Result, Tx, ensure};
use serde::Deserialize;
use serde_json::{Value, json};
use std::time::Duration;

#[atoll_sdk::function]
fn caller(tx: &Tx) -> Result<Value> {
    let caller = tx.caller();
    Ok(json!({"role": caller.role, "token": caller.token, "schedule": caller.schedule}))
}

/// Stores what `caller` gives under the key `caller`.
#[atoll_sdk::function]
fn note_caller(tx: &Tx) -> Result<()> {
    tx.set("caller", caller(tx)?.to_string())
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Enqueue {
    id: Option<String>,
    module: Option<String>,
    function: String,
    args: Value,
    delay_ms: u64,
    every_ms: Option<u64>,
    /// Refuses afterwards.
    fail: bool,
}

#[atoll_sdk::function]
fn enqueue(tx: &Tx, args: Enqueue) -> Result<String> {
    let mut later = Later::call(&args.function, &args.args)?;
    if let Some(id) = &args.id {
        later = later.id(id);
    }
    if let Some(module) = &args.module {
        later = later.module(module);
    }
    if let Some(every_ms) = args.every_ms {
        later = later.every(Duration::from_millis(every_ms));
    }
    let id = later.after(Duration::from_millis(args.delay_ms)).enqueue(tx)?;
    ensure!(!args.fail, "as asked");
    Ok(id)
}

#[atoll_sdk::function]
fn cancel(tx: &Tx, id: String) -> Result<bool> {
    tx.cancel(&id)
}

#[cfg(test)]
mod tests {
    use atoll_sdk::testing::{Space, json};
    use std::time::Duration;

    #[test]
    fn a_schedule_commits_with_its_transaction_and_repeats_until_it_is_cancelled() {
        let space = Space::new();
        let tick = json!({"id": "t", "function": "note_caller", "delay_ms": 500, "every_ms": 500});
        space.call("enqueue", json!({"function": "note_caller", "fail": true})).unwrap_err();
        for wrong in ["nothing", "lockstep"] {
            let refusal = space.call("enqueue", json!({"function": wrong})).unwrap_err();
            assert!(refusal.to_string().contains(wrong), "{refusal}");
        }
        space.call("enqueue", tick).unwrap();
        for (ms, calls) in [(499, 0), (1, 1), (0, 0), (2_000, 1)] {
            space.advance(Duration::from_millis(ms));
            assert_eq!(space.run_due().unwrap(), calls);
        }
        assert!(space.call("get", json!({"key": "caller"})).unwrap().to_string().contains("t\\\""));
        assert_eq!(space.call("cancel", json!("t")).unwrap(), true);
        space.advance(Duration::from_secs(9));
        assert_eq!(space.run_due().unwrap(), 0);
    }
}
