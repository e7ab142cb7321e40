//! Misbehaves in each way that the host must stop. Every function first sets the key `rogue`, so
//! that a test can see that it was rolled back.

use atoll_sdk::{Result, Tx};
use std::hint::black_box;

#[atoll_sdk::function]
fn spin(tx: &Tx) -> Result<()> {
    tx.set("rogue", "spin")?;
    loop {
        std::hint::spin_loop();
    }
}

#[atoll_sdk::function]
fn hog(tx: &Tx) -> Result<()> {
    tx.set("rogue", "hog")?;
    loop {
        black_box(vec![1_u8; 1 << 20]).leak();
    }
}

#[atoll_sdk::function]
fn recurse(tx: &Tx) -> Result<u64> {
    tx.set("rogue", "recurse")?;
    Ok(descend(u64::MAX))
}

/// The result is used after the call, which keeps the compiler from making a loop of it.
#[inline(never)]
fn descend(depth: u64) -> u64 {
    if depth == 0 { 0 } else { descend(depth - 1).rotate_left(1) ^ depth }
}

#[atoll_sdk::function]
fn panic(tx: &Tx) -> Result<()> {
    tx.set("rogue", "panic")?;
    explode()
}

/// A frame of its own, for the backtrace to name.
#[inline(never)]
fn explode() -> ! {
    panic!("boom")
}

// The other functions would take a native test down with them. The host's tests run those.
#[cfg(test)]
mod tests {
    use atoll_sdk::testing::{Space, json};

    #[test]
    fn a_panic_is_reported_and_rolled_back() {
        let space = Space::new();
        assert!(space.call("panic", json!({})).unwrap_err().message().contains("boom"));
        assert_eq!(space.run(|tx| tx.get("rogue")).unwrap(), None);
    }
}
