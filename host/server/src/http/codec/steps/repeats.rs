//! A shortcut through the usual batch: JSON calls of one function that differ only in `args`.
//!
//! An operation whose text is that of the one before it, but for its argument, is not parsed
//! again. The shortcut gives up at the first fault, and leaves it to `steps` to describe.

use super::Parser;
use crate::http::codec::fields::Fields;
use atoll_service::{Call, Step};
use serde::Deserialize;
use serde_json::Deserializer;
use serde_json::value::RawValue;

/// A call, with its text before and after its argument.
struct Pattern<'a> {
    before: &'a str,
    after: &'a str,
    call: Call,
}

impl<'a> Pattern<'a> {
    /// The argument and the rest of the text, if that starts with a call of this pattern.
    fn fit(&self, text: &'a str) -> Option<(&'a str, &'a str)> {
        let text = text.strip_prefix(self.before)?;
        let argument = <&RawValue>::deserialize(&mut Deserializer::from_str(text)).ok()?.get();
        let (_, rest) = around(text, argument.as_bytes());
        Some((argument, rest.strip_prefix(self.after)?))
    }
}

/// What comes before and after `part`, which is a slice of `text`.
fn around<'a>(text: &'a str, part: &[u8]) -> (&'a str, &'a str) {
    let start = part.as_ptr().addr() - text.as_ptr().addr();
    (&text[..start], &text[start + part.len()..])
}

fn skip_blanks(text: &str) -> &str {
    &text[text.bytes().take_while(|byte| b" \t\r\n".contains(byte)).count()..]
}

/// The steps of a JSON list of up to `most` calls. `None` for any other body.
pub(super) fn calls<'a>(parser: &Parser<'a>, body: &'a [u8], most: usize) -> Option<Vec<Step>> {
    let mut text = skip_blanks(simdutf8::basic::from_utf8(body).ok()?).strip_prefix('[')?;
    let (mut steps, mut pattern) = (Vec::new(), None::<Pattern<'a>>);
    while steps.len() < most {
        text = skip_blanks(text);
        let fit = pattern.as_ref().and_then(|pattern| Some((pattern, pattern.fit(text)?)));
        let (call, rest) = match fit {
            Some((Pattern { call, .. }, (argument, rest))) => {
                (call.with(parser.argument(argument.as_bytes()).ok()?), rest)
            }
            None => {
                let mut values = Deserializer::from_str(text).into_iter::<Fields<'a>>();
                let fields = values.next()?.ok()?;
                let (operation, rest) = text.split_at(values.byte_offset());
                let (before, after) = around(operation, fields.argument()?);
                let Step::Call(call) = parser.step(fields).ok()? else { return None };
                pattern = Some(Pattern { before, after, call: call.clone() });
                (call, rest)
            }
        };
        steps.push(Step::Call(call));
        match skip_blanks(rest).split_at_checked(1)? {
            (",", rest) => text = rest,
            ("]", rest) if skip_blanks(rest).is_empty() => return Some(steps),
            _ => return None,
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::codec::encoding::Encoding;
    use atoll_model::{Limits, codec};
    use bytes::Bytes;

    const LIST: &str = r#" [{"op":"call","module":"m","function":"f","args":{"é":[1]}},
        {"op":"call","module":"m","function":"f","args": 12},{"op":"call","module":"m","function":"f","args":"}"},
        {"args":null,"op":"call","module":"m","function":"g"} , {"args":[],"op":"call","module":"m","function":"g"}] "#;

    /// Whether the shortcut takes a body, in which case it must agree with the long way.
    fn is_taken(body: Vec<u8>, most: usize) -> bool {
        let (body, limits) = (Bytes::from(body), Limits::default());
        let parser =
            Parser::new(&body, Encoding::Json, &limits, Default::default(), Default::default());
        let Some(steps) = calls(&parser, &body, most) else { return false };
        assert_eq!(
            Ok(codec::encode(&steps)),
            parser.any_steps().map(|it| codec::encode(&it)),
            "{body:?}"
        );
        true
    }

    #[test]
    fn the_shortcut_takes_only_what_the_long_way_reads_alike() {
        assert!(is_taken(LIST.into(), 5) && !is_taken(LIST.into(), 4));
        let mut rng = fastrand::Rng::with_seed(1);
        let damaged = std::iter::repeat_with(|| {
            let (mut body, at) = (Vec::from(LIST), rng.usize(..LIST.len()));
            let byte = *rng.choice(b"[]{},:\" \\1f\x0c\xc3").unwrap();
            match rng.u8(..3) {
                0 => body[at] = byte,
                1 => body.insert(at, byte),
                _ => _ = body.remove(at),
            }
            body
        });
        let taken = damaged.take(20_000).filter(|body| is_taken(body.clone(), 9)).count();
        assert!((500..10_000).contains(&taken), "{taken}");
    }
}
