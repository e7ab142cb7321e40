//! A file's text, a byte of UTF-8 at a time, with its line numbers.

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};
use std::io::{self, Read};

/// The longest record. Only a `value_base64` may be longer, as it is not kept in memory.
pub const MAX_RECORD_BYTES: usize = 16 << 20;
/// The most cells or fields in a record, which is as many as a spreadsheet has.
pub const MAX_FIELDS: usize = 16_384;
pub const MARK: &[u8] = "\u{FEFF}".as_bytes();
const BUFFER_BYTES: usize = 64 << 10;
/// Stands for bytes that make no sense in the file's encoding, so that the records before them are
/// read. Unlike U+FFFD, it is in no text.
const MALFORMED: u8 = 0xFF;
const ZERO_BYTES: &str = "it has zero bytes, as binary files and UTF-16 with no byte-order mark do; save it as UTF-8, or give its --encoding, such as utf-16le";

pub struct Text {
    /// `None` once it has all been decoded.
    source: Option<(Box<dyn Read>, Decoder)>,
    encoding: &'static Encoding,
    buffer: Vec<u8>,
    at: usize,
    /// The line of the next byte, from 1.
    pub line: u64,
}

impl Text {
    /// The text is in the encoding of its byte-order mark, or else in the one that is `given`.
    pub fn open(source: impl Read + 'static, given: Option<&'static Encoding>) -> Result<Self> {
        let (source, encoding): (Box<dyn Read>, _) = (Box::new(source), given.unwrap_or(UTF_8));
        let source = Some((source, encoding.new_decoder()));
        let mut text = Self { source, encoding, buffer: Vec::new(), at: 0, line: 1 };
        while text.skip(MARK).context("cannot read it")? {}
        match text.ahead(4).context("cannot read it")? {
            [b'P', b'K', 3, 4, ..] => bail!("this is a spreadsheet or a zip file; save it as CSV"),
            [0x1F, MALFORMED, ..] => bail!("this is a gzip file; pipe it in through zcat"),
            start => ensure!(!start.iter().take(4).any(|&byte| byte == 0), "line 1: {ZERO_BYTES}"),
        }
        Ok(text)
    }

    /// A copy of up to `most` of the next bytes, to be read on trial.
    pub fn preview(&mut self, most: usize) -> io::Result<Self> {
        let ahead = self.ahead(most)?;
        let buffer = ahead[..ahead.len().min(most)].to_vec();
        Ok(Self { source: None, encoding: self.encoding, buffer, at: 0, line: self.line })
    }

    /// At least `least` of the next bytes as they are, unless the text ends sooner.
    #[inline]
    pub fn ahead(&mut self, least: usize) -> io::Result<&[u8]> {
        while self.buffer.len() - self.at < least && self.source.is_some() {
            self.decode_more()?;
        }
        Ok(&self.buffer[self.at..])
    }

    fn decode_more(&mut self) -> io::Result<()> {
        let Some((source, decoder)) = &mut self.source else { return Ok(()) };
        self.buffer.drain(..std::mem::take(&mut self.at));
        let (mut bytes, mut decoded) = (Vec::new(), vec![0; BUFFER_BYTES]);
        let is_last = source.take(BUFFER_BYTES as u64).read_to_end(&mut bytes)? < BUFFER_BYTES;
        let mut rest = &bytes[..];
        loop {
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(rest, &mut decoded, is_last);
            rest = &rest[read..];
            self.buffer.extend_from_slice(&decoded[..written]);
            match result {
                DecoderResult::InputEmpty => break,
                DecoderResult::OutputFull => {}
                DecoderResult::Malformed(..) => self.buffer.push(MALFORMED),
            }
        }
        self.encoding = decoder.encoding();
        if is_last {
            self.source = None;
        }
        Ok(())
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

    /// The next byte, with line ends as they are written.
    pub fn take_exact(&mut self) -> io::Result<Option<u8>> {
        let (byte, ends_line) = match *self.ahead(2)? {
            [] => return Ok(None),
            [b'\r', b'\n', ..] => (b'\r', false),
            [byte, ..] => (byte, matches!(byte, b'\r' | b'\n')),
        };
        self.at += 1;
        self.line += u64::from(ends_line);
        Ok(Some(byte))
    }

    /// Bytes that were taken from `line` on, if they were valid in the file's encoding.
    pub fn string(&self, bytes: Vec<u8>, line: u64) -> Result<String> {
        ensure!(!bytes.contains(&0), "line {line}: {ZERO_BYTES}");
        String::from_utf8(bytes).ok().with_context(|| {
            format!(
                "line {line}: this is not {}; save it as UTF-8, or give its --encoding, such as windows-1252",
                self.encoding.name()
            )
        })
    }
}
