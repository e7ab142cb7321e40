//! `atoll get`, `set`, `del` and `ls`. Keys and values are the arguments' exact bytes.

use crate::connection::duration;
use crate::input::Input;
use crate::output::{Output, end_line, escape, write};
use crate::space::NAME;
use anyhow::{Context, Result, ensure};
use atoll_client::{Client, Condition, ReadOptions, WriteOptions};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

/// The largest object that `get --json` gathers in memory.
const MAX_JSON_BYTES: usize = 256 << 20;

#[derive(clap::Args)]
pub struct Get {
    #[arg(value_name = NAME)]
    space: String,
    key: OsString,
}

impl Get {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let space = client.space(&self.space)?;
        let mut download = space.download(self.key.as_bytes(), &ReadOptions::default()).await?;
        if !output.json {
            let mut last = None;
            while let Some(chunk) = download.chunk().await? {
                write(&chunk)?;
                last = chunk.last().copied().or(last);
            }
            return end_line(last);
        }
        let mut value = Vec::new();
        while let Some(chunk) = download.chunk().await? {
            value.extend_from_slice(&chunk);
            ensure!(value.len() <= MAX_JSON_BYTES, "the object is too large for --json; omit it");
        }
        let mut object = as_json(&value);
        object["version"] = download.version().into();
        output.show(&object, String::new)
    }
}

/// Bytes as the API puts them in JSON.
pub fn as_json(value: &[u8]) -> Value {
    match std::str::from_utf8(value) {
        Ok(text) => json!({"value": text}),
        Err(_) => json!({"value_base64": BASE64_STANDARD.encode(value)}),
    }
}

#[derive(clap::Args)]
pub struct Set {
    #[arg(value_name = NAME)]
    space: String,
    key: OsString,
    /// The value, or - for standard input
    #[arg(required_unless_present = "file", allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Take the value from a file
    #[arg(long, conflicts_with = "value")]
    file: Option<PathBuf>,
    /// Expire after this long, such as 90, 90s or 2h
    #[arg(long, value_name = "TIME", value_parser = duration)]
    ttl: Option<Duration>,
    /// Only if the object has this version
    #[arg(long, value_name = "VERSION")]
    if_version: Option<String>,
    /// Only if there is no such object
    #[arg(long, conflicts_with = "if_version")]
    if_absent: bool,
}

impl Set {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let space = client.space(&self.space)?;
        let otherwise = if self.if_absent { Condition::Absent } else { Condition::Always };
        let options = WriteOptions {
            ttl_seconds: self.ttl.map(|ttl| ttl.as_secs_f64().ceil() as u64),
            expires_at_ms: None,
            condition: self.if_version.map_or(otherwise, Condition::Version),
        };
        let value = Input::choose(self.value, self.file).context("give a value or --file")?;
        let version = space.set_with(self.key.as_bytes(), value.stream().await?, &options).await?;
        output.show(&json!({"version": version}), || format!("version {version}"))
    }
}

#[derive(clap::Args)]
pub struct Del {
    #[arg(value_name = NAME)]
    space: String,
    key: OsString,
    /// Only if the object has this version
    #[arg(long, value_name = "VERSION")]
    if_version: Option<String>,
}

impl Del {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let (has_version, key) = (self.if_version.is_some(), self.key.to_string_lossy());
        // The route says 204 whether or not the object was there, so only a condition tells.
        let condition = self.if_version.map_or(Condition::Present, Condition::Version);
        match client.space(&self.space)?.delete_if(self.key.as_bytes(), &condition).await {
            Err(error) if !has_version && error.status() == Some(412) => {
                // An attempt whose reply was lost may have deleted it.
                let tense = if error.may_have_committed() { "is now" } else { "was" };
                output.show(&json!({"deleted": null}), || {
                    escape(&format!("there {tense} no object {key}"))
                })
            }
            Err(error) => Err(error.into()),
            Ok(()) => output.deleted("object", &key),
        }
    }
}

#[derive(clap::Args)]
pub struct Ls {
    #[arg(value_name = NAME)]
    space: String,
    /// Only keys that start with this
    prefix: Option<OsString>,
    /// Show each object's size and version too
    #[arg(long, short)]
    long: bool,
}

impl Ls {
    /// Prints each page as it comes, so that a listing of any length takes little memory.
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let space = client.space(&self.space)?;
        let mut pages = space.list(self.prefix.unwrap_or_default().as_bytes());
        let mut text = String::from(if output.json { r#"{"objects":["# } else { "" });
        let mut separator = "";
        while let Some(page) = pages.next_page().await? {
            for object in page {
                text += &if output.json {
                    format!("{separator}{}", serde_json::to_string(&object)?)
                } else if self.long {
                    format!(
                        "{:>10}  {:>12}  {}\n",
                        object.size,
                        object.version,
                        escape(&object.key)
                    )
                } else {
                    escape(&object.key) + "\n"
                };
                separator = ",";
            }
            write(std::mem::take(&mut text).as_bytes())?;
        }
        write(if output.json { b"]}\n" } else { b"" })
    }
}
