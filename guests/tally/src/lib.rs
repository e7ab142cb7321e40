//! One counter. It is small, so that a benchmark can compile a copy for each of many tenants.

use atoll_sdk::{Bytes, Result, Tx};

/// Gives the new count.
#[atoll_sdk::function]
fn increment(tx: &Tx) -> Result<Bytes> {
    tx.add("count", 1)?;
    Ok(Bytes(tx.get("count")?.unwrap_or_default()))
}

#[test]
fn each_call_counts() {
    let space = atoll_sdk::testing::Space::new();
    let counts = [(); 2].map(|()| space.call("increment", atoll_sdk::testing::json!({})).unwrap());
    assert_eq!(counts, [1, 2]);
}
