//! STAMP's file of points: on each line a row number, and then a point's coordinates.

use crate::MAX_DIMENSIONS;
use std::fmt::Write;
use std::ops::Range;

/// No square of a distance overflows within this, nor any sum of them.
const MAX_COORDINATE: f64 = 1e100;

/// The points of a file.
#[derive(Debug, PartialEq)]
pub struct Table {
    pub dimensions: usize,
    /// One point after another.
    pub coordinates: Vec<f64>,
}

/// Reads a file. Blank lines and those that start with `#` are skipped. An error names its line.
pub fn parse(text: &str) -> Result<Table, String> {
    let mut table = Table { dimensions: 0, coordinates: Vec::new() };
    let ending = if text.contains('\n') { '\n' } else { '\r' };
    for (number, line) in (1..).zip(text.split(ending)) {
        table.add(line).map_err(|cause| format!("line {number}: {cause}"))?;
    }
    if table.coordinates.is_empty() { Err("there are no points".into()) } else { Ok(table) }
}

impl Table {
    fn add(&mut self, line: &str) -> Result<(), String> {
        let mut words = line.split_ascii_whitespace();
        let Some(row) = words.next().filter(|row| !row.starts_with('#')) else { return Ok(()) };
        let quote = |word: &str| format!("{:?}", word.chars().take(40).collect::<String>());
        if !row.bytes().all(|byte| byte.is_ascii_digit()) {
            let row = quote(row);
            return Err(format!("{row} is not a row number; write one, then the coordinates"));
        }
        let before = self.coordinates.len();
        for word in words {
            let number = word.parse::<f64>().ok().filter(|number| number.abs() <= MAX_COORDINATE);
            let unfit = || format!("{} is not a number within ±{MAX_COORDINATE:e}", quote(word));
            self.coordinates.push(number.ok_or_else(unfit)?);
        }
        match (self.coordinates.len() - before, self.dimensions) {
            (count @ 1..=MAX_DIMENSIONS, 0) => self.dimensions = count,
            (count, 0) => {
                return Err(format!("a point has 1 to {MAX_DIMENSIONS} coordinates, not {count}"));
            }
            (count, first) if count != first => {
                return Err(format!("{count} coordinates, where the first point has {first}"));
            }
            _ => {}
        }
        Ok(())
    }
}

/// Points that are scattered round random centres in the unit cube.
#[derive(Clone, Copy, Debug)]
pub struct Cloud {
    pub dimensions: u32,
    pub centres: u32,
    pub seed: u64,
}

impl Cloud {
    /// Some lines of its file. Each depends on its row alone, so any part can be made again.
    pub fn lines(self, rows: Range<u32>) -> String {
        let mut text = String::new();
        for row in rows {
            let centre = (self.random(0, row, 0) % u64::from(self.centres)) as u32;
            _ = write!(text, "{}", u64::from(row) + 1);
            for axis in 0..self.dimensions {
                let middle = self.random(1, centre, axis) % 1_000_000;
                // The sum of four even draws is close to a bell.
                let draws = self.random(2, row, axis);
                let scatter: u64 = (0..4).map(|draw| draws >> (16 * draw) & 0xffff).sum();
                let millionths = middle + 2 * scatter;
                _ = write!(text, " {}.{:06}", millionths / 1_000_000, millionths % 1_000_000);
            }
            text.push('\n');
        }
        text
    }

    /// SplitMix64's finaliser, over the seed and a place.
    fn random(self, purpose: u64, index: u32, axis: u32) -> u64 {
        let place = purpose << 60 | u64::from(axis) << 32 | u64::from(index);
        let mut bits = place.wrapping_add(self.seed.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ bits >> 31
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn line_ends_blank_lines_and_spacing_change_nothing() {
        let mut rng = fastrand::Rng::with_seed(1);
        for seed in 0..100 {
            let clean = Cloud { dimensions: rng.u32(1..5), centres: 3, seed }.lines(0..9);
            let ending = rng.choice(["\r\n", "\r", " \n\n", "\n# note\n"]).unwrap();
            let saved = clean.replace(' ', rng.choice(["\t", "  "]).unwrap()).replace('\n', ending);
            let table = parse(&clean).unwrap();
            assert_eq!(table.coordinates.len(), 9 * table.dimensions);
            assert_eq!(parse(&saved), Ok(table));
        }
    }

    #[test]
    fn a_damaged_line_is_named() {
        let mut rng = fastrand::Rng::with_seed(2);
        let clean = Cloud { dimensions: 2, centres: 3, seed: 0 }.lines(0..20);
        for _ in 0..200 {
            let (mut lines, at) = (Vec::from_iter(clean.lines()), rng.usize(1..20));
            let faults = ["7 1", "7 1 2 3", "0.5 1 2", "7 NaN 1", "7 1e999 1", "7 0,5 1", "é 1 2"];
            lines[at] = rng.choice(faults).unwrap();
            let error = parse(&lines.join("\r\n")).unwrap_err();
            assert!(error.starts_with(&format!("line {}: ", at + 1)), "{error}");
        }
    }

    #[test]
    fn any_text_gives_whole_points_or_an_error() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..5_000 {
            let pieces = ["1", "2 ", " ", "\n", "\r", ".", "-", "e", "#", "é"];
            let text: String = (0..rng.usize(..12)).map(|_| rng.choice(pieces).unwrap()).collect();
            if let Ok(table) = parse(&text) {
                assert!(table.coordinates.len().is_multiple_of(table.dimensions), "{text:?}");
            }
        }
    }
}
