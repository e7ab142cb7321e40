//! A table's rows as JSON objects.
//!
//! The header is the row that names the key's column, which also shows what the delimiter is.

use super::cells::{Cell, Dialect, Row};
use super::record::{Raw, excerpt, names};
use super::text::Text;
use super::{Format, Options};
use anyhow::{Result, anyhow, bail, ensure};
use std::collections::HashSet;
use std::io::Cursor;

const DELIMITERS: &[u8] = b",;\t|";
/// The header is looked for in this many rows, within this many bytes.
const SEARCHED_ROWS: usize = 20;
const SEARCHED_BYTES: usize = 256 << 10;
/// Keys that a spreadsheet's row of sums has.
const TOTALS: [&str; 5] = ["total", "totals", "subtotal", "grand total", "sum"];

struct Column {
    /// Empty for a column that must stay empty, as those that a spreadsheet adds at the end.
    name: String,
    is_key: bool,
    is_number: bool,
}

pub struct Table {
    dialect: Dialect,
    columns: Vec<Column>,
    trims: bool,
    has_noted_padding: bool,
    has_noted_total: bool,
}

impl Table {
    /// Reads up to and including the header.
    pub fn open(text: &mut Text, options: &Options, notes: &mut Vec<String>) -> Result<Self> {
        let (dialect, rows) = find_header(text.ahead(SEARCHED_BYTES)?, options)?;
        let mut next = || dialect.row(text)?.ok_or_else(|| anyhow!("the header is cut off"));
        let titles = (1..rows.len()).map(|_| next()).collect::<Result<Vec<_>>>()?;
        let header = next()?;
        let line = header.line;
        if let Some(row) = titles.iter().find(|row| row.filled() >= header.filled()) {
            bail!(
                "line {line} names the key's column, but line {} could be the header too; remove what is above the header",
                row.line
            );
        }
        if !titles.is_empty() {
            notes.push(format!("the header is on line {line}; what is above it is left out"));
        }

        let column = |cell: &Cell| Column {
            name: cell.trimmed().to_owned(),
            is_key: is_key(cell, options),
            is_number: options.numbers.iter().any(|name| name == cell.trimmed()),
        };
        let columns: Vec<_> = header.cells.iter().map(column).collect();
        let mut seen = HashSet::new();
        for Column { name, .. } in columns.iter().filter(|column| !column.name.is_empty()) {
            ensure!(seen.insert(name), "line {line}: two columns are named {}", excerpt(name));
        }
        if let Some(name) = options.numbers.iter().find(|name| !seen.contains(name)) {
            let known = names(header.cells.iter().map(Cell::trimmed));
            bail!("line {line}: there is no column {}, only {known}", excerpt(name));
        }
        let is_spaced = header.cells.len() > 1 && header.cells[1..].iter().all(Cell::is_padded);
        if is_spaced && !options.trim {
            notes.push("the header has spaces around its names, so all cells are trimmed".into());
        }
        Ok(Self {
            dialect,
            columns,
            trims: options.trim || is_spaced,
            has_noted_padding: false,
            has_noted_total: false,
        })
    }

    pub fn next(&mut self, text: &mut Text, notes: &mut Vec<String>) -> Result<Option<Raw>> {
        let Some(Row { line, cells }) = self.dialect.row(text)? else { return Ok(None) };
        self.check_shape(line, &cells)?;
        let mut json = b"{".to_vec();
        for (column, cell) in self.columns.iter().zip(&cells) {
            let name = &column.name;
            if name.is_empty() {
                continue;
            }
            if !self.trims && !column.is_number && cell.is_padded() {
                let fault = format!("line {line}: {} has spaces around it", excerpt(&cell.text));
                ensure!(
                    !column.is_key || cell.is_blank(),
                    "{fault}; give --trim, or quote the key to keep them"
                );
                if !std::mem::replace(&mut self.has_noted_padding, true) {
                    notes.push(format!("{fault}; such spaces are kept unless --trim is given"));
                }
            }
            let is_total = |word: &&str| cell.trimmed().eq_ignore_ascii_case(word);
            if column.is_key
                && TOTALS.iter().any(is_total)
                && !std::mem::replace(&mut self.has_noted_total, true)
            {
                let key = excerpt(cell.trimmed());
                notes.push(format!("line {line} may be a row of sums; it is stored under {key}"));
            }
            json.extend((json.len() > 1).then_some(b','));
            serde_json::to_writer(&mut json, name)?;
            json.push(b':');
            let content = if self.trims || column.is_key { cell.trimmed() } else { &cell.text };
            match content.trim() {
                _ if !column.is_number => serde_json::to_writer(&mut json, content)?,
                "" => json.extend(b"null"),
                number if number.parse::<serde_json::Number>().is_ok() => {
                    json.extend(number.bytes())
                }
                other => bail!(
                    "line {line}: {} in the column {} is no plain number, such as -1234.5; mend it, or leave the column out of --numbers",
                    excerpt(other),
                    excerpt(name)
                ),
            }
        }
        json.push(b'}');
        Ok(Some(Raw { line, json: String::from_utf8(json)?, spilled: None }))
    }

    fn check_shape(&self, line: u64, cells: &[Cell]) -> Result<()> {
        let name = |index| self.columns.get(index).map_or("", |column: &Column| &column.name);
        let named = self.columns.iter().rposition(|it| !it.name.is_empty()).map_or(0, |it| it + 1);
        ensure!(
            cells.len() >= named,
            "line {line}: the row has only {} of the header's {named} cells, and starts with {}",
            cells.len(),
            excerpt(&cells[0].text)
        );
        let cells = || cells.iter().enumerate();
        if let Some((index, cell)) = cells().find(|(at, it)| name(*at).is_empty() && !it.is_blank())
        {
            bail!(
                "line {line}: cell {} is {}, and the header has no name for it; name the column, or quote any cell that has a {:?}",
                index + 1,
                excerpt(&cell.text),
                self.dialect.delimiter as char
            );
        }
        ensure!(
            named == 1 || !cells().all(|(index, cell)| name(index) == cell.trimmed()),
            "line {line}: this is the header again; remove it"
        );
        Ok(())
    }
}

fn is_key(cell: &Cell, options: &Options) -> bool {
    match &options.key {
        Some(key) => cell.trimmed() == key,
        None => matches!(cell.trimmed(), "key" | "key_base64"),
    }
}

/// The dialect in which the text has a header, and its rows up to that.
fn find_header(start: &[u8], options: &Options) -> Result<(Dialect, Vec<Row>)> {
    let given = options.delimiter.or((options.format == Some(Format::Tsv)).then_some(b'\t'));
    let (mut found, mut others, mut fault) = (Vec::new(), Vec::new(), None);
    for &delimiter in given.as_ref().map_or(DELIMITERS, std::slice::from_ref) {
        let dialect = Dialect { delimiter, has_quotes: !options.no_quotes };
        let (mut text, mut rows) = (Text::plain(Cursor::new(start.to_vec())), Vec::new());
        while rows.len() < SEARCHED_ROWS {
            match dialect.row(&mut text) {
                Ok(Some(row)) => rows.push(row),
                Ok(None) => break,
                Err(error) => {
                    fault.get_or_insert(error);
                    break;
                }
            }
        }
        let has_key = |row: &Row| row.cells.iter().any(|cell| is_key(cell, options));
        // A title may be the key's name alone.
        let header = rows.iter().position(|row| has_key(row) && row.filled() > 1);
        match header.or_else(|| rows.iter().position(has_key)) {
            Some(header) => {
                rows.truncate(header + 1);
                found.push((dialect, rows));
            }
            None => others.extend(rows),
        }
    }
    let width = |rows: &[Row]| rows.last().map_or(0, |header| header.cells.len());
    found.sort_by_key(|(_, rows)| std::cmp::Reverse(width(rows)));
    if let [(one, _), (other, rows), ..] = &found[..]
        && width(rows) > 1
    {
        let (one, other) = (one.delimiter as char, other.delimiter as char);
        bail!("cells could be parted by {one:?} or by {other:?}; give --delimiter");
    }
    if let Some(best) = found.into_iter().next() {
        return Ok(best);
    }
    let starts_json =
        |line: &str| matches!(line.trim_ascii().as_bytes(), [b'{', ..] | b"[" | [b'[', b'{', ..]);
    let lines = String::from_utf8_lossy(start).replace("\r\n", "\n");
    if let Some(at) = lines.split(['\r', '\n']).take(SEARCHED_ROWS).position(starts_json) {
        bail!("JSON starts on line {}; remove what is above it, such as a comment", at + 1);
    }
    let widest = others.iter().min_by_key(|row| (std::cmp::Reverse(row.filled()), row.line));
    let (line, known) = match (widest, fault) {
        (Some(row), fault) if row.filled() > 1 || fault.is_none() => {
            (row.line, names(row.cells.iter().map(Cell::trimmed)))
        }
        (_, fault) => return Err(fault.unwrap_or_else(|| anyhow!("the table has no header"))),
    };
    match &options.key {
        Some(key) => {
            bail!("no header has exactly the name {}; line {line} has {known}", excerpt(key))
        }
        None => bail!("say with --key which column has the key; line {line} has {known}"),
    }
}
