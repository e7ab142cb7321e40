//! Finds a table's header: the row that names the key's column, which also shows the delimiter.
//!
//! A title above the header may name that column too, as `Sorted by,id` does, and so may a record
//! below it. Where the rows' shapes do not settle which is the header, the user is asked.

use super::cells::{Cell, Dialect, Row};
use super::record::{equal_but_for_case, excerpt, names};
use super::text::Text;
use super::{Format, Options};
use anyhow::{Result, anyhow, bail, ensure};
use std::cmp::Reverse;

const DELIMITERS: &[u8] = b",;\t|";
/// The header is looked for in this many rows, within this many bytes.
const SEARCHED_ROWS: usize = 20;
const SEARCHED_BYTES: usize = 256 << 10;

/// The first rows of a table in one dialect, of which the one `at` is the first to name the key.
struct Reading {
    dialect: Dialect,
    rows: Vec<Row>,
    at: usize,
}

/// The names that the key's column may have.
fn key_names(options: &Options) -> Vec<&str> {
    options.key.as_deref().map_or(vec!["key", "key_base64"], |key| vec![key])
}

fn names_key_exactly(row: &Row, options: &Options) -> bool {
    row.cells.iter().any(|cell| key_names(options).contains(&cell.trimmed()))
}

fn names_key(row: &Row, options: &Options) -> bool {
    let has = |key: &&str| row.cells.iter().any(|cell| equal_but_for_case(cell.trimmed(), key));
    key_names(options).iter().any(has)
}

/// Reads up to and including the header.
pub fn read(text: &mut Text, options: &Options, notes: &mut Vec<String>) -> Result<(Dialect, Row)> {
    let reading = choose_dialect(text, options)?;
    let at = if options.header_line.is_some() { reading.at } else { reading.settle(options)? };
    let (dialect, line) = (reading.dialect, reading.rows[at].line);
    if at > 0 && options.header_line.is_none() {
        notes.push(format!("the header is on line {line}; what is above it is left out"));
    }
    loop {
        let row = dialect.row(text)?.ok_or_else(|| anyhow!("the header is cut off"))?;
        if row.line >= line {
            return Ok((dialect, row));
        }
    }
}

impl Reading {
    fn header(&self) -> &Row {
        &self.rows[self.at]
    }

    /// The index of the one row that can be the header.
    fn settle(&self, options: &Options) -> Result<usize> {
        let doubt = |one: &Row, other: &Row| {
            let (one, other) = (one.line, other.line);
            format!("line {one} or line {other} could be the header; say which with --header-line")
        };
        let mut at = self.at;
        for (index, row) in self.rows.iter().enumerate().skip(at + 1) {
            let header = &self.rows[at];
            if !names_key(row, options) || !could_replace(row, header, options) {
                continue;
            }
            // Rows that are wider than a header cannot be its records.
            let width =
                header.cells.iter().rposition(|cell| !cell.is_blank()).map_or(0, |it| it + 1);
            let is_wider = |row: &Row| row.cells.iter().skip(width).any(|cell| !cell.is_blank());
            ensure!(
                is_wider(row) && self.rows[index + 1..].iter().any(is_wider),
                doubt(header, row)
            );
            at = index;
        }
        let header = &self.rows[at];
        match self.rows[..at].iter().find(|title| title.filled() >= header.filled()) {
            Some(title) => bail!(doubt(title, header)),
            None => Ok(at),
        }
    }
}

/// Whether a later row that names the key looks like a header too. A record has `ID` for Idaho or
/// Indonesia more often than a header has a number for a name.
fn could_replace(row: &Row, header: &Row, options: &Options) -> bool {
    let is_repeat = row.cells.iter().map(Cell::trimmed).eq(header.cells.iter().map(Cell::trimmed));
    let is_number = |cell: &Cell| cell.trimmed().starts_with(|it: char| it.is_ascii_digit());
    let has_only_names = !row.cells.iter().any(is_number);
    let is_wide_enough = row.filled() >= header.filled();
    !is_repeat && is_wide_enough && (has_only_names || names_key_exactly(row, options))
}

/// The rows that may be the header, with the fault that ended them.
fn first_rows(mut text: Text, dialect: Dialect, options: &Options) -> (Vec<Row>, Result<()>) {
    let mut rows = Vec::new();
    while rows.len() < SEARCHED_ROWS {
        match dialect.row(&mut text) {
            Ok(Some(row)) if options.header_line.is_some_and(|line| line > row.line) => {}
            Ok(Some(row)) if options.header_line.is_some_and(|line| line < row.line) => break,
            Ok(Some(row)) => rows.push(row),
            Ok(None) => break,
            Err(error) => return (rows, Err(error)),
        }
    }
    (rows, Ok(()))
}

fn choose_dialect(text: &mut Text, options: &Options) -> Result<Reading> {
    let given = options.delimiter.or((options.format == Some(Format::Tsv)).then_some(b'\t'));
    let (mut found, mut others, mut fault) = (Vec::new(), Vec::new(), None);
    for &delimiter in given.as_ref().map_or(DELIMITERS, std::slice::from_ref) {
        let dialect = Dialect { delimiter, has_quotes: !options.no_quotes };
        let (rows, ended) = first_rows(text.preview(SEARCHED_BYTES)?, dialect, options);
        fault = fault.or(ended.err());
        // A title may be the key's name alone.
        let wide = rows.iter().position(|row| names_key(row, options) && row.filled() > 1);
        match wide.or_else(|| rows.iter().position(|row| names_key(row, options))) {
            Some(at) => found.push(Reading { dialect, rows, at }),
            None => others.extend(rows),
        }
    }
    // Below a header with the very name, one in another case is a part of some cell.
    let is_sure = |row: &&Row| row.filled() > 1 && names_key_exactly(row, options);
    let sure = found.iter().map(Reading::header).filter(is_sure).map(|row| row.line).min();
    found.retain(|it| {
        names_key_exactly(it.header(), options) || sure.is_none_or(|line| it.header().line <= line)
    });
    found.sort_by_key(|reading| Reverse(reading.header().cells.len()));
    if let [one, other, ..] = &found[..]
        && other.header().cells.len() > 1
    {
        let (one, other) = (one.dialect.delimiter as char, other.dialect.delimiter as char);
        bail!("cells could be parted by {one:?} or by {other:?}; give --delimiter");
    }
    match found.into_iter().next() {
        Some(best) => Ok(best),
        None => Err(explain(text.ahead(SEARCHED_BYTES)?, &others, fault, options)),
    }
}

/// Why none of the `rows` of a text that has this `start` is a header.
fn explain(
    start: &[u8],
    rows: &[Row],
    fault: Option<anyhow::Error>,
    options: &Options,
) -> anyhow::Error {
    let starts_json =
        |line: &str| matches!(line.trim_ascii().as_bytes(), [b'{', ..] | b"[" | [b'[', b'{', ..]);
    let lines = String::from_utf8_lossy(start).replace("\r\n", "\n");
    if let Some(at) = lines.split(['\r', '\n']).take(SEARCHED_ROWS).position(starts_json) {
        return anyhow!(
            "JSON starts on line {}; remove what is above it, such as a comment",
            at + 1
        );
    }
    let widest = rows.iter().min_by_key(|row| (Reverse(row.filled()), row.line));
    let (line, known) = match (widest, fault, options.header_line) {
        (Some(row), fault, _) if row.filled() > 1 || fault.is_none() => {
            (row.line, names(row.cells.iter().map(Cell::trimmed)))
        }
        (_, Some(fault), _) => return fault,
        (.., Some(line)) => return anyhow!("no row starts on line {line}; check --header-line"),
        _ => return anyhow!("the table has no header"),
    };
    match &options.key {
        Some(key) => anyhow!("no header has the name {}; line {line} has {known}", excerpt(key)),
        None => anyhow!("say with --key which column has the key; line {line} has {known}"),
    }
}
