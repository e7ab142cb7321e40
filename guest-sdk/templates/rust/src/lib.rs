use atoll_sdk::{Map, Result, Tx};

const COUNTS: Map<str, i64> = Map::new("count/");

#[derive(serde::Deserialize)]
struct Increment {
    key: String,
}

/// Each call is one transaction, so no increment is lost.
#[atoll_sdk::function]
fn increment(tx: &Tx, Increment { key }: Increment) -> Result<i64> {
    let count = COUNTS.get(tx, &key)?.unwrap_or(0) + 1;
    COUNTS.set(tx, &key, &count)?;
    Ok(count)
}

#[test]
fn a_count_starts_at_one() -> Result<()> {
    use atoll_sdk::testing::{Space, json};

    assert_eq!(Space::new().call("increment", json!({"key": "visits"}))?, 1);
    Ok(())
}
