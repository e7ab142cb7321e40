//! Splits a table into rows and cells, by RFC 4180.
//!
//! This is not left to a library because one stray quote must not silently join many rows into a
//! cell. `csv` and `csv-core` have no such error by design (they prefer any parse to none), and
//! `simd-csv` and `lazycsv` are lenient too. This splitter refuses a quote that is never closed, or
//! that has text after it.

use super::text::{MARK, MAX_FIELDS, MAX_RECORD_BYTES, Text};
use anyhow::{Result, bail, ensure};

const QUOTE_ADVICE: &str = "write a quote in a quoted cell as two, or give --no-quotes";

#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: u8,
    pub has_quotes: bool,
}

pub struct Cell {
    pub text: String,
    pub is_quoted: bool,
}

impl Cell {
    /// The text without the spaces around it, unless they were in quotes.
    pub fn trimmed(&self) -> &str {
        if self.is_quoted { &self.text } else { self.text.trim() }
    }

    pub fn is_blank(&self) -> bool {
        self.trimmed().is_empty()
    }

    pub fn is_padded(&self) -> bool {
        self.trimmed().len() < self.text.len()
    }
}

pub struct Row {
    /// The line on which it starts.
    pub line: u64,
    pub cells: Vec<Cell>,
}

impl Row {
    /// How many cells have something in them.
    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_blank()).count()
    }
}

impl Dialect {
    /// The next row that has anything in it.
    pub fn row(self, text: &mut Text) -> Result<Option<Row>> {
        // A lone Ctrl-Z ends the files of some old programs.
        while !matches!(text.ahead(2)?, [] | [0x1A]) {
            // Files that were joined keep their marks.
            text.skip(MARK)?;
            let (mut row, mut room) =
                (Row { line: text.line, cells: Vec::new() }, MAX_RECORD_BYTES);
            loop {
                let line = row.line;
                ensure!(row.cells.len() < MAX_FIELDS, "line {line} has over {MAX_FIELDS} cells");
                let cell = self.cell(text, room)?;
                room -= cell.text.len();
                row.cells.push(cell);
                if text.take()? != Some(self.delimiter) {
                    break;
                }
            }
            if row.filled() > 0 {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    /// Reads up to the delimiter or the line's end.
    fn cell(self, text: &mut Text, room: usize) -> Result<Cell> {
        let (line, mut bytes) = (text.line, Vec::new());
        let is_inside = |byte: &u8| *byte != self.delimiter && *byte != b'\n';
        let mut may_quote = self.has_quotes;
        while let Some(byte) = text.peek()?.filter(is_inside) {
            text.advance(1);
            if byte == b'"' && may_quote {
                return self.quoted(text, room);
            }
            may_quote &= byte == b' ';
            ensure!(bytes.len() < room, "line {line} is over 16 MiB");
            bytes.push(byte);
        }
        Ok(Cell { text: text.string(bytes, line)?, is_quoted: false })
    }

    fn quoted(self, text: &mut Text, room: usize) -> Result<Cell> {
        let (line, mut bytes) = (text.line, Vec::new());
        loop {
            match text.take_exact()? {
                Some(b'"') if !text.skip(b"\"")? => break,
                Some(byte) if bytes.len() < room => bytes.push(byte),
                Some(_) => bail!("line {line}: a quote is still open after 16 MiB; {QUOTE_ADVICE}"),
                None => bail!("line {line}: a quote is never closed; {QUOTE_ADVICE}"),
            }
        }
        while self.delimiter != b' ' && text.skip(b" ")? {}
        ensure!(
            text.peek()?.is_none_or(|byte| byte == self.delimiter || byte == b'\n'),
            "line {line}: text follows the quote that closes a cell{}; {QUOTE_ADVICE}",
            if text.line > line { format!(", on line {}", text.line) } else { String::new() }
        );
        Ok(Cell { text: text.string(bytes, line)?, is_quoted: true })
    }
}
