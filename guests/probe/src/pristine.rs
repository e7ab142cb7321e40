//! Functions that show what an attempt starts from. The probes of the other languages answer alike.

use atoll_sdk::{Level, Map, Result, Startup, Tx, bail};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::hint::black_box;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

static CALLS: AtomicU64 = AtomicU64::new(0);
static STARTED_MS: AtomicU64 = AtomicU64::new(0);
static SQUARES: OnceLock<Vec<u64>> = OnceLock::new();

#[atoll_sdk::startup]
fn prepare(startup: &Startup) -> Result<()> {
    SQUARES.get_or_init(|| (0..1000).map(|number| number * number).collect());
    STARTED_MS.store(startup.now_ms(), Relaxed);
    Ok(())
}

fn count() -> u64 {
    CALLS.fetch_add(1, Relaxed) + 1
}

/// Counts its calls in a global.
#[atoll_sdk::function]
fn counter(_: &Tx) -> Result<u64> {
    Ok(count())
}

#[atoll_sdk::function]
fn count_and_fail(_: &Tx) -> Result<()> {
    bail!(code = "counted", "{}", count())
}

#[atoll_sdk::function]
fn count_and_grow(_: &Tx) -> Result<u64> {
    black_box(vec![1_u8; 8 << 20]).leak();
    Ok(count())
}

/// An attempt that finds no `gate` reads it until another writes it, and so is lost to a conflict.
#[atoll_sdk::function]
fn count_and_collide(tx: &Tx) -> Result<u64> {
    let calls = count();
    tx.set("collided", "yes")?;
    if tx.get("gate")?.is_none() {
        tx.log(Level::Info, "waiting at the gate");
        loop {
            (0..1_000_000).for_each(|step| _ = black_box(step));
            tx.get("gate")?;
        }
    }
    Ok(calls)
}

/// Does what might spoil an instance for the next call, and says when this one started.
#[atoll_sdk::function]
fn wear(tx: &Tx) -> Result<Value> {
    tx.log(Level::Info, "a line of wear");
    let mut bytes = [0; 8];
    tx.fill_random(&mut bytes);
    let square = SQUARES.get().map(|squares| squares[999]);
    let draws = [u64::from_le_bytes(bytes)];
    Ok(json!({"square": square, "started_ms": STARTED_MS.load(Relaxed), "draws": draws}))
}

#[derive(Deserialize, Serialize)]
struct Line {
    item: String,
    count: u32,
}

#[derive(Deserialize, Serialize)]
struct Cart {
    lines: Vec<Line>,
}

/// Adds one to the first line of `cart/ada`.
#[atoll_sdk::function]
fn one_more(tx: &Tx) -> Result<()> {
    Map::<str, Cart>::new("cart/").update(tx, "ada", |mut cart| {
        cart.lines[0].count += 1;
        cart
    })
}
