//! The list of a module's versions, as it is stored. It tells what a module offers without its code.

use crate::Transaction;
use atoll_model::{CellKey, CellKind, Error, Result, Version, api, codec};
use serde::{Deserialize, Serialize};

/// The SHA-256 of a module's code.
pub type Digest = [u8; 32];

/// One version of a module.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Release {
    /// That of its code.
    #[serde(with = "serde_bytes")]
    pub digest: Digest,
    /// The bytes of its code.
    pub size: u64,
    /// What it offers.
    pub exports: Exports,
    /// When it began to run.
    pub deployed_at_ms: u64,
    /// The commit that made it. That of the newest is its cell's, and is stored with the next.
    pub version: Version,
    /// If it is a rollback, the upload that it brings back.
    pub restores: Option<Version>,
}

/// What a version of a module offers.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Exports {
    /// The names of its functions.
    pub functions: Vec<String>,
    /// The names of its jobs.
    pub jobs: Vec<String>,
    /// Whether it has a `wasi:http` handler.
    pub http: bool,
}

impl Release {
    /// As the HTTP API shows it.
    pub fn describe(self, name: &str) -> api::Module {
        api::Module {
            name: name.into(),
            version: self.version.to_string(),
            size: self.size,
            sha256: hex::encode(self.digest),
            functions: self.exports.functions,
            jobs: self.exports.jobs,
            http: self.exports.http,
            deployed_at_ms: self.deployed_at_ms,
            restores: self.restores.map(|version| version.to_string()),
        }
    }
}

/// The cell that has the list.
pub fn history_key(name: &str) -> CellKey {
    CellKey::new(CellKind::Code, name.as_bytes())
}

/// The error for a module whose cells cannot be read, or do not fit together.
pub fn damaged() -> Error {
    Error::internal("a stored module is damaged; delete it, and deploy it again")
}

impl Transaction {
    /// A module's versions, newest first. One that does not exist has none.
    pub async fn releases(&mut self, name: &str) -> Result<Vec<Release>> {
        let Some((bytes, version)) = self.load_with_version(&history_key(name)).await? else {
            return Ok(Vec::new());
        };
        let mut history: Vec<Release> = codec::decode(&bytes).map_err(|_| damaged())?;
        history.first_mut().ok_or_else(damaged)?.version = version;
        Ok(history)
    }
}
