//! HTTP/1.1 and HTTP/2, TLS, and the encodings of bodies.

use crate::harness::{
    Bed, HttpClient, MIB, Reply, SPACE, Wire, assert_mentions, noise, run, serve,
};
use atoll_client::Client;
use futures_util::future::join_all;
use serde::Serialize;
use serde_bytes::{ByteBuf, Bytes};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::fs;

const MSGPACK: &str = "application/msgpack";

fn pack(value: &impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec_named(value).unwrap()
}

#[track_caller]
fn unpack<T: serde::de::DeserializeOwned>(reply: Reply) -> T {
    assert!(reply.status / 100 == 2 && reply.header("content-type") == MSGPACK, "{reply:?}");
    rmp_serde::from_slice(&reply.body).unwrap()
}

#[tokio::test]
async fn http2_carries_many_requests_and_large_bodies_on_one_connection() {
    let bed = Bed::single().await;
    let http = bed.http(0).over_http2();
    assert_eq!(http.get("/healthz").await.expect(200).version, hyper::Version::HTTP_2);
    let round_trip = async |number: u64| {
        let value = noise(number, if number < 3 { 5 * MIB } else { 100 });
        http.write(&format!("a//{number}"), value.clone()).await;
        assert!(http.get(&format!("objects/a//{number}")).await.expect(200).body == value);
    };
    join_all((0..100).map(round_trip)).await;
    for path in ["objects/a//0", "objects/a//99", "objects/missing"] {
        assert!(http.request("HEAD", path, "").await.body.is_empty());
    }
    http.with_token("wrong").get("objects").await.error(401, "unauthorized");
    assert_eq!(bed.http(0).keys("").await.len(), 100);
}

#[tokio::test]
async fn pipelined_requests_are_answered_in_order_and_garbage_harms_nobody() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    for garbage in [&b"\x16\x03\x01\x02\0\x01\0\x01\xfc\x03\x03\r\n\r\n"[..], b"GET\r\n\r\n"] {
        let mut connection = Wire::connect(&http).await;
        connection.send(garbage).await;
        assert_mentions(&connection.reply().await, &["HTTP/1.1 400"]);
    }
    let rest = format!(
        "/v1/spaces/{SPACE}/objects/key HTTP/1.1\r\nhost: atoll\r\nAuthorization: bearer {}",
        http.token
    );
    let both = format!(
        "PUT {rest}\r\ncontent-length: 5\r\n\r\nhelloGET {rest}\r\nconnection: close\r\n\r\n"
    );
    let mut connection = Wire::connect(&http).await;
    connection.send(both.as_bytes()).await;
    let replies = connection.reply().await;
    assert!(
        replies.matches("HTTP/1.1 200").count() == 2 && replies.ends_with("hello"),
        "{replies}"
    );
}

#[tokio::test]
async fn json_is_accepted_under_the_label_that_curl_gives_it() {
    let bed = Bed::single().await;
    bed.deploy("bank").await;
    for (method, path, body, status) in [
        ("PUT", "/v1/tenants/beta", r#"{"max_spaces": 3}"#, 201),
        ("POST", "/v1/tenants/beta/tokens", r#"{"role": "read"}"#, 201),
        ("PUT", "/v1/spaces/beta/one", r#"{"regions": 2}"#, 201),
        ("POST", "call/bank/open", r#"{"account": "a+b &c", "balance": 1}"#, 200),
        ("POST", "txn", r#"[{"op": "check", "key": "account/a+b &c", "value": "1"}]"#, 200),
        ("POST", "txn", "\u{feff}[]\r\n", 200),
    ] {
        let request = bed.http(0).request(method, path, body);
        request.header("content-type", "application/x-www-form-urlencoded").await.expect(status);
    }
}

#[tokio::test]
async fn messagepack_is_answered_in_kind_but_errors_stay_json() {
    let bed = Bed::single().await;
    bed.deploy("bank").await;
    let http = bed.http(0);
    let send =
        |method, path, body| http.request(method, path, body).header("content-type", MSGPACK);
    let tenant: Value =
        unpack(send("PUT", "/v1/tenants/beta", pack(&json!({"max_spaces": 3}))).await);
    assert_eq!((&tenant["name"], &tenant["max_spaces"]), (&json!("beta"), &json!(3)));
    for path in ["/v1/tenants", "/v1/spaces/acme", "objects", "modules"] {
        let packed: Value = unpack(http.get(path).header("accept", MSGPACK).await);
        assert_eq!(
            packed.as_object().unwrap().len(),
            http.get(path).await.json().as_object().unwrap().len()
        );
    }

    let open = json!({"account": "ada", "balance": 7});
    unpack::<()>(send("POST", "call/bank/open", pack(&open)).await);
    send("POST", "call/bank/open", pack(&open)).await.error(422, "guest_error");
    let totals = json!({"accounts": 1, "total": 7});
    assert_eq!(unpack::<Value>(send("POST", "call/bank/audit", pack(&json!({}))).await), totals);
    let asked = http.post("call/bank/audit", json!({})).header("accept", MSGPACK);
    assert_eq!(unpack::<Value>(asked.await), totals);

    let audit = json!([{"op": "call", "module": "bank", "function": "audit", "args": {}}]);
    let expected = json!([{"status": 200, "result": totals}]);
    for route in ["batch", "txn"] {
        assert_eq!(unpack::<Value>(send("POST", route, pack(&audit)).await), expected);
        let asked = http.post(route, audit.clone()).header("accept", MSGPACK);
        assert_eq!(unpack::<Value>(asked.await), expected);
        send("POST", route, pack(&audit)[..9].to_vec()).await.error(400, "invalid");
    }
}

#[tokio::test]
async fn messagepack_carries_keys_and_values_as_plain_binary() {
    #[derive(Serialize)]
    struct Operation<'a> {
        op: &'a str,
        key: &'a Bytes,
        #[serde(skip_serializing_if = "Option::is_none")]
        value: Option<&'a Bytes>,
    }
    #[derive(serde::Deserialize)]
    struct Outcome {
        result: BTreeMap<String, ByteBuf>,
    }

    let bed = Bed::single().await;
    let (key, value) = (Bytes::new(b"\xff"), Bytes::new(b"\0\xfe"));
    let operations = [
        Operation { op: "set", key, value: Some(value) },
        Operation { op: "get", key, value: None },
    ];
    let request = bed.http(0).request("POST", "batch", pack(&operations));
    let outcomes: Vec<Outcome> = unpack(request.header("content-type", MSGPACK).await);
    assert_eq!(outcomes[1].result["value"], value);
    assert_eq!(bed.http(0).get("objects/%FF").await.body, value.to_vec());
}

#[tokio::test]
async fn with_a_certificate_a_node_speaks_only_tls() {
    let mut bed = Bed::empty(&[]).await;
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (cert, key) = (bed.folder().join("cert.pem"), bed.folder().join("key.pem"));
    // As an editor on Windows saves it.
    fs::write(&cert, format!("\u{FEFF}{}", made.cert.pem().replace('\n', "\r\n"))).unwrap();
    fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    bed.set("tls_cert", cert.display()).set("tls_key", key.display());
    bed.ca_cert = Some(cert.clone());
    let state = bed.grow_to(2).await.unwrap();
    assert!(state.nodes.iter().all(|node| node.url.starts_with("https://")));
    bed.furnish(1).await;

    let (url, value) = (bed.nodes[0].url(), noise(1, 3 * MIB));
    let plain = HttpClient::new(&url.replace("https", "http"), bed.admin_token());
    assert!(!matches!(plain.get("/healthz").send().await, Ok(Reply { status: 200, .. })));
    let _silent = Wire::connect(&plain).await;
    let doubter = Client::with_ca_cert(url, bed.admin_token(), None).unwrap().without_retries();
    assert_mentions(
        &doubter.health().await.unwrap_err().message,
        &["certificate", "ATOLL_CA_CERT"],
    );

    bed.space(0).set("key", value.clone()).await.unwrap();
    let got = run(bed.shell().command("get acme/shop key").env("ATOLL_CA_CERT", &cert), None).await;
    assert!(got.stdout == value, "{}", got.stderr);

    let mut lacking = serve(&bed.folder().join("other"));
    assert_mentions(
        &run(lacking.arg("--tls-cert").arg(&cert), None).await.failure(1),
        &["tls_key"],
    );
    let wrong = run(lacking.arg("--tls-key").arg(&cert), None).await;
    assert_mentions(&wrong.failure(1), &["cert.pem"]);
}
