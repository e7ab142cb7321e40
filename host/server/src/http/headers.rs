//! Reads the headers of RFC 9110 that change what a request means.
//!
//! Such a header is honoured or refused. To ignore it would do what the client has ruled out.

use super::route::{InSpace, Route};
use atoll_model::{Code, Error, Result, Version};
use atoll_service::{Condition, Tags};
use hyper::header::{
    AUTHORIZATION, CONTENT_ENCODING, CONTENT_RANGE, HeaderName, IF_MATCH, IF_NONE_MATCH,
    TRANSFER_ENCODING,
};
use hyper::http::request::Parts;
use hyper::{HeaderMap, Method};

/// The bearer token.
pub fn token(headers: &HeaderMap) -> Result<&[u8]> {
    match headers.get(AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked(7)) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"Bearer ") => Ok(token),
        _ => Err(Error::new(Code::Unauthorized, "send a token, as `Authorization: Bearer TOKEN`")),
    }
}

/// Refuses a request that may write, if it has a header that its route cannot honour.
pub fn check(head: &Parts, route: Route<'_>) -> Result<()> {
    if matches!(head.method, Method::GET | Method::HEAD) {
        return Ok(());
    }
    let is_handler = matches!(route, Route::InSpace(_, InSpace::Web { .. }));
    let is_object = matches!(route, Route::InSpace(_, InSpace::Object(_)));
    for name in head.headers.keys().filter(|_| !is_handler) {
        if name == CONTENT_RANGE {
            return Err(Error::invalid(
                "a body cannot have a Content-Range; send all of it, or change a part of an object \
                 with the operation `write` of a batch or txn",
            ));
        }
        if !is_object && (name == IF_MATCH || name == IF_NONE_MATCH) {
            return Err(Error::invalid(format!(
                "only the route of a single object takes {name}; in a txn, use `check`"
            )));
        }
    }
    Ok(())
}

/// Refuses a body whose bytes are not its content. Hyper undoes `chunked`, and no other coding.
pub fn check_codings(headers: &HeaderMap) -> Result<()> {
    let is_only =
        |name, coding: &[u8]| list(headers, name).all(|it| it.eq_ignore_ascii_case(coding));
    if is_only(CONTENT_ENCODING, b"identity") && is_only(TRANSFER_ENCODING, b"chunked") {
        return Ok(());
    }
    Err(Error::invalid(
        "a body cannot have a Content-Encoding, or a Transfer-Encoding other than chunked; send it \
         as it is to be used",
    ))
}

/// The members of a header that is a list of tokens, from all its lines.
pub fn list(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    let members = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

/// What `If-Match` and `If-None-Match` ask of an object.
pub fn condition(headers: &HeaderMap) -> Result<Option<Box<Condition>>> {
    let matches = tags(headers, IF_MATCH, Comparison::Strong)?;
    let differs = tags(headers, IF_NONE_MATCH, Comparison::Weak)?;
    Ok((matches.is_some() || differs.is_some()).then(|| Box::new(Condition { matches, differs })))
}

/// How entity tags are compared (RFC 9110, 8.8.3.2).
#[derive(Clone, Copy, PartialEq, Eq)]
enum Comparison {
    /// A weak tag matches nothing.
    Strong,
    Weak,
}

fn tags(headers: &HeaderMap, name: HeaderName, comparison: Comparison) -> Result<Option<Tags>> {
    let mut versions = None::<Vec<_>>;
    for line in headers.get_all(&name) {
        if line.as_bytes().trim_ascii() == b"*" {
            return Ok(Some(Tags::Any));
        }
        let named = versions_in(line.as_bytes(), comparison).ok_or_else(|| {
            Error::invalid(format!("{name} is neither * nor a list of ETags, such as \"7\", \"9\""))
        })?;
        versions.get_or_insert_default().extend(named);
    }
    Ok(versions.map(Tags::Of))
}

/// The versions that a list of entity tags matches, or `None` if it is malformed. Quotes may be
/// left out.
fn versions_in(mut rest: &[u8], comparison: Comparison) -> Option<Vec<Version>> {
    let mut versions = Vec::new();
    while let Some(start) = rest.iter().position(|byte| !b", \t".contains(byte)) {
        let after_mark = rest[start..].strip_prefix(b"W/");
        let tag;
        (tag, rest) = match after_mark.unwrap_or(&rest[start..]) {
            [b'"', quoted @ ..] => {
                let end = quoted.iter().position(|&byte| byte == b'"')?;
                (&quoted[..end], &quoted[end + 1..])
            }
            bare => bare.split_at(bare.iter().take_while(|it| it.is_ascii_alphanumeric()).count()),
        };
        if !matches!(rest.trim_ascii_start(), [] | [b',', ..]) {
            return None;
        }
        let may_match = after_mark.is_none() || comparison == Comparison::Weak;
        versions.extend(version_of(tag).filter(|_| may_match));
    }
    Some(versions)
}

/// Tags are compared as text, so `07` and `+7` are not version 7.
fn version_of(tag: &[u8]) -> Option<Version> {
    let number: u64 = str::from_utf8(tag).ok()?.parse().ok()?;
    (itoa::Buffer::new().format(number).as_bytes() == tag).then_some(Version(number))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &[u8], comparison: Comparison) -> Option<Vec<u64>> {
        Some(versions_in(text, comparison)?.into_iter().map(|version| version.0).collect())
    }

    #[test]
    fn a_list_of_tags_matches_just_the_versions_that_it_spells() {
        for (text, strong, weak) in [
            (r#""7""#, &[7][..], &[7][..]),
            (r#"W/"7", "8",,9"#, &[8, 9], &[7, 8, 9]),
            (r#""a,7,b", "07", "+7", " 7", "*", """#, &[], &[]),
            ("", &[], &[]),
        ] {
            assert_eq!(read(text.as_bytes(), Comparison::Strong).unwrap(), strong, "{text}");
            assert_eq!(read(text.as_bytes(), Comparison::Weak).unwrap(), weak, "{text}");
        }
        for text in [r#""7"#, r#"7""#, r#""7" "8""#, r#"*, "7""#, r#"w/"7""#, r#"W/W/"7""#] {
            assert_eq!(read(text.as_bytes(), Comparison::Weak), None, "{text}");
        }
    }

    #[test]
    fn a_strong_comparison_never_matches_more_than_a_weak_one() {
        let (mut rng, mut matched) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..5_000 {
            let pieces = ["\"", "W/", ",", " ", "7", "\"8\"", "*", "é"];
            let text: String = (0..rng.usize(..7)).map(|_| rng.choice(pieces).unwrap()).collect();
            let [strong, weak] =
                [Comparison::Strong, Comparison::Weak].map(|it| read(text.as_bytes(), it));
            assert_eq!(strong.is_some(), weak.is_some(), "{text}");
            for version in strong.into_iter().flatten() {
                assert!(weak.as_ref().unwrap().contains(&version), "{text}");
                matched += 1;
            }
        }
        assert!(matched > 100);
    }
}
