//! The headers that go to an OpenTelemetry collector.

use anyhow::{Context, Result, ensure};
use hyper::header::{HeaderName, HeaderValue};

pub type Headers = Vec<(HeaderName, HeaderValue)>;

/// Reads `NAME=VALUE,...`, with percent-encoded values. No error quotes them, as they are secrets.
pub fn parse_headers(text: &str) -> Result<Headers> {
    let parse = |pair: &str| {
        let (name, value) = pair.split_once('=')?;
        let value: Vec<u8> = percent_encoding::percent_decode_str(value.trim()).collect();
        let mut value = HeaderValue::from_bytes(&value).ok()?;
        value.set_sensitive(true);
        Some((name.trim().parse().ok()?, value))
    };
    ensure!(text.len() <= 8 << 10, "the headers are longer than 8 KiB");
    let pairs = text.split(',').filter(|pair| !pair.trim().is_empty()).zip(1..);
    let header = |(pair, place): (&str, usize)| {
        parse(pair).with_context(|| {
            format!("header {place} is not NAME=VALUE; write a comma in a value as %2C")
        })
    };
    pairs.map(header).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_are_decoded_and_a_bad_one_is_named_by_its_place_alone() {
        let headers = parse_headers(" Authorization = Basic%20YQ== ,x-team=a%2Cb,").unwrap();
        let texts: Vec<_> =
            headers.iter().map(|(name, it)| (name.as_str(), it.to_str().unwrap())).collect();
        assert_eq!(texts, [("authorization", "Basic YQ=="), ("x-team", "a,b")]);
        for text in ["a=b,hunter22", "a=b,c d=hunter22", "a=b,c=hunter22%0A"] {
            let error = format!("{:#}", parse_headers(text).unwrap_err());
            assert!(error.contains("header 2") && !error.contains("hunter22"), "{error}");
        }
    }
}
