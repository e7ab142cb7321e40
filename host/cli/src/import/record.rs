//! Makes a key and a value of a JSON object. Numbers stay as they are written.

use super::Options;
use super::text::MAX_FIELDS;
use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use std::collections::BTreeMap;
use std::fmt;
use tempfile::NamedTempFile;

/// The fields of a record as `atoll export` prints it.
const EXPORTED: [&str; 5] = ["key", "key_base64", "value", "value_base64", "expires_at_ms"];

/// A record as the file has it.
pub struct Raw {
    pub line: u64,
    /// It should be an object.
    pub json: String,
    /// The bytes of a long `value_base64`, which is then empty in `json`.
    pub spilled: Option<NamedTempFile>,
}

pub enum Value {
    Bytes(Vec<u8>),
    File(NamedTempFile),
}

pub struct Record {
    pub line: u64,
    pub key: Vec<u8>,
    pub value: Value,
    pub expires_at_ms: Option<u64>,
}

impl Record {
    pub fn new(Raw { line, json, spilled }: Raw, options: &Options) -> Result<Self> {
        let fields: Fields<'_> =
            serde_json::from_str(&json).map_err(|it| misplaced(&it, json.as_bytes(), line))?;
        let make = || -> Result<Self> {
            let (key, value, expires_at_ms) = match (&options.key, &options.value) {
                (None, _) => fields.exported()?,
                (Some(key), None) => (fields.key(key)?, compact(&json), None),
                (Some(key), Some(value)) => (fields.key(key)?, fields.value(value)?, None),
            };
            ensure!(!key.is_empty(), "the key is empty");
            let key = [options.prefix.as_deref().unwrap_or_default().as_bytes(), &key].concat();
            let value = spilled.map_or(Value::Bytes(value), Value::File);
            Ok(Self { line, key, value, expires_at_ms })
        };
        make().with_context(|| format!("line {line}"))
    }

    /// The bytes that it has in memory, or none if its value is in a file.
    pub fn bytes(&self) -> Option<&[u8]> {
        match &self.value {
            Value::Bytes(bytes) => Some(bytes),
            Value::File(_) => None,
        }
    }
}

struct Fields<'a>(BTreeMap<String, &'a RawValue>);

impl Fields<'_> {
    fn exported(&self) -> Result<(Vec<u8>, Vec<u8>, Option<u64>)> {
        if !self.0.keys().all(|name| EXPORTED.contains(&name.as_str())) {
            bail!("say with --key which of {} has the key", self.names());
        }
        let key = self.base64("key")?.map_or_else(|| self.key("key"), Ok)?;
        let value = self.base64("value")?.map_or_else(|| self.value("value"), Ok)?;
        let time = self.0.get("expires_at_ms").map(|raw| raw.get().trim_matches('"'));
        let parse = |time: &str| {
            let fault =
                || format!("expires_at_ms is {}, not milliseconds since 1970", excerpt(time));
            time.parse().ok().with_context(fault)
        };
        Ok((key, value, time.filter(|time| !matches!(*time, "" | "null")).map(parse).transpose()?))
    }

    fn base64(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let encoded = format!("{name}_base64");
        let Some(raw) = self.0.get(&encoded) else { return Ok(None) };
        ensure!(!self.0.contains_key(name), "give {name} or {encoded}, not both");
        let text = string(raw)?.with_context(|| format!("{encoded} is not a string"))?;
        BASE64_STANDARD.decode(text).map(Some).with_context(|| format!("{encoded} is not base64"))
    }

    fn key(&self, name: &str) -> Result<Vec<u8>> {
        let raw = self.get(name)?;
        let is_whole = raw.get().bytes().all(|byte| byte == b'-' || byte.is_ascii_digit());
        match string(raw)? {
            Some(text) => Ok(text.into()),
            None if is_whole => Ok(raw.get().into()),
            None => bail!("a key is a string or a whole number, and not {:.60}", raw.get()),
        }
    }

    /// A string's text, or any other value as JSON.
    fn value(&self, name: &str) -> Result<Vec<u8>> {
        let raw = self.get(name)?;
        Ok(string(raw)?.map_or_else(|| compact(raw.get()), Vec::from))
    }

    fn get(&self, name: &str) -> Result<&RawValue> {
        let missing = || format!("the record has no {}; it has {}", excerpt(name), self.names());
        let found = find_name(self.0.keys().map(String::as_str), name)?.with_context(missing)?;
        Ok(self.0[found])
    }

    fn names(&self) -> String {
        if self.0.is_empty() { "nothing".into() } else { names(self.0.keys().map(String::as_str)) }
    }
}

pub fn equal_but_for_case(one: &str, other: &str) -> bool {
    one.chars().flat_map(char::to_lowercase).eq(other.chars().flat_map(char::to_lowercase))
}

/// The name that is `wanted`, or else the only one that differs from it in case alone.
pub fn find_name<'a>(
    names: impl Iterator<Item = &'a str> + Clone,
    wanted: &str,
) -> Result<Option<&'a str>> {
    if let Some(exact) = names.clone().find(|name| *name == wanted) {
        return Ok(Some(exact));
    }
    let mut alike = names.filter(|name| equal_but_for_case(name, wanted));
    match (alike.next(), alike.next()) {
        (Some(one), Some(other)) => {
            bail!("{} and {} differ only in case; name one exactly", excerpt(one), excerpt(other))
        }
        (found, _) => Ok(found),
    }
}

fn string(raw: &RawValue) -> Result<Option<String>> {
    let text = raw.get().starts_with('"').then(|| serde_json::from_str(raw.get()));
    text.transpose().ok().context("a string has half of a surrogate pair, which is no character")
}

/// Valid JSON without the spaces between its parts.
fn compact(json: &str) -> Vec<u8> {
    let (mut is_inside, mut is_escaped) = (false, false);
    let mut bytes = Vec::from(json);
    bytes.retain(|&byte| {
        is_inside ^= byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        is_inside || !byte.is_ascii_whitespace()
    });
    bytes
}

/// The start of some text from the file, quoted for a message.
pub fn excerpt(text: &str) -> String {
    let start: String = text.chars().take(60).collect();
    format!("{start:?}{}", if start.len() < text.len() { "..." } else { "" })
}

/// The first few of some names, for a message.
pub fn names<'a>(mut names: impl Iterator<Item = &'a str>) -> String {
    let shown: Vec<_> = names.by_ref().take(12).map(excerpt).collect();
    shown.join(", ") + names.next().map_or("", |_| " and more")
}

impl<'a> Deserialize<'a> for Fields<'a> {
    fn deserialize<D: Deserializer<'a>>(decoder: D) -> Result<Self, D::Error> {
        decoder.deserialize_map(Self(BTreeMap::new()))
    }
}

impl<'a> Visitor<'a> for Fields<'a> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(name) = map.next_key::<String>()? {
            if self.0.contains_key(&name) {
                return Err(de::Error::custom(format!("two fields are named {}", excerpt(&name))));
            }
            if self.0.len() == MAX_FIELDS {
                return Err(de::Error::custom(format!("a record has over {MAX_FIELDS} fields")));
            }
            self.0.insert(name, map.next_value()?);
        }
        Ok(self)
    }
}

/// The parser's error about a record that starts on `line`, with its line in the file.
pub fn misplaced(error: &serde_json::Error, record: &[u8], line: u64) -> anyhow::Error {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
    let text = record.split(|&byte| byte == b'\n').nth(error.line().saturating_sub(1));
    let near = text.unwrap_or_default().iter().skip(error.column().saturating_sub(20)).take(40);
    let near = Vec::from_iter(near.copied());
    let cause = format!("{cause}, near {:?}", String::from_utf8_lossy(near.trim_ascii()));
    // Column 0 is the end of the line before.
    let below = (error.line() as u64).saturating_sub(if error.column() == 0 { 2 } else { 1 });
    match below {
        _ if error.is_eof() => anyhow!("line {line}: the record never ends; is the file cut off?"),
        0 => anyhow!("line {line}: bad JSON: {cause}"),
        _ => anyhow!("line {}: bad JSON in the record from line {line}: {cause}", line + below),
    }
}
