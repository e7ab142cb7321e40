//! A file's bytes as UTF-8 with plain line ends, however it was saved.

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use std::io::{self, BufReader, Cursor, Read};

/// The longest record. Only a `value_base64` may be longer, as it is not kept in memory.
pub const MAX_RECORD_BYTES: usize = 16 << 20;
/// The most cells or fields in a record, which is as many as a spreadsheet has.
pub const MAX_FIELDS: usize = 16_384;
pub const MARK: &[u8] = "\u{FEFF}".as_bytes();
const BUFFER_BYTES: usize = 64 << 10;

pub struct Text {
    source: Box<dyn Read>,
    buffer: Vec<u8>,
    at: usize,
    /// The line of the next byte, from 1.
    pub line: u64,
    /// What it is converted from. A conversion puts U+FFFD for bytes that make no sense.
    encoding: Option<&'static Encoding>,
}

impl Text {
    pub fn open(mut source: impl Read + 'static, given: Option<&'static Encoding>) -> Result<Self> {
        let mut start = Vec::new();
        (&mut source).take(4).read_to_end(&mut start).context("cannot read it")?;
        let encoding = match start[..] {
            [b'P', b'K', 3, 4] => bail!("this is a spreadsheet or a zip file; save it as CSV"),
            [0x1F, 0x8B, ..] => bail!("this is a gzip file; pipe it in through zcat"),
            [0xFF, 0xFE, 0, 0] | [0, 0, ..] | [_, 0, 0, 0] => {
                bail!("this is UTF-32, or no text at all; save it as UTF-8")
            }
            [0xEF, 0xBB, 0xBF, ..] => None,
            [0xFF, 0xFE, ..] | [_, 0, ..] => Some(UTF_16LE),
            [0xFE, 0xFF, ..] | [0, _, ..] => Some(UTF_16BE),
            _ => given,
        };
        let source = Cursor::new(start).chain(source);
        let mut builder = DecodeReaderBytesBuilder::new();
        let decoded = builder.encoding(encoding).bom_sniffing(false).build(source);
        // Asked for under four bytes at the file's end, the decoder drops part of a character.
        let mut text = Self { encoding, ..Self::plain(BufReader::new(decoded)) };
        while text.skip(MARK)? {}
        Ok(text)
    }

    /// Text that needs no decoding.
    pub fn plain(source: impl Read + 'static) -> Self {
        Self { source: Box::new(source), buffer: Vec::new(), at: 0, line: 1, encoding: None }
    }

    /// At least `least` of the next bytes as they are, unless the text ends sooner.
    #[inline]
    pub fn ahead(&mut self, least: usize) -> io::Result<&[u8]> {
        if self.buffer.len() - self.at < least {
            self.buffer.drain(..std::mem::take(&mut self.at));
            (&mut self.source)
                .take(least.max(BUFFER_BYTES) as u64)
                .read_to_end(&mut self.buffer)?;
        }
        Ok(&self.buffer[self.at..])
    }

    /// Passes bytes that [`Self::ahead`] gave, and that have no line end.
    pub fn advance(&mut self, bytes: usize) {
        self.at += bytes;
    }

    /// Passes these bytes if they come next.
    pub fn skip(&mut self, bytes: &[u8]) -> io::Result<bool> {
        let is_next = self.ahead(bytes.len())?.starts_with(bytes);
        self.advance(if is_next { bytes.len() } else { 0 });
        Ok(is_next)
    }

    /// What [`Self::take`] would give.
    #[inline]
    pub fn peek(&mut self) -> io::Result<Option<u8>> {
        Ok(self.ahead(1)?.first().map(|&byte| if byte == b'\r' { b'\n' } else { byte }))
    }

    /// The next byte. CR, LF and CRLF are all one LF.
    #[inline]
    pub fn take(&mut self) -> io::Result<Option<u8>> {
        let Some(byte) = self.peek()? else { return Ok(None) };
        self.at += 1;
        if byte == b'\n' {
            self.line += 1;
            if self.buffer[self.at - 1] == b'\r' {
                self.skip(b"\n")?;
            }
        }
        Ok(Some(byte))
    }

    /// Bytes that were taken from `line` on, if they were sound in the file's encoding.
    pub fn string(&self, bytes: Vec<u8>, line: u64) -> Result<String> {
        let Ok(text) = String::from_utf8(bytes) else {
            bail!(
                "line {line}: this is not UTF-8; save it as that, or give its --encoding, such as windows-1252"
            )
        };
        ensure!(!text.contains('\0'), "line {line}: a zero byte is no text; is the file damaged?");
        match self.encoding.filter(|_| text.contains('\u{FFFD}')) {
            Some(encoding) => bail!("line {line}: this is not sound {}", encoding.name()),
            None => Ok(text),
        }
    }
}
