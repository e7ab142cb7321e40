//! The headers of RFC 9110 that change what a request means, in both kinds of space.

use crate::harness::{Bed, HttpClient, Wire, assert_mentions, guest};

/// Runs a check on the path of an object of ten digits, given its ETag, in each kind of space.
async fn in_both_kinds(check: impl AsyncFn(&HttpClient, &str, &str)) {
    let bed = Bed::single().await;
    bed.create_cache("acme/cache").await;
    let http = bed.http(0);
    for path in ["objects/digits", "/v1/spaces/acme/cache/objects/digits"] {
        let written = http.put(path, "0123456789").await.expect(200);
        check(&http, path, written.header("etag")).await;
        let read = http.get(path).await.expect(200);
        assert_eq!((&*read.text(), read.header("etag")), ("0123456789", written.header("etag")));
    }
}

#[tokio::test]
async fn a_body_that_is_partial_or_encoded_is_not_stored_as_the_object() {
    in_both_kinds(async |http: &HttpClient, path: &str, _: &str| {
        let partial = http.put(path, "56789").header("content-range", "bytes 5-9/10");
        assert_mentions(&partial.await.error(400, "invalid"), &["Content-Range", "`write`"]);
        http.put(path, "").header("content-range", "bytes */10").await.error(400, "invalid");
        let encoded = http.put(path, "packed").header("content-encoding", "identity");
        encoded.header("content-encoding", "gzip").await.error(400, "invalid");

        let mut wire = Wire::begin(http, "PUT", path, &["transfer-encoding: gzip, chunked"]).await;
        wire.send(b"6\r\npacked\r\n0\r\n\r\n").await;
        assert_mentions(&wire.reply().await, &["HTTP/1.1 400", "Transfer-Encoding"]);
    })
    .await;
}

#[tokio::test]
async fn if_match_compares_strongly_and_if_none_match_weakly() {
    in_both_kinds(async |http: &HttpClient, path: &str, tag: &str| {
        let (weak, number) = (format!("W/{tag}"), tag.trim_matches('"'));
        for other in [weak.clone(), format!("\"0{number}\""), format!("\"a,{number},b\"")] {
            for method in ["GET", "HEAD", "PUT", "DELETE"] {
                http.request(method, path, "").header("if-match", &other).await.expect(412);
            }
        }
        http.get(path).header("if-match", "\"1\"").header("if-match", tag).await.expect(200);
        for same in [weak.clone(), format!("\"1\", {weak}"), "*".into()] {
            for (method, status) in [("GET", 304), ("HEAD", 304), ("PUT", 412), ("DELETE", 412)] {
                http.request(method, path, "").header("if-none-match", &same).await.expect(status);
            }
        }
        for malformed in ["*, \"1\"", "\"1"] {
            http.put(path, "").header("if-none-match", malformed).await.error(400, "invalid");
        }
    })
    .await;
}

#[tokio::test]
async fn a_range_applies_to_a_get_alone_and_only_while_if_range_holds() {
    in_both_kinds(async |http: &HttpClient, path: &str, tag: &str| {
        for range in ["bytes=2-4", "bytes=50-"] {
            let head = http.request("HEAD", path, "").header("range", range).await.expect(200);
            assert_eq!(["content-length", "content-range"].map(|it| head.header(it)), ["10", ""]);
        }
        let get = || http.get(path).header("range", "bytes=2-4");
        assert_eq!(get().header("if-range", tag).await.expect(206).text(), "234");
        for other in [&*format!("W/{tag}"), "\"1\"", "Fri, 01 Jan 2100 00:00:00 GMT"] {
            assert_eq!(get().header("if-range", other).await.expect(200).text(), "0123456789");
        }
        get().header("if-none-match", tag).await.expect(304);

        let empty = format!("{path}-empty");
        http.put(&empty, "").await.expect(200);
        http.get(&empty).header("range", "bytes=-5").await.expect(200);
        http.get(&empty).header("range", "bytes=0-").await.expect(416);
    })
    .await;
}

#[tokio::test]
async fn a_route_that_cannot_honour_a_condition_does_nothing() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    let upload = http.put("modules/bank", guest("bank")).header("if-match", "*");
    assert_mentions(&upload.await.error(400, "invalid"), &["if-match"]);
    http.get("modules/bank").await.expect(404);
    http.delete("").header("if-match", "\"1\"").await.error(400, "invalid");

    let space = http.get("").header("accept", "application/json, application/msgpack;q=0");
    assert_eq!(space.await.expect(200).header("content-type"), "application/json");
}
