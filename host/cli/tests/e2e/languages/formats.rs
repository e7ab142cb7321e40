//! Arguments and results in each format, against serde as the judge.

use crate::harness::{HttpClient, Reply};
use fastrand::Rng;
use serde_json::{Value, json};

const JSON: &str = "application/json";
const PACKED: &str = "application/msgpack";
const TEXT: &str = "text/plain";
const BYTES: &str = "application/octet-stream";

pub async fn all(http: &HttpClient) {
    values_come_back(http).await;
    damage_is_refused(http).await;
    text_and_bytes(http).await;
}

async fn send(http: &HttpClient, function: &str, label: &str, body: &[u8]) -> Reply {
    let request = http.request("POST", &format!("call/app/{function}"), body.to_vec());
    request.header("content-type", label).await
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect()
}

fn any_text(rng: &mut Rng) -> String {
    let length = rng.choice([0, 3, 40, 300]).unwrap();
    let mut any = || rng.choice("a7 \"\\/\n\0\u{1f}é語🦀".chars().collect::<Vec<_>>()).unwrap();
    (0..length).map(|_| any()).collect()
}

fn any_value(rng: &mut Rng, depth: u32) -> Value {
    let length = rng.choice([0, 2, 17]).unwrap();
    match rng.u8(..if depth == 0 { 6 } else { 12 }) {
        0 => Value::Null,
        1 => rng.bool().into(),
        2 => (rng.i64(..) >> rng.u8(..64)).into(),
        3 => (rng.u64(..) >> rng.u8(..4)).into(),
        4 => (f64::from(rng.i32(..)) + 0.25).into(),
        5 => any_text(rng).into(),
        6..9 => (0..length).map(|_| any_value(rng, depth - 1)).collect(),
        _ => (0..length).map(|_| (any_text(rng), any_value(rng, depth - 1))).collect(),
    }
}

async fn values_come_back(http: &HttpClient) {
    for seed in 0..60 {
        let value = any_value(&mut Rng::with_seed(seed), 2);
        let echoed = send(http, "echo", JSON, format!("{value:#}").as_bytes()).await;
        assert_eq!(echoed.expect(200).json(), value, "seed {seed}");
        let echoed = send(http, "echo", PACKED, &rmp_serde::to_vec(&value).unwrap()).await;
        assert_eq!(rmp_serde::from_slice::<Value>(&echoed.expect(200).body).unwrap(), value);
    }
    let crab = r#"["é🦀"]"#;
    for (label, body) in [
        (TEXT, crab.into()),
        (BYTES, crab.into()),
        (JSON, br#"["\u00e9\ud83e\udd80"]"#.into()),
        (JSON, format!("\u{feff}{crab}\r\n").into()),
        (JSON, utf16(crab, u16::to_le_bytes)),
        (JSON, utf16(crab, u16::to_be_bytes)),
    ] {
        assert_eq!(send(http, "echo", label, &body).await.expect(200).json(), json!(["é🦀"]));
    }
    assert_eq!(send(http, "echo", JSON, b" ").await.expect(200).json(), Value::Null);
}

async fn damage_is_refused(http: &HttpClient) {
    let deep = "[".repeat(50_000);
    for body in ["{", "[1,]", "01", "1.", "-", "NaN", "\"\\x\"", "\"\n\"", "{1:2}", "1 2", &deep] {
        // Under this label the node leaves all the judging to the guest.
        send(http, "echo", TEXT, body.as_bytes()).await.error(422, "invalid_argument");
    }
    send(http, "echo", JSON, b"\"\xff\"").await.error(422, "invalid_argument");
    let whole = rmp_serde::to_vec(&json!({"a": [1.5, "text", 70_000]})).unwrap();
    for body in (1..whole.len()).map(|end| &whole[..end]).chain([&b"\xdd\xff\xff\xff\xff"[..]]) {
        assert_eq!(send(http, "echo", PACKED, body).await.status, 422, "{body:?}");
    }
    // A function without an argument does not look at it.
    send(http, "chance", JSON, b"{").await.expect(200);
}

async fn text_and_bytes(http: &HttpClient) {
    for (label, body) in [
        (TEXT, "é🦀".into()),
        (JSON, "é🦀".into()),
        (JSON, r#""é🦀""#.into()),
        (PACKED, rmp_serde::to_vec("é🦀").unwrap()),
        (BYTES, "\u{feff}é🦀".into()),
        (TEXT, utf16("é🦀", u16::to_le_bytes)),
    ] {
        let reply = send(http, "quote", label, &body).await.expect(200);
        assert!(reply.header("content-type").starts_with(TEXT), "{reply:?}");
        assert_eq!(reply.text(), "<é🦀>");
    }
    assert_eq!(send(http, "quote", TEXT, br#""a""#).await.text(), r#"<"a">"#);
    for damaged in [&b"caf\xe9"[..], b"\xff\xfea"] {
        assert!(
            send(http, "quote", TEXT, damaged)
                .await
                .error(422, "invalid_argument")
                .contains("UTF-8")
        );
    }
    for (function, bytes) in [("quote", &b"h\0i\0"[..]), ("echo", b"\0{\0}")] {
        let message = send(http, function, TEXT, bytes).await.error(422, "invalid_argument");
        assert!(message.contains("UTF-16 without a byte-order mark"), "{message}");
    }
    for body in [&b"\xff\xfe\0{"[..], b""] {
        let reply = send(http, "raw", JSON, body).await.expect(200);
        assert_eq!((reply.header("content-type"), &*reply.body), (BYTES, body));
    }
}
