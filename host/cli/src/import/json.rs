//! Finds the objects in JSON: those of a list, or those that follow each other as in JSON Lines.
//!
//! It only finds where each one ends, so that a list of any length takes little memory.

use super::record::{Raw, misplaced};
use super::text::{MARK, MAX_RECORD_BYTES, Text};
use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::{prelude::BASE64_STANDARD, read::DecoderReader};
use std::io::{self, Read};
use std::path::Path;
use tempfile::NamedTempFile;

/// A `value_base64` that is longer goes to a file.
const KEPT_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Default)]
pub enum Place {
    #[default]
    Outside,
    ListStart,
    AfterObject,
    AfterComma,
}

impl Place {
    /// The next object. With `scratch`, a long `value_base64` is decoded into a file there.
    pub fn next(&mut self, text: &mut Text, scratch: Option<&Path>) -> Result<Option<Raw>> {
        loop {
            let line = text.line;
            *self = match (*self, text.peek()?) {
                (_, Some(b' ' | b'\t' | b'\n')) => *self,
                // Files that were joined keep their marks.
                (Self::Outside, Some(0xEF)) if text.skip(MARK)? => continue,
                (Self::Outside, None) => return Ok(None),
                (Self::Outside, Some(b'{')) => return object(text, scratch).map(Some),
                (Self::Outside, Some(b'[')) => Self::ListStart,
                (Self::ListStart | Self::AfterComma, Some(b'{')) => {
                    *self = Self::AfterObject;
                    return object(text, scratch).map(Some);
                }
                (Self::ListStart | Self::AfterObject, Some(b']')) => Self::Outside,
                (Self::AfterObject, Some(b',')) => Self::AfterComma,
                (_, None) => bail!("line {line}: the list is never closed; is the file cut off?"),
                (Self::AfterComma, Some(b']')) => bail!("line {line}: a comma ends the list"),
                (Self::AfterObject, _) => bail!("line {line}: a comma or ] must follow a record"),
                _ => {
                    let rest = text.ahead(20)?.iter().take(20).copied();
                    let rest: Vec<_> = rest.take_while(|byte| !b"\r\n".contains(byte)).collect();
                    let rest = String::from_utf8_lossy(&rest);
                    bail!("line {line}: a record is a JSON object, in braces, and not {rest:?}")
                }
            };
            text.take()?;
        }
    }
}

/// Reads to the brace that closes an object. If it finds none, the parser will say what is wrong.
fn object(text: &mut Text, scratch: Option<&Path>) -> Result<Raw> {
    let (line, mut bytes, mut spilled) = (text.line, Vec::new(), None);
    let (mut depth, mut string, mut is_escaped) = (0, None::<usize>, false);
    while let Some(byte) = text.take()? {
        bytes.push(byte);
        match (string, byte) {
            (None, b'"') => string = Some(bytes.len()),
            (None, b'{' | b'[') => depth += 1,
            (None, b'}' | b']') if depth == 1 => break,
            (None, b'}' | b']') => depth -= 1,
            (None, _) => {}
            (Some(_), b'\n') => break,
            (Some(_), _) if is_escaped => is_escaped = false,
            (Some(_), b'\\') => is_escaped = true,
            (Some(_), b'"') => string = None,
            (Some(_), _) => {}
        }
        // Of two bytes in a row, one is not the start of an escape.
        if let (Some(start), Some(folder), 1, false) = (string, scratch, depth, is_escaped)
            && (KEPT_BYTES..KEPT_BYTES + 2).contains(&(bytes.len() - start))
            && let Some(name) = bytes[..start - 1].trim_ascii_end().strip_suffix(b":")
            && name.trim_ascii_end().ends_with(b"\"value_base64\"")
        {
            let file = spill(&bytes.split_off(start), text, folder);
            spilled = Some(file.with_context(|| format!("line {line}: value_base64"))?);
        }
        if bytes.len() > MAX_RECORD_BYTES {
            let parsed = serde_json::from_slice::<serde::de::IgnoredAny>(&bytes);
            return Err(match parsed {
                Err(error) if !error.is_eof() => misplaced(&error, &bytes, line),
                _ => anyhow!("line {line}: a record is over 16 MiB"),
            });
        }
    }
    Ok(Raw { line, json: text.string(bytes, line)?, spilled })
}

/// Decodes a string of base64, which begins with `start`, up to its closing quote.
fn spill(start: &[u8], text: &mut Text, folder: &Path) -> Result<NamedTempFile> {
    let mut file = io::BufWriter::with_capacity(KEPT_BYTES, NamedTempFile::new_in(folder)?);
    let start = String::from_utf8_lossy(start).replace(r"\/", "/");
    let mut decoder = DecoderReader::new(start.as_bytes().chain(UpToQuote(text)), &BASE64_STANDARD);
    let copied = io::copy(&mut decoder, &mut file);
    ensure!(text.peek()?.is_some(), "it never ends; is the file cut off?");
    copied?;
    Ok(file.into_inner().map_err(io::IntoInnerError::into_error)?)
}

struct UpToQuote<'a>(&'a mut Text);

impl Read for UpToQuote<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        // Some programs escape every slash.
        if !out.is_empty() && self.0.ahead(2)?.starts_with(br"\/") {
            self.0.advance(1);
        }
        let ahead = self.0.ahead(1)?;
        let is_plain = |&(at, &byte): &(usize, &u8)| byte != b'"' && (at == 0 || byte != b'\\');
        let length = ahead.iter().enumerate().take(out.len()).take_while(is_plain).count();
        out[..length].copy_from_slice(&ahead[..length]);
        self.0.advance(length);
        Ok(length)
    }
}
