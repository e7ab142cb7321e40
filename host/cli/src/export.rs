//! `atoll export`: a line of JSON for each object, in key order.

use crate::output::{Output, progress};
use crate::space::NAME;
use anyhow::{Context, Result};
use atoll_client::{Client, Entry, ErrorKind, ReadOptions, Space};
use base64::{Engine, prelude::BASE64_STANDARD};
use indicatif::ProgressDrawTarget;
use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use tempfile::SpooledTempFile;

/// A larger value waits in a temporary file, and is printed as base64 even if it is text.
const KEPT_BYTES: usize = 1 << 20;
/// A multiple of three, so that only the last piece of base64 is padded.
const PIECE_BYTES: u64 = 3 << 16;
/// How often a large object is read while others keep changing it.
const TRIES: usize = 3;
const UNWRITABLE: &str = "cannot write the output";

#[derive(clap::Args)]
pub struct Export {
    #[arg(value_name = NAME)]
    space: String,
    /// Only keys that start with this
    prefix: Option<OsString>,
}

impl Export {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let space = client.space(&self.space)?;
        let bar = progress(output, "{human_pos} objects", 0)?;
        if io::stdout().is_terminal() {
            bar.set_draw_target(ProgressDrawTarget::hidden());
        }
        let mut pages = space.list(self.prefix.unwrap_or_default().as_bytes());
        let mut out = BufWriter::with_capacity(KEPT_BYTES, io::stdout());
        let printed = async {
            while let Some(page) = pages.next_entries().await? {
                for Entry { key, value, expires_at_ms } in page {
                    if let Some(value) = value {
                        print(&mut out, &key, &value[..], expires_at_ms).context(UNWRITABLE)?;
                    } else if let Some((value, expires_at_ms)) = fetch(&space, &key).await? {
                        print(&mut out, &key, value, expires_at_ms).context(UNWRITABLE)?;
                    } else {
                        continue;
                    }
                    bar.inc(1);
                }
            }
            out.flush().context(UNWRITABLE)
        };
        printed.await.map_err(|error| match bar.position() {
            0 => error,
            count => error.context(format!("the export is incomplete, after {count} objects")),
        })
    }
}

/// One version of a large object, whole, with its expiry. `None` if it has gone since it was listed.
async fn fetch(space: &Space, key: &[u8]) -> Result<Option<(SpooledTempFile, Option<u64>)>> {
    let mut tries = 0;
    loop {
        let mut download = match space.download(key, &ReadOptions::default()).await {
            // So is a missing space, which must not pass for an export that is complete.
            Err(error) if error.code() == "not_found" => {
                return Ok(space.describe().await.map(|_| None)?);
            }
            download => download?,
        };
        let mut value = SpooledTempFile::new(KEPT_BYTES);
        let ended = loop {
            match download.chunk().await {
                Ok(Some(chunk)) => value.write_all(&chunk).context("cannot write in TMPDIR")?,
                ended => break ended,
            }
        };
        tries += 1;
        match ended {
            Err(error) if error.kind == ErrorKind::Broken && tries < TRIES => continue,
            ended => ended.with_context(|| format!("cannot read \"{}\"", key.escape_ascii()))?,
        };
        value.rewind()?;
        return Ok(Some((value, download.expires_at_ms())));
    }
}

/// Prints one object's line.
pub fn print(
    out: &mut impl Write,
    key: &[u8],
    value: impl Read,
    expires_at_ms: Option<u64>,
) -> io::Result<()> {
    out.write_all(b"{")?;
    field(out, "key", key)?;
    out.write_all(b",")?;
    field(out, "value", value)?;
    if let Some(time_ms) = expires_at_ms {
        write!(out, ",\"expires_at_ms\":{time_ms}")?;
    }
    out.write_all(b"}\n")
}

/// Some programs end a line at U+0085, U+2028 or U+2029, which JSON does not escape.
fn is_plain(text: &str) -> bool {
    let is_allowed = |it: char| {
        matches!(it, '\t' | '\n' | '\r')
            || !(it.is_control() || matches!(it, '\u{2028}' | '\u{2029}'))
    };
    // The others all start with one of these bytes, and bytes are looked at many at once.
    let is_suspect = |byte: u8| (byte < b' ') | (byte == 0x7F) | (byte == 0xC2) | (byte == 0xE2);
    !text.bytes().fold(false, |any, byte| any | is_suspect(byte)) || text.chars().all(is_allowed)
}

fn field(out: &mut impl Write, name: &str, mut bytes: impl Read) -> io::Result<()> {
    let mut start = Vec::new();
    (&mut bytes).take(KEPT_BYTES as u64 + 1).read_to_end(&mut start)?;
    match simdutf8::basic::from_utf8(&start) {
        Ok(text) if text.len() <= KEPT_BYTES && is_plain(text) => {
            write!(out, "\"{name}\":")?;
            Ok(serde_json::to_writer(out, text)?)
        }
        _ => {
            write!(out, "\"{name}_base64\":\"")?;
            let (mut rest, mut piece) = (io::Cursor::new(start).chain(bytes), Vec::new());
            while (&mut rest).take(PIECE_BYTES).read_to_end(&mut piece)? > 0 {
                out.write_all(BASE64_STANDARD.encode(&piece).as_bytes())?;
                piece.clear();
            }
            out.write_all(b"\"")
        }
    }
}
