//! `atoll import`: a file's records become objects, in order, in one pass and in bounded memory.
//!
//! `text` decodes the bytes. Then `table`, from its `header`, `cells` and `numbers`, or `json` gives
//! each record as a JSON object, and `record` makes a key and a value of that. `records` runs all this
//! on a thread of its own, a little ahead of the `writer`, which knows how many records are in
//! the space.

mod cells;
mod header;
mod json;
mod numbers;
mod record;
mod records;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod writer;

use crate::connection::Connection;
use crate::output::{Output, note, progress};
use crate::space::NAME;
use anyhow::{Context, Result, anyhow, ensure};
use atoll_client::Client;
use atoll_testkit::interrupted;
use encoding_rs::Encoding;
use indicatif::ProgressBar;
use records::Batch;
use serde_json::json;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::{Duration, Instant};
use tokio::sync::mpsc::{Receiver, channel};
use writer::{Tally, Writer};

/// How often progress is printed where there is no terminal to draw it on.
const REPORT_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Csv,
    Tsv,
    Json,
    Jsonl,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Decimal {
    Point,
    Comma,
}

#[derive(clap::Args)]
pub struct Import {
    #[arg(value_name = NAME)]
    space: String,
    /// The file, or - for standard input
    file: PathBuf,
    /// Read the whole file and report any fault, but write nothing
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    options: Options,
}

/// How to read the file.
#[derive(Clone, clap::Args)]
struct Options {
    /// The column or field that has the key. The value is then the whole record, as JSON
    /// [default: records are as export prints them]
    #[arg(long, value_name = "COLUMN")]
    key: Option<String>,
    /// Store only this column or field
    #[arg(long, value_name = "COLUMN", requires = "key")]
    value: Option<String>,
    /// Put this before each key
    #[arg(long, value_name = "TEXT")]
    prefix: Option<String>,
    /// Columns of a table to store as numbers, with commas. All others are strings
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    numbers: Vec<String>,
    /// The decimal separator of --numbers, as in 1,234.5 or 1.234,5 [default: plain numbers only]
    #[arg(long, requires = "numbers")]
    decimal: Option<Decimal>,
    /// Let a record replace an earlier one with the same key, which is otherwise an error
    #[arg(long)]
    last_wins: bool,
    /// Leave out this many records at the start, to go on after a failure
    #[arg(long, value_name = "COUNT", default_value_t = 0)]
    skip: u64,
    /// [default: by the file's first character]
    #[arg(long)]
    format: Option<Format>,
    /// What parts a table's cells, such as ; or tab [default: the one in the header]
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    delimiter: Option<u8>,
    /// The line of a table's header [default: the row that names the key's column]
    #[arg(long, value_name = "LINE")]
    header_line: Option<u64>,
    /// Remove spaces from both ends of a table's unquoted cells
    #[arg(long)]
    trim: bool,
    /// Read a table's quotes as ordinary characters
    #[arg(long)]
    no_quotes: bool,
    /// Such as windows-1252 or shift_jis [default: UTF-8, or UTF-16 with a byte-order mark]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("give one ASCII character other than a quote, or the word tab"),
    }
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("give a name such as windows-1252, iso-8859-2 or shift_jis")
}

impl Import {
    pub async fn run(self, client: &Client, connection: &Connection, output: Output) -> Result<()> {
        ensure!(
            connection.idempotency_key.is_none(),
            "an import takes no --idempotency-key: running it again writes the same objects"
        );
        let (name, source, bar) = open(&self.file, output)?;
        let space = client.space(&self.space)?;
        let writer = if self.check { None } else { Some(Writer::new(space).await?) };
        let scratch = tempfile::tempdir().context("cannot make a folder in TMPDIR")?;

        let (sender, batches) = channel(1);
        let (options, folder) = (self.options.clone(), scratch.path().to_owned());
        std::thread::Builder::new().name("reader".into()).spawn(move || {
            let mut send = |batch| sender.blocking_send(Ok(batch)).is_ok();
            if let Err(error) = records::read(source, &options, &folder, &mut send) {
                _ = sender.blocking_send(Err(error));
            }
        })?;
        let mut tally = Tally { skipped: self.options.skip, ..Tally::default() };
        let ended = drain(batches, writer.as_ref(), &mut tally, &bar, output).await;
        bar.finish_and_clear();

        let Tally { skipped, done, in_doubt, notes, .. } = &tally;
        let (written, checked) = if self.check { (0, *done) } else { (*done, 0) };
        let shown = json!({
            "written": written, "checked": checked, "skipped": skipped, "in_doubt": in_doubt,
            "notes": notes,
        });
        if ended.is_ok() || output.json {
            output.show(&shown, || match self.check {
                true => format!("checked {}, and wrote nothing", count(*done)),
                false => format!("imported {} into {}", count(*done), self.space),
            })?;
        }
        let account = if self.check { "nothing was written".into() } else { tally.account() };
        ended.with_context(|| format!("the import stopped, and {account}.\n{name}"))
    }
}

/// The input's name, its bytes, and a bar that follows them.
fn open(path: &Path, output: Output) -> Result<(String, Box<dyn Read + Send>, ProgressBar)> {
    let (name, source, length): (_, Box<dyn Read + Send>, _) = if path == Path::new("-") {
        ("standard input".to_owned(), Box::new(std::io::stdin()), 0)
    } else {
        let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        let length = file.metadata()?.len();
        (path.display().to_string(), Box::new(file), length)
    };
    let template = match length {
        0 => "{binary_bytes}, {msg}",
        _ => "{bar} {binary_bytes} of {binary_total_bytes}, {msg}, {eta} left",
    };
    let bar = progress(output, template, length)?;
    Ok((name, Box::new(bar.wrap_read(source)), bar))
}

/// Writes each batch as it comes. A signal takes effect between batches, so the tally stays exact.
async fn drain(
    mut batches: Receiver<Result<Batch>>,
    writer: Option<&Writer>,
    tally: &mut Tally,
    bar: &ProgressBar,
    output: Output,
) -> Result<()> {
    let (mut interrupt, mut reported_at) = (pin!(interrupted()?), Instant::now());
    loop {
        let batch = tokio::select! {
            biased;
            () = &mut interrupt => return Err(anyhow!("a signal interrupted it")),
            batch = batches.recv() => batch.context("its reader has failed")??,
        };
        for text in batch.notes {
            if !output.json {
                bar.suspend(|| note(&format!("note: {text}")));
            }
            tally.notes.push(text);
        }
        match writer {
            Some(writer) => writer.write(&batch.records, tally).await?,
            None => tally.add(&batch.records),
        }
        if batch.is_last {
            return Ok(());
        }
        bar.set_message(count(tally.done));
        if bar.is_hidden() && !output.json && reported_at.elapsed() > REPORT_INTERVAL {
            note(&format!("{} so far", count(tally.done)));
            reported_at = Instant::now();
        }
    }
}

fn count(records: u64) -> String {
    format!("{records} record{}", if records == 1 { "" } else { "s" })
}
