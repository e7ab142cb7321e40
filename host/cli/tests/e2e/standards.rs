//! Components that were written for other hosts: `wasi:http` and `wasi:keyvalue`.

use crate::harness::{Bed, assert_mentions, guest};
use futures_util::future::join_all;
use serde_json::json;

#[tokio::test]
async fn a_counter_with_a_plain_get_and_set_loses_no_increment_through_three_nodes() {
    let bed = Bed::with_regions(3, 4, &[]).await;
    bed.deploy("counter").await;
    let client = async |index: usize| {
        let (http, mut counts) = (bed.http(index % 3), Vec::new());
        for _ in 0..25 {
            let reply = http.get("http/counter/visits").await.expect(200);
            counts.push(reply.text().trim().parse::<u32>().unwrap());
        }
        counts
    };
    let mut counts = join_all((0..12).map(client)).await.concat();
    counts.sort_unstable();
    assert_eq!(counts, Vec::from_iter(1..=300));
    assert_eq!(bed.http(0).read("counts/visits").await.unwrap(), "300");

    for index in 0..3 {
        let again = bed.http(index).get("http/counter/visits").header("idempotency-key", "k");
        assert_eq!(again.await.expect(200).text(), "301\n");
    }
}

#[tokio::test]
async fn a_component_for_an_older_or_a_newer_wasi_runs() {
    let bed = Bed::single().await;
    let (http, built) = (bed.http(0), guest("counter"));
    let is_version =
        |bytes: &[u8]| bytes.starts_with(b"@0.2.") && bytes[5..].iter().all(u8::is_ascii_digit);
    for (count, patch) in [("1\n", b"10"), ("2\n", b"99")] {
        let mut wasm = built.to_vec();
        let places: Vec<_> =
            (0..wasm.len() - 7).filter(|&at| is_version(&wasm[at..at + 7])).collect();
        assert!(places.len() > 10);
        places.into_iter().for_each(|at| wasm[at + 5..at + 7].copy_from_slice(patch));
        let module = http.put("modules/counter", wasm).await.expect(200).json();
        assert_eq!((&module["http"], &module["functions"]), (&json!(true), &json!([])));
        assert_eq!(http.get("http/counter/n").await.expect(200).text(), count);
    }
}

#[tokio::test]
async fn every_form_of_keyvalue_works_on_the_objects_of_the_space() {
    let bed = Bed::single().await;
    bed.deploy("standards").await;
    let http = bed.http(0);
    let lines = |found: &str, last: &str| {
        format!("[false, true]\nOk([{found}])\nOk(42)\ntrue\nOk(Some([52, 50]))\n{last}")
    };
    assert_eq!(
        http.get("http/standards/draft").await.expect(200).text(),
        lines(r#"None, Some(("k0002", [2]))"#, "k1502")
    );
    assert_eq!(
        http.get("http/standards/draft2").await.expect(200).text(),
        lines(r#"("k0001", None), ("k0002", Some([2]))"#, "Ok(Some([97]))")
    );
    assert_eq!(http.read("one/n").await.unwrap(), "42");
    assert_eq!(http.read("two/n").await.unwrap(), "c");
}

#[tokio::test]
async fn a_handler_is_confined_and_commits_unless_it_fails() {
    let bed = Bed::start(1, &[("function_time", "2s"), ("function_memory", "48MiB")]).await;
    bed.deploy("standards").await;
    bed.deploy("bank").await;
    let http = bed.http(0).with_token(&bed.token("acme", "call").await);
    let request = http.request("PATCH", "http/standards/a//b?c=%20", "the body");
    let echo = request.header("cookie", "secret").header("x-cup", "large").await.expect(200).text();
    assert_mentions(
        &echo,
        &[
            "Patch /a//b?c=%20\n",
            "x-cup: large\n",
            "x-forwarded-prefix: /v1/spaces/acme/shop/http/standards\n",
            "the body",
        ],
    );
    assert!(!echo.contains(&http.token) && !echo.contains("secret"), "{echo}");
    assert_mentions(&http.get("http/standards").await.expect(200).text(), &["Get /\n"]);

    let page = http.get("http/standards/page").await.expect(200);
    let headers =
        ["content-type", "x-tea", "content-security-policy", "set-cookie", "x-accel-redirect"];
    assert_eq!(headers.map(|name| page.header(name)), ["text/html", "green", "sandbox", "", ""]);
    let reach = http.get("http/standards/reach").await.expect(200).text();
    assert_eq!(reach, "ErrorCode::HttpRequestDenied false 0 0 false");

    for (status, writes) in [(204, "committed"), (429, "committed"), (503, "rolled-back")] {
        let reply = http.get(&format!("http/standards/{status}")).await.expect(status);
        assert_eq!((reply.header("atoll-handler"), reply.header("retry-after")), (writes, ""));
    }
    let metrics = bed.http(0).get("/metrics").await.expect(200);
    assert_eq!(metrics.header("content-type"), "text/plain; version=0.0.4");
    assert_mentions(&metrics.text(), &["atoll_handler_responses_total{status=\"429\"} 1\n"]);
    assert!(!metrics.text().contains("atoll_http_responses_total{status=\"429\"}"));
    for (path, status, code, cause) in [
        ("crash", 422, "guest_trap", "out of tea"),
        ("sleep", 422, "guest_timeout", "function_time"),
        ("hoard", 422, "guest_memory", "function_memory"),
        ("flood", 413, "limit_exceeded", "max_transaction"),
        ("short", 422, "guest_error", "length that it declared"),
        ("100", 422, "guest_error", "no final status"),
    ] {
        let refusal = http.get(&format!("http/standards/{path}")).await;
        assert_mentions(&refusal.error(status, code), &[cause]);
        assert_eq!(refusal.header("atoll-handler"), "");
    }
    let kept = ["", "204", "429", "a//b?c=%20", "page", "reach"].map(|path| format!("mark/{path}"));
    assert_eq!(bed.http(0).keys("prefix=mark").await, kept);
    assert_mentions(&bed.log(0), &["out of tea"]);

    http.with_token("").get("http/standards/page").await.error(401, "unauthorized");
    let reader = http.with_token(&bed.token("acme", "read").await);
    reader.get("http/standards/page").await.error(403, "forbidden");
    assert_mentions(&http.get("http/bank/x").await.error(404, "not_found"), &["wasi:http"]);
}
