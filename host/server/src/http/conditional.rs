//! What a GET or HEAD wants of an object, by its conditions and its range.

use super::response::{self, Response};
use atoll_model::{Code, Error, Format, Metadata, Result};
use atoll_service::Condition;
use bytes::Bytes;
use hyper::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, HeaderName, HeaderValue, IF_RANGE, RANGE,
};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use std::ops::Range;

const EXPIRES_AT_MS: HeaderName = HeaderName::from_static("atoll-expires-at-ms");

pub struct ConditionalRead<'a> {
    pub head: &'a Parts,
    pub condition: Option<&'a Condition>,
}

impl ConditionalRead<'_> {
    /// The bytes of the object that are to be sent.
    pub fn bytes_of(&self, found: &Metadata) -> Range<u64> {
        if self.head.method == Method::HEAD || self.is_unchanged(found) {
            return 0..0;
        }
        self.range_of(found).unwrap_or(0..found.size)
    }

    /// The response, given those bytes or the first of them.
    pub fn answer(&self, found: &Metadata, body: Bytes) -> Result<Response> {
        self.condition.map(|condition| condition.check_matches(Some(found.version))).transpose()?;
        if self.is_unchanged(found) {
            let response = response::empty(StatusCode::NOT_MODIFIED);
            return Ok(response::with_version(response, found.version));
        }
        let (range, size) = (self.range_of(found), found.size);
        let span = |text: String| HeaderValue::try_from(text).expect("digits fit in a header");
        if range.as_ref().is_some_and(Range::is_empty) {
            let message = format!("the object has only {size} bytes");
            let mut response = response::error(&Error::new(Code::RangeNotSatisfiable, message));
            response.headers_mut().insert(CONTENT_RANGE, span(format!("bytes */{size}")));
            return Ok(response);
        }
        let status = if range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
        let length = range.as_ref().map_or(size, |range| range.end - range.start);
        // Hyper gives the length of a whole body by itself, and at less cost.
        let is_whole = length > 0 && body.len() as u64 == length;
        let response = response::bytes(status, Format::Bytes, body);
        let mut response = response::with_version(response, found.version);
        let headers = response.headers_mut();
        headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        headers.extend(found.expires_at_ms.map(|time_ms| (EXPIRES_AT_MS, time_ms.into())));
        headers.extend((!is_whole).then(|| (CONTENT_LENGTH, length.into())));
        headers.extend(range.map(|range| {
            (CONTENT_RANGE, span(format!("bytes {}-{}/{size}", range.start, range.end - 1)))
        }));
        Ok(response)
    }

    fn is_unchanged(&self, found: &Metadata) -> bool {
        let tags = self.condition.and_then(|condition| condition.differs.as_ref());
        tags.is_some_and(|tags| tags.include(Some(found.version)))
    }

    /// HTTP defines ranges for GET alone. `If-Range` holds only with the object's own, strong tag.
    fn range_of(&self, found: &Metadata) -> Option<Range<u64>> {
        let headers = &self.head.headers;
        let range = headers.get(RANGE).filter(|_| self.head.method == Method::GET)?;
        let is_same =
            headers.get(IF_RANGE).is_none_or(|tag| *tag == format!("\"{}\"", found.version));
        parse_range(range.to_str().ok().filter(|_| is_same)?, found.size)
    }
}

/// The part of an object that a `Range` header names: empty if there is none. HTTP has a header that
/// is not understood ignored, and that is `None`.
fn parse_range(header: &str, size: u64) -> Option<Range<u64>> {
    let (_, range) = header.split_once('=').filter(|it| it.0.eq_ignore_ascii_case("bytes"))?;
    let (first, last) = range.trim().split_once('-')?;
    let range = match (position(first), position(last)) {
        (Some(first), Some(last)) if first <= last => first..last.saturating_add(1),
        (Some(first), _) if last.is_empty() => first..size,
        // The end of an empty object is all of it, which no `Content-Range` can say.
        (_, Some(1..)) if first.is_empty() && size == 0 => return None,
        (_, Some(length)) if first.is_empty() => size.saturating_sub(length)..size,
        _ => return None,
    };
    Some(range.start.min(size)..range.end.min(size))
}

/// Any number of digits, and nothing else.
fn position(text: &str) -> Option<u64> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| text.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_read_as_http_defines_them() {
        for (header, wanted) in [
            ("bytes=2-4", Some(2..5)),
            ("bytes=2-", Some(2..10)),
            ("bytes=-3", Some(7..10)),
            ("bytes=-30", Some(0..10)),
            ("bytes=9-18446744073709551615", Some(9..10)),
            ("bytes=10-", Some(10..10)),
            ("bytes=-0", Some(10..10)),
            ("Bytes=9-99999999999999999999999", Some(9..10)),
            ("bytes=+2-4", None),
            ("bytes=4-2", None),
            ("bytes=0-1,3-4", None),
            ("lines=0-1", None),
        ] {
            assert_eq!(parse_range(header, 10), wanted, "{header}");
        }
        assert_eq!((parse_range("bytes=-3", 0), parse_range("bytes=0-", 0)), (None, Some(0..0)));
    }
}
