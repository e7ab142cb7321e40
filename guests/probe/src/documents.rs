//! What `scripts/bench survey` times. The probes in the other languages have the same functions.

use atoll_sdk::{Bytes, KeyRange, Later, Map, Result, ScanOptions, Tx};
use serde::Deserialize;
use serde_json::Value;
use std::time::Duration;

const BLOB: &str = "blobs/média";

#[derive(Default, Deserialize)]
#[serde(default)]
struct Args {
    prefix: String,
    key: String,
    value: Value,
    entries: Vec<(String, Value)>,
}

/// The leak ends with the attempt, as all memory does.
fn documents(prefix: String) -> Map<str, Value> {
    Map::new(prefix.leak())
}

#[atoll_sdk::function]
fn get_document(tx: &Tx, args: Args) -> Result<Value> {
    documents(args.prefix).require(tx, &args.key)
}

#[atoll_sdk::function]
fn set_document(tx: &Tx, args: Args) -> Result<()> {
    documents(args.prefix).set(tx, &args.key, &args.value)
}

/// Sets each entry, and gives the documents that they replace.
#[atoll_sdk::function]
fn swap_documents(tx: &Tx, args: Args) -> Result<Vec<Value>> {
    let documents = documents(args.prefix);
    let swap = |(key, value): &(String, Value)| {
        let old = documents.require(tx, key)?;
        documents.set(tx, key, value).map(|()| old)
    };
    args.entries.iter().map(swap).collect()
}

#[atoll_sdk::function]
fn scan_documents(tx: &Tx, args: Args) -> Result<Vec<(String, Value)>> {
    documents(args.prefix).iter(tx).collect()
}

#[atoll_sdk::function]
fn list_documents(tx: &Tx, Args { prefix, .. }: Args) -> Result<Vec<String>> {
    let options = ScanOptions { keys_only: true, reverse: false };
    let name = |(key, _): (Vec<u8>, _)| String::from_utf8_lossy(&key[prefix.len()..]).into_owned();
    tx.iter(KeyRange::with_prefix(&prefix), options).map(|entry| entry.map(name)).collect()
}

#[atoll_sdk::function]
fn enqueue_document(tx: &Tx, args: Args) -> Result<String> {
    let later = Later::call("echo", &args.value)?.id(&(args.prefix + &args.key));
    later.after(Duration::from_secs(3600)).enqueue(tx)
}

#[atoll_sdk::function]
fn get_blob(tx: &Tx) -> Result<Bytes> {
    Ok(Bytes(tx.get(BLOB)?.unwrap_or_default()))
}

#[atoll_sdk::function]
fn set_blob(tx: &Tx, Bytes(blob): Bytes) -> Result<()> {
    tx.set(BLOB, blob)
}
