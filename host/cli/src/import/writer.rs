//! Writes records in order, many in one transaction, and keeps count of what is in the space.

use super::count;
use super::record::{Record, Value};
use super::records::BATCH_BYTES;
use anyhow::{Context, Result};
use atoll_client::api::SpaceKind;
use atoll_client::{Error, Operation, Space, Upload, WriteOptions};
use serde::de::IgnoredAny;

/// Of the file's records, the first are skipped, the next are done, and the next are in doubt.
#[derive(Default)]
pub struct Tally {
    pub skipped: u64,
    pub done: u64,
    pub in_doubt: u64,
    /// The line of the last record that is done.
    pub line: u64,
    pub notes: Vec<String>,
}

impl Tally {
    pub fn add(&mut self, records: &[Record]) {
        self.done += records.len() as u64;
        self.line = records.last().map_or(self.line, |record| record.line);
    }

    /// What was and was not written by an import that has failed.
    pub fn account(&self) -> String {
        let (first, last) = (self.skipped + 1, self.skipped + self.done);
        let written = match self.done {
            0 if self.in_doubt == 0 => return "nothing was written".into(),
            0 => "nothing is known to be written".into(),
            1 => format!("record {last} was written, from line {}", self.line),
            _ => format!("records {first} to {last} were written, up to line {}", self.line),
        };
        let doubt = match self.in_doubt {
            0 => String::new(),
            records => format!(" The next {} may have been written.", count(records)),
        };
        format!("{written}.{doubt} No later one was; --skip {last} goes on from there")
    }
}

pub struct Writer {
    space: Space,
    /// A cache space has no transactions.
    is_cache: bool,
}

impl Writer {
    pub async fn new(space: Space) -> Result<Self> {
        let found = space.describe().await.context("nothing was written")?;
        Ok(Self { space, is_cache: found.kind == SpaceKind::Cache })
    }

    /// After an error, the tally ends just before the record that is at fault.
    pub async fn write(&self, mut records: &[Record], tally: &mut Tally) -> Result<()> {
        let mut most = records.len();
        while let Some(first) = records.first() {
            let operations: Vec<_> = records.iter().take(most).map_while(operation).collect();
            let length = operations.len().max(1);
            let sent = match length {
                1 => self.put(first).await.map(|()| Vec::new()),
                _ if self.is_cache => self.space.batch(&operations).await,
                _ => self.space.txn(&operations).await,
            };
            let (written, in_doubt, error) = match sent {
                // Only in a cache can one fail alone, and those after it have then been tried.
                Ok(outcomes) => match outcomes.iter().position(|it| it.error.is_some()) {
                    Some(at) => (at, length - at, outcomes[at].json::<IgnoredAny>().err()),
                    None => (length, 0, None),
                },
                Err(error) if error.may_have_committed() => (0, length, Some(error)),
                // Halving finds the record at fault, or a size that the cluster's limits allow.
                Err(error) if length > 1 && matches!(error.status(), Some(400 | 413 | 507)) => {
                    most = length / 2;
                    continue;
                }
                Err(error) => (0, 0, Some(error)),
            };
            tally.add(&records[..written]);
            records = &records[written..];
            if let Some(error) = error {
                tally.in_doubt = in_doubt as u64;
                return Err(error).with_context(|| format!("line {}", records[0].line));
            }
        }
        Ok(())
    }

    /// Writes one record of any size.
    async fn put(&self, record: &Record) -> Result<(), Error> {
        let value = match &record.value {
            Value::Bytes(bytes) => bytes.clone().into(),
            Value::File(file) => Upload::file(file.path()).await?,
        };
        let options = WriteOptions { expires_at_ms: record.expires_at_ms, ..Default::default() };
        self.space.set_with(&record.key, value, &options).await.map(drop)
    }
}

/// `None` if the record is too large to share a transaction.
fn operation(record: &Record) -> Option<Operation> {
    let set = Operation::set(&record.key, record.bytes().filter(|it| it.len() < BATCH_BYTES)?);
    Some(record.expires_at_ms.into_iter().fold(set, Operation::expires_at_ms))
}
