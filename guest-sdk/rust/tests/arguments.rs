//! How request bodies become arguments, and results become replies.

use atoll_sdk::testing::{Space, json};
use atoll_sdk::{Bytes, Format, Payload, Result, Text, Tx};
use serde::{Deserialize, Serialize};

#[derive(Deserialize, Serialize)]
struct Greeting {
    name: Option<String>,
}

#[atoll_sdk::function]
fn greeting(_: &Tx, greeting: Greeting) -> Result<Greeting> {
    Ok(greeting)
}

#[atoll_sdk::function]
fn text(_: &Tx, text: Text) -> Result<Text> {
    Ok(text)
}

#[atoll_sdk::function]
fn bytes(_: &Tx, bytes: Bytes) -> Result<Bytes> {
    Ok(bytes)
}

#[atoll_sdk::function]
fn r#match(_: &Tx) -> Result<u8> {
    Ok(1)
}

#[atoll_sdk::function]
fn parse(_: &Tx, number: &str) -> Result<u8> {
    Ok(number.parse()?)
}

fn call(function: &str, format: Format, body: &[u8]) -> Result<Payload> {
    Space::new().call_raw(function, Payload { format, body: body.to_vec() })
}

#[test]
fn a_structure_is_json_under_any_label_but_message_pack() {
    let expected = Payload { format: Format::Json, body: br#"{"name":"ada"}"#.to_vec() };
    for format in [Format::Json, Format::Text, Format::Bytes] {
        let reply = call("greeting", format, b"\xef\xbb\xbf{\"name\": \"ada\"}\r\n");
        assert_eq!(reply.unwrap(), expected);
    }
    let packed = Payload { format: Format::MessagePack, body: b"\x81\xa4name\xa3ada".to_vec() };
    assert_eq!(call("greeting", packed.format, &packed.body).unwrap(), packed);
}

#[test]
fn an_empty_body_and_null_mean_no_arguments() {
    for body in ["", " \n", "null", "{}"] {
        assert_eq!(call("match", Format::Json, body.as_bytes()).unwrap().body, b"1");
        assert_eq!(
            call("greeting", Format::Json, body.as_bytes()).unwrap().body,
            br#"{"name":null}"#
        );
    }
    for body in [&b""[..], b"\xc0", b"\x80"] {
        assert_eq!(call("greeting", Format::MessagePack, body).unwrap().body, b"\x81\xa4name\xc0");
    }
}

#[test]
fn text_is_decoded_from_whatever_it_came_in() {
    for (format, body, expected) in [
        (Format::Json, &b"not JSON"[..], "not JSON"),
        (Format::Json, br#""quoted\n""#, "quoted\n"),
        (Format::Json, br#""Hi," she said"#, r#""Hi," she said"#),
        (Format::Text, br#""as is""#, r#""as is""#),
        (Format::MessagePack, b"\xa2hi", "hi"),
        (Format::MessagePack, b"\xc4\x02hi", "hi"),
        (Format::MessagePack, b"raw", "raw"),
        (Format::Bytes, b"\xef\xbb\xbf\xc3\xa9", "é"),
        (Format::Json, b"\xff\xfe\xe9\x00", "é"),
        (Format::Text, b"\xfe\xff\x00\xe9", "é"),
        (Format::Json, b"", ""),
    ] {
        assert_eq!(call("text", format, body).unwrap().body, expected.as_bytes(), "{body:?}");
    }
}

#[test]
fn bytes_are_left_alone() {
    assert_eq!(call("bytes", Format::Json, b"\xff\xfe\"").unwrap().body, b"\xff\xfe\"");
}

#[test]
fn an_argument_that_does_not_fit_is_refused_with_the_place() {
    for (function, body, why) in [
        ("text", &b"a\ncaf\xe9"[..], "line 2 of the text is not UTF-8"),
        ("text", b"\xff\xfe\x00", "not UTF-16LE"),
        ("text", b"h\0i\0", "UTF-16 without a byte-order mark"),
        ("greeting", b"\0{\0}", "UTF-16 without a byte-order mark"),
        ("greeting", br#"{"name": 1}"#, "line 1 column 10"),
    ] {
        let error = call(function, Format::Json, body).unwrap_err();
        assert_eq!(error.code(), "invalid_argument");
        assert!(error.message().contains(why), "{error}");
    }
}

#[test]
fn a_std_error_becomes_a_refusal() {
    let error = Space::new().call("parse", json!("x")).unwrap_err();
    assert_eq!(error.to_string(), "guest_error: invalid digit found in string");
}
