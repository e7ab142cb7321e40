//! Reads settings from a TOML file, as any editor may have saved it.

use super::{Given, check_known};
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use toml::{Spanned, Value};

const MAX_BYTES: u64 = 1 << 20;

pub(super) fn read(path: &Path) -> Result<Given> {
    parse(&read_text(path)?, &path.display().to_string())
}

/// The text of a small file that a person may have saved.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    let (mut bytes, name) = (Vec::new(), path.display().to_string());
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "{name} is over 1 MiB, so it is the wrong file");
    text_in(&bytes, &name)
}

/// Gives the text with plain line ends, whatever they were.
fn text_in(bytes: &[u8], name: &str) -> Result<String> {
    let text = atoll_model::decode_text(bytes).map_err(|fault| anyhow!("{name}: {fault}"))?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn parse(text: &str, name: &str) -> Result<Given> {
    let breaks_before = |offset| text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    let place = |offset| format!("{name}, line {}", breaks_before(offset) + 1);
    // The library's own message quotes the line, which may hold a secret.
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.split('\n').nth(breaks_before(offset)).unwrap_or_default();
        anyhow!("{}: {}{}", place(offset), error.message().trim(), hint(line))
    })?;
    let entry = |(key, value): (Spanned<String>, Value)| {
        let (place, key) = (place(key.span().start), key.into_inner());
        ensure!(
            !value.is_table(),
            "{place}: settings have no tables; take away [{}]",
            key.escape_debug()
        );
        check_known(&key).with_context(|| place.clone())?;
        let source = format!("`{key}` in {place}");
        let ratio = value.as_float().filter(|_| key.ends_with("_ratio"));
        let value = ratio.map_or(value, |ratio| ratio.to_string().into());
        Ok((key, (text_of(value).with_context(|| format!("bad value of {source}"))?, source)))
    };
    table.into_iter().map(entry).collect()
}

/// What to do about a line that is not TOML, if it has a trace of where it was copied from.
fn hint(line: &str) -> String {
    if let Some(space) = line.chars().find(|it| it.is_whitespace() && !it.is_ascii()) {
        return format!("; replace the U+{:04X} there with a plain space", space as u32);
    }
    let word = |it: char| it.is_ascii_alphanumeric() || it == '_';
    match line.trim_start().trim_start_matches(word).trim_start() {
        rest if rest.starts_with("```") => "; remove this line, which is Markdown's",
        rest if rest.starts_with(':') => "; write NAME = VALUE, with no colon",
        rest if rest.contains(['“', '”', '„', '‘', '’']) => {
            "; replace the curly quotes with plain ones"
        }
        _ => "",
    }
    .into()
}

fn text_of(value: Value) -> Result<String> {
    match value {
        Value::String(text) => Ok(text),
        Value::Integer(number) => Ok(number.to_string()),
        Value::Boolean(switch) => Ok(switch.to_string()),
        Value::Array(items) => {
            Ok(items.into_iter().map(text_of).collect::<Result<Vec<_>>>()?.join(","))
        }
        other => {
            bail!("a {} does not fit; give a string, a whole number or a boolean", other.type_str())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "memory = \"2GiB\"\n\njoin = [\"a:1\", \"b:2\"]\nfailures = 2\n";

    #[test]
    fn the_way_that_a_file_was_saved_makes_no_difference() {
        let clean = parse(CLEAN, "f").unwrap();
        assert_eq!(clean["join"], ("a:1,b:2".into(), "`join` in f, line 3".into()));
        for mark in ["", "\u{FEFF}"] {
            let text = format!("{mark}{}", CLEAN.replace('\n', "\r\n"));
            let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                let read = text_in(bytes, "f");
                if mark.is_empty() && bytes != text.as_bytes() {
                    assert!(read.unwrap_err().to_string().contains("without a byte-order mark"));
                } else {
                    assert_eq!(parse(&read.unwrap(), "f").unwrap(), clean);
                }
            }
        }
    }

    #[test]
    fn a_fault_is_given_with_its_line_and_no_secret() {
        for (text, wanted) in [
            ("\nmemroy = 1", "line 2: there is no setting \"memroy\"; did you mean `memory`?"),
            ("peer-listen = \"a:1\"", "did you mean `peer_listen`?"),
            ("[node]\nmemory = 1", "line 1: settings have no tables"),
            ("\nmemory\u{A0}= 1", "replace the U+00A0"),
            ("```toml\nmemory = 1\n```", "which is Markdown's"),
            ("memory: 1", "with no colon"),
            ("admin_token = “hunter22”", "replace the curly quotes"),
            ("memory = 1.5", "a float does not fit"),
            ("\n\nadmin_token = hunter22", "f, line 3"),
        ] {
            let error = format!("{:#}", parse(text, "f").unwrap_err());
            assert!(error.contains(wanted) && !error.contains("hunter22"), "{error}");
        }
        let error = text_in(b"\n# caf\xE9", "f").unwrap_err().to_string();
        assert!(error.contains("f: line 2 of the text is not UTF-8"), "{error}");
    }
}
