//! A file of baskets: on each line, the numbers of one basket's items.
//!
//! A worker has the lines that follow a line end in its equal share of the file, and worker 0 the
//! first line too. It reads them a piece at a time, and counts outside any transaction, so neither
//! memory nor a snapshot bounds the file.

use crate::scans::damaged;
use atoll_sdk::Consistency::Strict;
use atoll_sdk::{Error, Job, Result, Tx, ensure};
use encoding_rs::{Encoding, UTF_8};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// The bytes of one read, and of the longest line.
const PIECE: u64 = 1 << 20;
/// The bytes of one read past a share, where only the rest of a line is wanted.
const TAIL: u64 = 4 << 10;
/// Within this, no count of baskets overflows.
const MAX_BYTES: u64 = 4 << 30;

/// What the first worker to look found. All hold the file to it.
#[derive(Serialize, Deserialize)]
struct File {
    version: u64,
    size: u64,
    /// Enough for a byte-order mark.
    first_bytes: Vec<u8>,
}

pub struct Input<'a> {
    job: &'a Job,
    key: &'a str,
    version: u64,
    encoding: &'static Encoding,
    /// Where the text is in the file.
    text: Range<u64>,
}

impl File {
    fn examine(tx: &Tx, key: &str) -> Result<Self> {
        let missing = || Error::with_code("not_found", format!("{key:?} does not exist"));
        let object = tx.stat(key)?.ok_or_else(missing)?;
        ensure!(object.size <= MAX_BYTES, code = "limit_exceeded", "{key:?} is over 4 GiB");
        let first_bytes = tx.read(key, 0, 3)?.unwrap_or_default();
        Ok(Self { version: object.version, size: object.size, first_bytes })
    }
}

/// CR LF thus ends a line and then a blank one, wherever a share or a piece may cut it.
fn ends_line(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

/// Reads a line's items, in order and each once. A blank line or a `#` comment has none.
fn parse(line: &[u8], basket: &mut Vec<u32>) -> Result<(), String> {
    basket.clear();
    if line.contains(&0) {
        return Err(
            "it has a NUL, as UTF-16 without a byte-order mark has; save it as UTF-8".into()
        );
    }
    if line.trim_ascii_start().starts_with(b"#") {
        return Ok(());
    }
    for word in line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()) {
        let append = |number: u32, &digit: &u8| {
            number.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?)
        };
        basket.push(word.iter().try_fold(0, append).ok_or_else(|| {
            format!(
                "{:?} is not an item; write whole numbers from 0 to {}, with blanks between them",
                String::from_utf8_lossy(&word[..word.len().min(40)]),
                u32::MAX
            )
        })?);
    }
    basket.sort_unstable();
    basket.dedup();
    Ok(())
}

impl<'a> Input<'a> {
    pub fn open(job: &'a Job, key: &'a str) -> Result<Self> {
        let note = job.key("input");
        let file: File = job.transact(Strict, |tx| {
            if let Some(noted) = tx.get(&note)? {
                return serde_json::from_slice(&noted).map_err(|_| damaged());
            }
            let file = File::examine(tx, key)?;
            tx.set(&note, serde_json::to_vec(&file)?).map(|()| file)
        })?;
        let (encoding, mark_bytes) = Encoding::for_bom(&file.first_bytes).unwrap_or((UTF_8, 0));
        let text = mark_bytes as u64..file.size;
        ensure!(!text.is_empty(), code = "invalid_input", "{key:?} is empty");
        Ok(Self { job, key, version: file.version, encoding, text })
    }

    /// Where a worker's share starts. Shares and pieces are of even sizes, and so cut no unit of
    /// UTF-16. They may cut a longer character, but only ASCII means anything in this file.
    fn border(&self, worker: u32) -> u64 {
        let Range { start, end } = self.text;
        let offset = (end - start) * u64::from(worker) / u64::from(self.job.workers());
        end.min(start + offset.next_multiple_of(2))
    }

    /// Visits each basket of this worker's share.
    pub fn scan(&self, mut visit: impl FnMut(&mut Vec<u32>) -> Result<()>) -> Result<()> {
        let (start, end) = (self.border(self.job.index()), self.border(self.job.index() + 1));
        let (mut at, mut line, mut basket) = (start, Vec::new(), Vec::new());
        // How many line ends it has passed. What comes before the first is an earlier worker's.
        let mut passed = 0;
        let is_own = |passed| passed > 0 || self.job.index() == 0;
        let mut finish = |line: &[u8], passed| {
            parse(line, &mut basket).map_err(|cause| self.blame(start, passed, cause))?;
            visit(&mut basket)
        };
        while at < self.text.end && (at < end || is_own(passed)) {
            let next = if at < end { end.min(at + PIECE) } else { self.text.end.min(at + TAIL) };
            for part in self.read(at..next)?.as_bytes().split_inclusive(ends_line) {
                if is_own(passed) {
                    line.extend_from_slice(part);
                }
                if line.len() as u64 > PIECE {
                    return Err(self.blame(start, passed, format!("it has over {PIECE} bytes")));
                }
                if part.last().is_some_and(ends_line) {
                    finish(&line, passed)?;
                    if at >= end {
                        return Ok(());
                    }
                    line.clear();
                    passed += 1;
                }
            }
            at = next;
        }
        finish(&line, passed)
    }

    fn read(&self, part: Range<u64>) -> Result<String> {
        let key = self.key;
        let bytes = self.job.transact(Strict, |tx| {
            let is_same = tx.stat(key)?.is_some_and(|object| object.version == self.version);
            if is_same {
                tx.read(key, part.start, (part.end - part.start) as u32)
            } else {
                Ok(None)
            }
        })?;
        let changed = || format!("{key:?} has changed during the job; run it again");
        let bytes = bytes.ok_or_else(|| Error::with_code("conflict", changed()))?;
        Ok(self.encoding.decode_without_bom_handling(&bytes).0.into_owned())
    }

    fn blame(&self, start: u64, passed: usize, cause: String) -> Error {
        let with_line = |line| format!("{:?}: line {line}: {cause}", self.key);
        let line = self.line_of(start, passed);
        line.map_or_else(|it| it, |it| Error::with_code("invalid_input", with_line(it)))
    }

    /// The number of the line that comes so many line ends after `start`. A worker does not know
    /// how many lines come before its share, until it has to.
    fn line_of(&self, start: u64, mut passed: usize) -> Result<u64> {
        let (mut line, mut at, mut last) = (1, self.text.start, 0);
        while at < start || passed > 0 {
            let next = (at + PIECE).min(if at < start { start } else { self.text.end });
            for byte in self.read(at..next)?.into_bytes() {
                if ends_line(&byte) && (at < start || passed > 0) {
                    line += u64::from([last, byte] != *b"\r\n");
                    passed -= usize::from(at >= start);
                }
                last = byte;
            }
            at = next;
        }
        Ok(line)
    }
}
