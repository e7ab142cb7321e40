//! JSON and MessagePack, the two encodings of structured bodies.

use atoll_model::{Error, Format, Limits, Result};
use rmp::Marker;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Json,
    MessagePack,
}

impl Encoding {
    pub fn format(self) -> Format {
        match self {
            Self::Json => Format::Json,
            Self::MessagePack => Format::MessagePack,
        }
    }

    pub fn encode(self, value: &impl Serialize) -> Vec<u8> {
        match self {
            Self::Json => serde_json::to_vec(value).expect("a reply encodes"),
            Self::MessagePack => rmp_serde::to_vec_named(value).expect("a reply encodes"),
        }
    }

    pub fn decode<'a, T: Deserialize<'a>>(self, bytes: &'a [u8], limits: &Limits) -> Result<T> {
        self.check_nesting(bytes, limits)?;
        self.parse(bytes).map_err(|cause| Error::invalid(format!("the body does not fit: {cause}")))
    }

    /// Decodes with no regard to nesting. The error is short, whatever it quotes.
    pub fn parse<'a, T: Deserialize<'a>>(self, bytes: &'a [u8]) -> Result<T, String> {
        let parsed = match self {
            Self::Json => {
                serde_json::from_slice(without_mark(bytes)).map_err(|error| error.to_string())
            }
            Self::MessagePack => rmp_serde::from_slice(bytes).map_err(|error| error.to_string()),
        };
        parsed.map_err(|cause| cause.chars().take(300).collect())
    }

    /// Refuses a value that nests too deep. Any other fault is for whoever decodes it to find.
    pub fn check_nesting(self, mut bytes: &[u8], limits: &Limits) -> Result<()> {
        let most = limits.max_nesting;
        let is_too_deep = bytes.len() > most
            && match self {
                Self::Json => count_openings(bytes) > most && json_depth(bytes) > most,
                Self::MessagePack => matches!(
                    next_value(&mut bytes, most),
                    Err(rmp_serde::decode::Error::DepthLimitExceeded)
                ),
            };
        if is_too_deep { Err(too_deep(limits)) } else { Ok(()) }
    }
}

/// No JSON nests deeper than this, which takes far less time to find than its depth.
fn count_openings(bytes: &[u8]) -> usize {
    let count = |part: &[u8]| part.iter().map(|&it| u8::from(it == b'[' || it == b'{')).sum::<u8>();
    bytes.chunks(128).map(|part| usize::from(count(part))).sum()
}

pub fn too_deep(limits: &Limits) -> Error {
    Error::limit("the nesting of a value", "max_nesting", limits.max_nesting)
}

/// Text without the byte-order mark that some editors put first.
pub fn without_mark(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(bytes)
}

/// Takes the bytes of one MessagePack value off the front of `rest`.
pub fn next_value<'a>(
    rest: &mut &'a [u8],
    max_depth: usize,
) -> Result<&'a [u8], rmp_serde::decode::Error> {
    let all = *rest;
    if next_text(rest).is_some() {
        return Ok(&all[..all.len() - rest.len()]);
    }
    let mut decoder = rmp_serde::Deserializer::new(&mut *rest);
    decoder.set_max_depth(max_depth + 1);
    IgnoredAny::deserialize(&mut decoder)?;
    Ok(&all[..all.len() - rest.len()])
}

/// Takes a MessagePack string or binary off the front of `rest`, if one is there, and gives its content.
pub fn next_text<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut after = *rest;
    let length = match Marker::from_u8(*after.first()?) {
        Marker::Bin8 | Marker::Bin16 | Marker::Bin32 => rmp::decode::read_bin_len(&mut after),
        _ => rmp::decode::read_str_len(&mut after),
    };
    let content = after.split_off(..length.ok()? as usize)?;
    *rest = after;
    Some(content)
}

fn json_depth(text: &[u8]) -> usize {
    let (mut depth, mut deepest, mut is_quoted) = (0usize, 0, false);
    let mut bytes = text.iter();
    while let Some(byte) = bytes.next() {
        match (byte, is_quoted) {
            (b'"', _) => is_quoted = !is_quoted,
            (b'\\', true) => _ = bytes.next(),
            (b'[' | b'{', false) => {
                depth += 1;
                deepest = deepest.max(depth);
            }
            (b']' | b'}', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    deepest
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::{Value, json};

    fn nested(rng: &mut fastrand::Rng, depth: usize) -> Value {
        let text: String =
            (0..rng.usize(..8)).map(|_| rng.choice(['[', '{', '"', '\\', ']']).unwrap()).collect();
        match depth {
            0 => text.into(),
            _ if rng.bool() => json!([text, nested(rng, depth - 1)]),
            _ => json!({ text: nested(rng, depth - 1) }),
        }
    }

    #[test]
    fn both_encodings_may_nest_exactly_as_deep_as_the_limit() {
        let (mut rng, limits) =
            (fastrand::Rng::with_seed(1), Limits { max_nesting: 5, ..Limits::default() });
        for depth in (0..9).cycle().take(300) {
            let value = nested(&mut rng, depth);
            for encoding in [Encoding::Json, Encoding::MessagePack] {
                let verdict = encoding.check_nesting(&encoding.encode(&value), &limits);
                assert_eq!(verdict.is_ok(), depth <= 5, "{encoding:?} {value}");
            }
        }
    }
}
