//! Each host operation as a function, so that tests can drive the host through a real guest.
//!
//! An object is named by `"key"` or by `"id"`. Keys and values are text. Ids and versions are
//! strings.

mod documents;
mod files;
mod jobs;
mod locks;
mod pristine;
mod schedules;

use atoll_sdk::{Id, KeyRange, Level, Map, Name, Result, ScanOptions, Tx, bail};
use serde::Deserialize;
use serde_json::{Value, json};
use std::time::Duration;

/// The arguments of all functions. Each reads those that it needs.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Args {
    key: Option<String>,
    id: Option<Id<()>>,
    keys: Vec<String>,
    ids: Vec<Id<()>>,
    value: String,
    ttl_ms: Option<u64>,
    delta: i64,
    offset: u64,
    length: u32,
    message: String,
    iterations: u64,
}

impl Args {
    fn name(&self) -> Result<Name<'_>> {
        match (&self.key, self.id) {
            (Some(key), None) => Ok(key.into()),
            (None, Some(id)) => Ok(id.into()),
            _ => bail!(r#"give either "key" or "id""#),
        }
    }
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8_lossy(&bytes).into_owned()
}

#[atoll_sdk::function]
fn get(tx: &Tx, args: Args) -> Result<Option<String>> {
    Ok(tx.get(args.name()?)?.map(text))
}

/// The values of `keys`, then those of `ids`.
#[atoll_sdk::function]
fn get_many(tx: &Tx, args: Args) -> Result<Vec<Option<String>>> {
    let names = args.keys.iter().map(Name::from).chain(args.ids.iter().map(|&id| id.into()));
    Ok(tx.get_many(names)?.into_iter().map(|value| value.map(text)).collect())
}

#[atoll_sdk::function]
fn stat(tx: &Tx, args: Args) -> Result<Option<Value>> {
    Ok(tx.stat(args.name()?)?.map(|found| {
        let version = found.version.to_string();
        json!({"size": found.size, "version": version, "expires_at_ms": found.expires_at_ms})
    }))
}

#[atoll_sdk::function]
fn set(tx: &Tx, args: Args) -> Result<()> {
    match args.ttl_ms {
        Some(ttl_ms) => tx.set_with_ttl(args.name()?, &args.value, Duration::from_millis(ttl_ms)),
        None => tx.set(args.name()?, &args.value),
    }
}

#[atoll_sdk::function]
fn delete(tx: &Tx, args: Args) -> Result<()> {
    tx.delete(args.name()?)
}

#[atoll_sdk::function]
fn add(tx: &Tx, args: Args) -> Result<()> {
    tx.add(args.name()?, args.delta)
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Scan {
    start: String,
    end: Option<String>,
    limit: Option<u32>,
    reverse: bool,
    keys_only: bool,
}

/// One page, as `{"entries": [[KEY, VALUE]], "rest": {"start", "end"}}`.
#[atoll_sdk::function]
fn scan(tx: &Tx, Scan { start, end, limit, reverse, keys_only }: Scan) -> Result<Value> {
    let range = KeyRange { start: start.into(), end: end.map(Into::into) };
    let page = tx.scan(range, limit.unwrap_or(1000), ScanOptions { reverse, keys_only })?;
    let entries: Vec<_> = page.entries.into_iter().map(|(k, v)| (text(k), text(v))).collect();
    let rest = page.rest.map(|rest| json!({"start": text(rest.start), "end": rest.end.map(text)}));
    Ok(json!({"entries": entries, "rest": rest}))
}

/// Allocates `value`, near the named object if there is one.
#[atoll_sdk::function]
fn allocate(tx: &Tx, args: Args) -> Result<String> {
    Ok(tx.allocate(&args.value, args.name().ok())?.to_string())
}

#[atoll_sdk::function]
fn read(tx: &Tx, args: Args) -> Result<Option<String>> {
    Ok(tx.read(args.name()?, args.offset, args.length)?.map(text))
}

#[atoll_sdk::function]
fn write(tx: &Tx, args: Args) -> Result<()> {
    tx.write(args.name()?, args.offset, &args.value)
}

#[atoll_sdk::function]
fn log(tx: &Tx, args: Args) -> Result<()> {
    tx.log(Level::Info, args.message);
    Ok(())
}

#[atoll_sdk::function]
fn now(tx: &Tx) -> Result<u64> {
    Ok(tx.now_ms())
}

/// `length` random bytes, in hexadecimal.
#[atoll_sdk::function]
fn random(tx: &Tx, args: Args) -> Result<String> {
    let mut bytes = vec![0; args.length as usize];
    tx.fill_random(&mut bytes);
    Ok(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
}

#[atoll_sdk::function]
fn echo(_: &Tx, value: Value) -> Result<Value> {
    Ok(value)
}

/// Reads the number under `key`, burns CPU, and writes and gives that number plus one.
#[atoll_sdk::function]
fn busy(tx: &Tx, args: Args) -> Result<i64> {
    const NUMBERS: Map<str, i64> = Map::new("");
    let Some(key) = args.key else { bail!(r#"give a "key""#) };
    let next = NUMBERS.get(tx, &key)?.unwrap_or(0) + 1;
    for round in 0..args.iterations {
        std::hint::black_box(round);
    }
    NUMBERS.set(tx, &key, &next)?;
    Ok(next)
}

#[cfg(test)]
mod tests {
    use atoll_sdk::testing::{Space, json};

    #[test]
    fn an_allocated_object_is_reached_by_its_id() {
        let space = Space::new();
        let id = space.call("allocate", json!({"value": "hello"})).unwrap();
        space.call("write", json!({"id": id, "offset": 4, "value": "!!"})).unwrap();
        let part = space.call("read", json!({"id": id, "offset": 3, "length": 9}));
        assert_eq!(part.unwrap(), "l!!");
    }

    #[test]
    fn busy_counts_its_calls() {
        let space = Space::new();
        for expected in 1..=2 {
            assert_eq!(space.call("busy", json!({"key": "n", "iterations": 9})).unwrap(), expected);
        }
    }
}
