//! A file of baskets: on each line, the numbers of one basket's items.
//!
//! A worker has the lines that start in its equal share of the file. It reads them a piece at a
//! time, and counts outside any transaction, so neither memory nor a snapshot bounds the file.

use crate::scans::damaged;
use atoll_sdk::Consistency::Strict;
use atoll_sdk::{Error, Job, Result, Tx, ensure};
use serde::{Deserialize, Serialize};

/// The characters of one read, and so of the longest line.
const PIECE: u64 = 1 << 20;
/// Within this, no count of baskets overflows.
const MAX_BYTES: u64 = 4 << 30;

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

/// What the first worker to look found. All hold the file to it.
#[derive(Serialize, Deserialize)]
struct File {
    version: u64,
    encoding: Encoding,
    mark_bytes: u64,
    /// In the units of its encoding, as all positions are, and without the byte-order mark.
    length: u64,
}

pub struct Input<'a> {
    job: &'a Job,
    key: &'a str,
    file: File,
}

impl Encoding {
    fn unit_bytes(self) -> u64 {
        if matches!(self, Self::Utf8) { 1 } else { 2 }
    }

    /// One byte for each unit. Only ASCII means anything in this file.
    fn narrow(self, bytes: Vec<u8>) -> Vec<u8> {
        let unit = match self {
            Self::Utf8 => return bytes,
            Self::Utf16Le => u16::from_le_bytes,
            Self::Utf16Be => u16::from_be_bytes,
        };
        bytes.as_chunks().0.iter().map(|&pair| u8::try_from(unit(pair)).unwrap_or(0xff)).collect()
    }
}

impl File {
    fn examine(tx: &Tx, key: &str) -> Result<Self> {
        let missing = || Error::with_code("not_found", format!("{key:?} does not exist"));
        let object = tx.stat(key)?.ok_or_else(missing)?;
        ensure!(object.size <= MAX_BYTES, code = "limit_exceeded", "{key:?} is over 4 GiB");
        let (encoding, mark_bytes) = match tx.read(key, 0, 3)?.unwrap_or_default()[..] {
            [0xef, 0xbb, 0xbf] => (Encoding::Utf8, 3),
            [0xff, 0xfe, ..] => (Encoding::Utf16Le, 2),
            [0xfe, 0xff, ..] => (Encoding::Utf16Be, 2),
            _ => (Encoding::Utf8, 0),
        };
        let bytes = object.size - mark_bytes;
        ensure!(bytes > 0, code = "invalid_input", "{key:?} is empty");
        ensure!(
            bytes.is_multiple_of(encoding.unit_bytes()),
            code = "invalid_input",
            "{key:?} starts as UTF-16 but is damaged; save it as UTF-8"
        );
        let length = bytes / encoding.unit_bytes();
        Ok(Self { version: object.version, encoding, mark_bytes, length })
    }
}

/// CR LF thus ends a line and then a blank one, wherever a share or a piece may cut it.
fn ends_line(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

/// Reads a line's items, in order and each once. A blank line or a `#` comment has none.
fn parse(line: &[u8], basket: &mut Vec<u32>) -> Result<(), String> {
    basket.clear();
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
        let file = job.transact(Strict, |tx| {
            if let Some(noted) = tx.get(&note)? {
                return serde_json::from_slice(&noted).map_err(|_| damaged());
            }
            let file = File::examine(tx, key)?;
            tx.set(&note, serde_json::to_vec(&file)?).map(|()| file)
        })?;
        Ok(Self { job, key, file })
    }

    /// Visits each basket of this worker's share.
    pub fn scan(&self, mut visit: impl FnMut(&mut Vec<u32>) -> Result<()>) -> Result<()> {
        let border = |worker| self.file.length * u64::from(worker) / u64::from(self.job.workers());
        let (start, end) = (border(self.job.index()), border(self.job.index() + 1));
        // The line that has the unit before the share is another worker's.
        let (mut at, mut is_foreign, mut basket) = (start.saturating_sub(1), start > 0, Vec::new());
        while at < end {
            let mut piece = self.read(at)?;
            if at + (piece.len() as u64) < self.file.length {
                let too_long = || self.blame(at, format!("it has over {PIECE} characters"));
                piece.truncate(piece.iter().rposition(ends_line).ok_or_else(too_long)? + 1);
            }
            for line in piece.split_inclusive(ends_line) {
                if at < end && !std::mem::take(&mut is_foreign) {
                    parse(line, &mut basket).map_err(|cause| self.blame(at, cause))?;
                    visit(&mut basket)?;
                }
                at += line.len() as u64;
            }
        }
        Ok(())
    }

    /// The piece that starts at a position within the file. It is never empty.
    fn read(&self, at: u64) -> Result<Vec<u8>> {
        let (key, File { version, encoding, mark_bytes, .. }) = (self.key, &self.file);
        let (offset, length) =
            (mark_bytes + at * encoding.unit_bytes(), PIECE * encoding.unit_bytes());
        let bytes = self.job.transact(Strict, |tx| {
            let is_same = tx.stat(key)?.is_some_and(|object| object.version == *version);
            if is_same { tx.read(key, offset, length as u32) } else { Ok(None) }
        })?;
        bytes.map(|bytes| encoding.narrow(bytes)).filter(|it| !it.is_empty()).ok_or_else(|| {
            Error::with_code(
                "conflict",
                format!("{key:?} has changed during the job; run it again"),
            )
        })
    }

    fn blame(&self, at: u64, cause: String) -> Error {
        let with_line = |line| format!("{:?}: line {line}: {cause}", self.key);
        self.line_of(at).map_or_else(|it| it, |it| Error::with_code("invalid_input", with_line(it)))
    }

    /// A worker does not know how many lines come before its share, until it has to.
    fn line_of(&self, position: u64) -> Result<u64> {
        let (mut line, mut at, mut last) = (1, 0, 0);
        while at < position {
            for byte in self.read(at)?.into_iter().take((position - at).min(PIECE) as usize) {
                line += u64::from(ends_line(&byte) && [last, byte] != *b"\r\n");
                (at, last) = (at + 1, byte);
            }
        }
        Ok(line)
    }
}
