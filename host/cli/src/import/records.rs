//! Reads a file's records into batches, and refuses a key that comes twice.

use super::json::Place;
use super::record::{Record, excerpt};
use super::table::Table;
use super::text::Text;
use super::{Format, Options, count};
use anyhow::{Context, Result, bail, ensure};
use redb::{Database, TableDefinition};
use std::io::Read;
use std::path::Path;

const BATCH_RECORDS: usize = 2_000;
pub const BATCH_BYTES: usize = 1 << 20;
/// The line of each key so far. What does not fit in the cache is in a temporary file.
const LINES: TableDefinition<'_, &[u8], u64> = TableDefinition::new("lines");
const CACHE_BYTES: usize = 64 << 20;
/// How far to look for the first character.
const SEARCHED_BYTES: usize = 4 << 10;

#[derive(Default)]
pub struct Batch {
    pub records: Vec<Record>,
    /// What was made of the file that its author may not expect.
    pub notes: Vec<String>,
    /// Whether the file ends here, with no fault.
    pub is_last: bool,
}

/// Sends every record before the first fault, for as long as `send` takes them.
pub fn read(
    source: impl Read + 'static,
    options: &Options,
    scratch: &Path,
    send: &mut dyn FnMut(Batch) -> bool,
) -> Result<()> {
    let mut batch = Batch::default();
    let ended = fill(Text::open(source, options.encoding)?, options, scratch, &mut batch, send);
    send(Batch { is_last: ended.is_ok(), ..batch });
    ended
}

fn fill(
    mut text: Text,
    options: &Options,
    scratch: &Path,
    batch: &mut Batch,
    send: &mut dyn FnMut(Batch) -> bool,
) -> Result<()> {
    let mut table = match is_json(&mut text, options)? {
        true => None,
        false => Some(Table::open(&mut text, options, &mut batch.notes)?),
    };
    let create = || Database::builder().set_cache_size(CACHE_BYTES).create(scratch.join("keys"));
    let database = (!options.last_wins).then(create).transpose()?;
    let transaction = database.as_ref().map(Database::begin_write).transpose()?;
    let mut lines = transaction.as_ref().map(|it| it.open_table(LINES)).transpose()?;
    let (mut place, mut records, mut bytes) = (Place::default(), 0, 0);
    loop {
        let raw = match &mut table {
            Some(table) => table.next(&mut text, &mut batch.notes)?,
            None => place.next(&mut text, options.key.is_none().then_some(scratch))?,
        };
        let Some(raw) = raw else { break };
        let record = Record::new(raw, options)?;
        if let Some(lines) = &mut lines
            && let Some(first) =
                lines.insert(&record.key[..], record.line).context("cannot write in TMPDIR")?
        {
            bail!(
                "line {}: the key {} is also on line {}; remove one, or give --last-wins",
                record.line,
                excerpt(&String::from_utf8_lossy(&record.key)),
                first.value()
            );
        }
        records += 1;
        if records <= options.skip {
            continue;
        }
        bytes += record.key.len() + record.bytes().map_or(BATCH_BYTES, <[u8]>::len);
        batch.records.push(record);
        if batch.records.len() == BATCH_RECORDS || bytes >= BATCH_BYTES {
            ensure!(send(std::mem::take(batch)), "the writer has stopped");
            bytes = 0;
        }
    }
    ensure!(records >= options.skip, "it has only {}, fewer than --skip", count(records));
    batch.notes.extend((records == 0).then(|| "the file has no records".into()));
    Ok(())
}

fn is_json(text: &mut Text, options: &Options) -> Result<bool> {
    let start = text.ahead(SEARCHED_BYTES).context("cannot read it")?.trim_ascii_start();
    let is_json = match (options.format, start) {
        (Some(format), _) => matches!(format, Format::Json | Format::Jsonl),
        // An empty space exports as nothing.
        (None, []) => return Ok(true),
        // A table may start with a title in brackets.
        (None, [b'[', rest @ ..]) => {
            !rest.trim_ascii_start().first().is_some_and(u8::is_ascii_alphabetic)
        }
        (None, start) => start.starts_with(b"{"),
    };
    let Options { numbers, delimiter, header_line, trim, no_quotes, .. } = options;
    let has_layout = delimiter.is_some() || header_line.is_some() || *no_quotes;
    ensure!(
        !is_json || (numbers.is_empty() && !has_layout && !trim),
        "this is JSON, and --numbers, --delimiter, --header-line, --trim and --no-quotes are for tables"
    );
    Ok(is_json)
}
