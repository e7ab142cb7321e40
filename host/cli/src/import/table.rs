//! A table's rows as JSON objects.

use super::cells::{Cell, Dialect, Row};
use super::numbers::Numbers;
use super::record::{Raw, equal_but_for_case, excerpt, find_name, names};
use super::text::Text;
use super::{Options, header};
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::collections::HashSet;

/// Keys that a spreadsheet's row of sums has.
const TOTALS: [&str; 5] = ["total", "totals", "subtotal", "grand total", "sum"];

struct Column {
    /// Empty for a column that must stay empty, as those that a spreadsheet adds at the end.
    name: String,
    is_key: bool,
    /// `None` if its cells are strings.
    numbers: Option<Numbers>,
}

pub struct Table {
    dialect: Dialect,
    columns: Vec<Column>,
    trims: bool,
    has_noted_padding: bool,
    has_noted_total: bool,
    has_noted_row_numbers: bool,
}

impl Table {
    /// Reads up to and including the header.
    pub fn open(text: &mut Text, options: &Options, notes: &mut Vec<String>) -> Result<Self> {
        let (dialect, Row { line, cells }) = header::read(text, options, notes)?;
        // With no --key the columns stand for export's fields, and their names are not stored.
        let name = |cell: &Cell| match options.key {
            Some(_) => cell.trimmed().to_owned(),
            None => cell.trimmed().to_lowercase(),
        };
        let all: Vec<_> = cells.iter().map(name).collect();
        let (named, mut seen) = (all.iter().map(String::as_str), HashSet::new());
        let named = named.filter(|name| !name.is_empty());
        for name in named.clone() {
            ensure!(seen.insert(name), "line {line}: two columns are named {}", excerpt(name));
        }
        let find = |wanted: &String| {
            let missing =
                || format!("there is no column {}, only {}", excerpt(wanted), names(named.clone()));
            let found = find_name(named.clone(), wanted).and_then(|it| it.with_context(missing));
            found.with_context(|| format!("line {line}"))
        };
        let key = options.key.as_ref().map(find).transpose()?;
        let numeric = options.numbers.iter().map(find).collect::<Result<Vec<_>>>()?;
        let column = |name: &String| Column {
            name: name.clone(),
            is_key: key.map_or(name == "key" || name == "key_base64", |key| key == name),
            numbers: (numeric.contains(&name.as_str()))
                .then(|| Numbers::new(options.decimal, dialect.delimiter)),
        };
        Ok(Self {
            dialect,
            columns: all.iter().map(column).collect(),
            trims: options.trim,
            has_noted_padding: false,
            has_noted_total: false,
            has_noted_row_numbers: false,
        })
    }

    pub fn next(&mut self, text: &mut Text, notes: &mut Vec<String>) -> Result<Option<Raw>> {
        let Some(Row { line, mut cells }) = self.dialect.row(text)? else { return Ok(None) };
        // pandas and R number their rows in a first column that has no name.
        if self.columns[0].name.is_empty() && cells[0].trimmed().parse::<u64>().is_ok() {
            cells[0].text.clear();
            if !std::mem::replace(&mut self.has_noted_row_numbers, true) {
                notes.push("the first column has row numbers and no name; it is left out".into());
            }
        }
        self.check_shape(line, &cells)?;
        let mut json = b"{".to_vec();
        for (column, cell) in self.columns.iter_mut().zip(&cells) {
            let name = &column.name;
            if name.is_empty() {
                continue;
            }
            if !self.trims && column.numbers.is_none() && cell.is_padded() {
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
            match (&mut column.numbers, content.trim()) {
                (None, _) => serde_json::to_writer(&mut json, content)?,
                (Some(_), "") => json.extend(b"null"),
                (Some(numbers), number) => {
                    let plain = numbers.read(number).map_err(|fault| {
                        let (number, name) = (excerpt(number), excerpt(name));
                        anyhow!("line {line}: {number} in the column {name} {fault}")
                    })?;
                    json.extend(plain.bytes());
                }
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
            named == 1
                || !cells().all(|(index, cell)| equal_but_for_case(name(index), cell.trimmed())),
            "line {line}: this is the header again; remove it"
        );
        Ok(())
    }
}
