//! Printing results and failures, for people or as JSON.

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use std::fmt;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

/// What a shell reports of a command that SIGPIPE ended.
const CLOSED_PIPE: u8 = 141;

/// An error that is not a request's, with a code of its own for `--json`.
#[derive(Debug)]
pub struct Failure {
    pub code: String,
    pub message: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints `value` under `--json`, and otherwise what `text` gives.
    pub fn show(self, value: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        let text = if self.json { serde_json::to_string(value)? } else { text() };
        write(format!("{}\n", text.trim_end_matches('\n')).as_bytes())
    }

    /// Confirms a deletion.
    pub fn deleted(self, what: &str, name: &str) -> Result<()> {
        self.show(&serde_json::json!({"deleted": name}), || {
            escape(&format!("deleted {what} {name}"))
        })
    }

    /// Reports an error on standard error, and gives the exit code for it.
    pub fn failure(self, error: &anyhow::Error) -> ExitCode {
        let io_error = error.downcast_ref::<io::Error>();
        if io_error.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
            return CLOSED_PIPE.into();
        }
        let request = error.downcast_ref::<atoll_client::Error>();
        let message = format!("{error:#}");
        if self.json {
            let own = error.downcast_ref::<Failure>().map(|failure| &*failure.code);
            let code = request.map(|error| error.code()).or(own).unwrap_or("failed");
            note(&serde_json::json!({"error": {"code": code, "message": message}}).to_string());
        } else {
            note(&format!("error: {message}"));
        }
        if request.is_some_and(|error| error.may_have_committed()) { 3 } else { 1 }.into()
    }
}

pub fn write(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes).and_then(|()| stdout.flush()).context("cannot write the output")
}

/// Keeps a terminal's prompt off the line on which raw output ended with the byte `last`.
pub fn end_line(last: Option<u8>) -> Result<()> {
    if io::stdout().is_terminal() && last.is_some_and(|byte| byte != b'\n') {
        write(b"\n")?;
    }
    Ok(())
}

/// Prints to standard error. A guest's message may be in it, so it is escaped, line by line.
pub fn note(text: &str) {
    for line in text.lines() {
        _ = writeln!(io::stderr(), "{}", escape(line));
    }
}

/// Spells out the characters that could move a terminal's cursor or reorder its text.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || reorders {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// A bar that shows only on a terminal, and goes when it is dropped.
pub fn progress(output: Output, template: &str, bytes: u64) -> Result<ProgressBar> {
    let bar = if output.json { ProgressBar::hidden() } else { ProgressBar::new(bytes) };
    Ok(bar
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// A time in milliseconds since 1970, to the second and in UTC.
pub fn time(at_ms: u64) -> String {
    // The last second of the year 9999, after which there is no such format.
    let seconds = (at_ms / 1_000).min(253_402_300_799);
    humantime::format_rfc3339(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)).to_string()
}

/// The name that an enum of the API has in JSON.
pub fn word(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default().trim_matches('"').to_owned()
}

/// Parses an enum of the API from the name that it has in JSON.
pub fn from_word<T: serde::de::DeserializeOwned>(word: &str) -> serde_json::Result<T> {
    serde_json::from_value(word.into())
}
