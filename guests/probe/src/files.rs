//! The space's file system.

use atoll_sdk::{Result, Tx};

#[derive(serde::Deserialize)]
struct Append {
    path: String,
    text: String,
}

/// Gives all that the file then has.
#[atoll_sdk::function]
fn append_file(tx: &Tx, Append { path, text }: Append) -> Result<String> {
    tx.fs().append_file(&path, text)?;
    Ok(String::from_utf8(tx.fs().read_file(&path)?)?)
}
