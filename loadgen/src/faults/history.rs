//! What the clients asked and what they were told, in real-time order.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::io::{BufWriter, Write};
use std::path::Path;

/// One step of a transaction, which in JSON is `["append", KEY, ELEMENT]` or `["r", KEY, LIST]`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step(pub Verb, pub i64, pub Operand);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Verb {
    #[serde(rename = "append")]
    Append,
    #[serde(rename = "r")]
    Read,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Operand {
    Element(i64),
    List(Vec<i64>),
    /// A read that has no result, or none yet.
    Unread,
}

impl Step {
    pub fn append(key: i64, element: i64) -> Self {
        Self(Verb::Append, key, Operand::Element(element))
    }

    pub fn read(key: i64) -> Self {
        Self(Verb::Read, key, Operand::Unread)
    }

    /// Whether this is `asked`, with a read's list filled in.
    pub fn answers(&self, asked: &Self) -> bool {
        match self {
            Self(Verb::Read, key, Operand::List(_)) => *asked == Self::read(*key),
            Self(verb, ..) => *verb == Verb::Append && self == asked,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Invoke,
    Ok,
    Fail,
    /// It may have committed, or may yet.
    #[serde(rename = "info")]
    Unknown,
}

/// The start or end of a transaction. In JSON it is an operation as Elle and adya read them.
#[derive(Serialize)]
pub struct Event {
    pub index: usize,
    #[serde(rename = "type")]
    pub kind: Kind,
    pub process: i64,
    /// Nanoseconds since the Unix epoch, to match with the nodes' logs. Order comes from `index`.
    pub time: i64,
    pub value: Vec<Step>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Failure>,
}

#[derive(Serialize)]
pub struct Failure {
    pub code: String,
    pub message: String,
    /// Whether a sound cluster may answer so while under faults.
    pub expected: bool,
}

#[derive(Default)]
pub struct History {
    pub events: Vec<Event>,
    /// The index from which events belong to the final reads.
    pub final_reads: usize,
}

impl History {
    pub fn push(&mut self, kind: Kind, process: i64, value: Vec<Step>, error: Option<Failure>) {
        let time = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64;
        self.events.push(Event { index: self.events.len(), kind, process, time, value, error });
    }

    pub fn summary(&self) -> String {
        let count = |kind| self.events.iter().filter(|event| event.kind == kind).count();
        let mut codes = BTreeMap::<&str, u64>::new();
        for failure in self.events.iter().filter_map(|event| event.error.as_ref()) {
            *codes.entry(&failure.code).or_default() += 1;
        }
        let (ok, failed, unknown) = (count(Kind::Ok), count(Kind::Fail), count(Kind::Unknown));
        format!("Transactions: {ok} ok, {failed} failed, {unknown} unknown. Errors: {codes:?}")
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        let write = || {
            let mut file = BufWriter::new(std::fs::File::create(path)?);
            for event in &self.events {
                serde_json::to_writer(&mut file, event)?;
                writeln!(file)?;
            }
            file.flush()
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
