//! The client against scripted servers on loopback.

use atoll_client::{Client, ErrorKind, Operation, Upload, api};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

/// Replies, each a status and a body.
type Script = &'static [(u16, &'static str)];

/// As a status in a script: close the connection without replying.
const HANG_UP: u16 = 0;
const NO_OUTCOMES: (u16, &str) = (200, "[]");
const CACHE: (u16, &str) =
    (200, r#"{"name":"b","kind":"cache","isolation":"pooled","replication":"adaptive"}"#);
const DURABLE: (u16, &str) =
    (200, r#"{"name":"b","kind":"durable","isolation":"pooled","replication":"adaptive"}"#);
const WRITTEN: (u16, &str) = (200, r#"{"version":"7"}"#);

/// Answers each request with the next reply of a script, and from then on with the last.
struct Server {
    url: String,
    heads: Arc<Mutex<Vec<String>>>,
}

impl Server {
    async fn start(script: Script) -> Self {
        Self::with_headers(script, "").await
    }

    /// Each reply also has these lines in its head.
    async fn with_headers(script: Script, headers: &'static str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let heads = Arc::new(Mutex::new(Vec::new()));
        let seen = heads.clone();
        tokio::spawn(async move {
            for (status, body) in script.iter().chain(script.last().into_iter().cycle()) {
                let mut stream = BufReader::new(listener.accept().await.unwrap().0);
                let mut head = String::new();
                while stream.read_line(&mut head).await.unwrap() > 2 {}
                let length = header(&head, "content-length").map_or(0, |n| n.parse().unwrap());
                stream.read_exact(&mut vec![0; length]).await.unwrap();
                seen.lock().unwrap().push(head);
                if *status != HANG_UP {
                    let reply =
                        format!("HTTP/1.1 {status} X\r\n{headers}connection: close\r\n\r\n{body}");
                    stream.write_all(reply.as_bytes()).await.unwrap();
                }
            }
        });
        Self { url, heads }
    }

    fn client(&self) -> Client {
        Client::new(&self.url, "token").unwrap()
    }

    fn heads(&self) -> Vec<String> {
        self.heads.lock().unwrap().clone()
    }

    fn keys(&self) -> Vec<Option<String>> {
        self.heads().iter().map(|head| header(head, "idempotency-key")).collect()
    }
}

fn header(head: &str, name: &str) -> Option<String> {
    head.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(": ")?.to_owned()))
}

#[tokio::test]
async fn a_write_keeps_its_idempotency_key_across_retries_and_the_next_gets_another() {
    let server = Server::start(&[(HANG_UP, ""), (504, ""), (503, ""), (429, ""), WRITTEN]).await;
    let space = server.client().space("a/b").unwrap();
    assert_eq!(space.set("k", "v").await.unwrap(), "7");
    space.set("k", "v").await.unwrap();
    let keys = server.keys();
    assert_eq!(keys.len(), 6);
    assert!(keys[0].is_some() && keys[..5].iter().all(|key| *key == keys[0]));
    assert_ne!(keys[5], keys[0]);
}

#[tokio::test]
async fn requests_move_to_the_next_node_and_stay_there() {
    let (bad, good) = (Server::start(&[(503, "")]).await, Server::start(&[WRITTEN]).await);
    let client = Client::new(&format!("{}, {}/", bad.url, good.url), "token").unwrap();
    for _ in 0..3 {
        client.space("a/b").unwrap().set("k", "v").await.unwrap();
    }
    assert_eq!((bad.heads().len(), good.heads().len()), (1, 3));
}

#[tokio::test]
async fn without_retries_each_outcome_is_told_as_it_is() {
    let script = &[(503, ""), (507, ""), (422, ""), (504, ""), (500, ""), (HANG_UP, "")];
    let server = Server::start(script).await;
    let space = server.client().without_retries().space("a/b").unwrap();
    for in_doubt in [false, false, false, true, true, true] {
        assert_eq!(space.set("k", "v").await.unwrap_err().may_have_committed(), in_doubt);
    }
    assert_eq!(server.keys(), vec![None; 6]);
}

#[tokio::test]
async fn a_later_refusal_does_not_clear_the_doubt_of_an_earlier_attempt() {
    let server = Server::start(&[(504, ""), (412, "")]).await;
    let error = server.client().space("a/b").unwrap().set("k", "v").await.unwrap_err();
    assert_eq!(error.status(), Some(412));
    assert!(error.may_have_committed());
}

#[tokio::test]
async fn retries_end_at_the_deadline() {
    let server = Server::start(&[(503, "")]).await;
    let client = server.client().with_deadline(Duration::from_millis(300));
    assert!(!client.cluster().await.unwrap_err().may_have_committed());
}

#[tokio::test]
async fn a_token_is_not_made_twice() {
    let server = Server::start(&[(HANG_UP, "")]).await;
    let error = server.client().create_token("a", api::Role::Read).await.unwrap_err();
    assert_eq!(error.kind, ErrorKind::Broken);
    assert_eq!(server.heads().len(), 1);
}

#[tokio::test]
async fn a_long_stream_is_not_sent_again_without_its_start() {
    let server = Server::start(&[(HANG_UP, ""), WRITTEN]).await;
    let upload = Upload::reader(tokio::io::repeat(7).take(2 << 20)).await.unwrap();
    assert!(server.client().space("a/b").unwrap().set("k", upload).await.is_err());
    assert_eq!(server.heads().len(), 1);
}

#[tokio::test]
async fn keys_are_sent_exactly() {
    let server = Server::start(&[WRITTEN]).await;
    server.client().space("a/b").unwrap().set(b"a/../b+ ?\xff", "").await.unwrap();
    let line = "PUT /v1/spaces/a/b/objects/a%2F%2E%2E%2Fb%2B%20%3F%FF HTTP/1.1";
    assert_eq!(server.heads()[0].lines().next(), Some(line));
}

#[tokio::test]
async fn a_listing_follows_cursors_past_an_empty_page() {
    let server = Server::start(&[
        (200, r#"{"objects":[],"cursor":"x+y"}"#),
        (200, r#"{"objects":[{"key":"k","size":1,"version":"2"}],"cursor":null}"#),
    ])
    .await;
    let objects = server.client().space("a/b").unwrap().list("k").all().await.unwrap();
    assert_eq!(objects.len(), 1);
    assert!(server.heads()[1].contains("?prefix=k&cursor=x%2By "));
}

#[tokio::test]
async fn a_batch_that_a_cache_could_apply_twice_is_not_sent_again() {
    let add = || vec![Operation::set("n", "0"), Operation::add("n", 1)];
    let take = vec![Operation::get("k"), Operation::delete("k")];
    let cases: [(Script, Vec<Operation>); 4] = [
        (&[(HANG_UP, ""), CACHE, NO_OUTCOMES], add()),
        (&[(504, ""), CACHE, NO_OUTCOMES], add()),
        (&[(HANG_UP, ""), CACHE, NO_OUTCOMES], take),
        // The space's kind cannot be learnt.
        (&[(HANG_UP, ""), (403, ""), NO_OUTCOMES], add()),
    ];
    for (script, operations) in cases {
        let server = Server::start(script).await;
        let error = server.client().space("a/b").unwrap().batch(&operations).await.unwrap_err();
        assert!(error.may_have_committed() && error.to_string().contains("may have taken effect"));
        assert_eq!(server.heads().iter().filter(|head| head.starts_with("POST")).count(), 1);
    }
}

#[tokio::test]
async fn a_batch_that_applies_once_is_sent_again_with_its_key() {
    let cases: [(Script, Operation); 4] = [
        (&[(HANG_UP, ""), NO_OUTCOMES], Operation::add("n", 1)),
        (&[(503, ""), NO_OUTCOMES], Operation::add("n", 1)),
        (&[(HANG_UP, ""), NO_OUTCOMES], Operation::set("k", "v")),
        (&[(504, ""), NO_OUTCOMES], Operation::call("m", "f", 1.into())),
    ];
    for (script, operation) in cases {
        let server = Server::start(script).await;
        server.client().space("a/b").unwrap().batch(&[operation]).await.unwrap();
        let keys = server.keys();
        assert_eq!(keys.len(), script.len());
        assert!(keys[0].is_some() && keys.first() == keys.last());
    }
    let mixed = [Operation::get("n"), Operation::add("n", 1)];
    let server = Server::start(&[(HANG_UP, ""), DURABLE, NO_OUTCOMES]).await;
    server.client().space("a/b").unwrap().batch(&mixed).await.unwrap();
    let server = Server::start(&[(HANG_UP, ""), DURABLE, (403, "")]).await;
    let refused = server.client().space("a/b").unwrap().batch(&mixed).await;
    assert!(refused.unwrap_err().may_have_committed());
}

#[tokio::test]
async fn a_handlers_reply_is_neither_retried_nor_taken_for_the_hosts() {
    const FORGED: &str = r#"{"error":{"code":"overloaded","message":"nothing was done"}}"#;
    let cases: [(Script, &str, bool); 4] = [
        (&[(429, FORGED), WRITTEN], "atoll-handler: committed\r\n", true),
        (&[(503, FORGED), WRITTEN], "atoll-handler: rolled-back\r\n", false),
        (&[(504, ""), WRITTEN], "atoll-handler: rolled-back\r\n", false),
        (&[(200, "cut"), WRITTEN], "atoll-handler: committed\r\ncontent-length: 9\r\n", true),
    ];
    for (script, headers, has_committed) in cases {
        let server = Server::with_headers(script, headers).await;
        let error = server.client().space("a/b").unwrap().visit("m", "").await.unwrap_err();
        assert_eq!(error.kind, ErrorKind::Handler { status: script[0].0, has_committed });
        assert_eq!((error.status(), error.code()), (None, "handler"));
        assert_eq!((error.may_have_committed(), server.heads().len()), (has_committed, 1));
    }
    let server = Server::start(&[(429, FORGED), WRITTEN]).await;
    server.client().space("a/b").unwrap().visit("m", "").await.unwrap();
    assert_eq!(server.heads().len(), 2);
}

#[tokio::test]
async fn a_deletion_whose_reply_was_lost_is_not_reported_as_missing() {
    let server = Server::start(&[(HANG_UP, ""), (404, ""), (504, ""), (404, "")]).await;
    server.client().delete_tenant("a").await.unwrap();
    server.client().revoke_token("a", "1").await.unwrap();
    assert_eq!(server.client().delete_tenant("a").await.unwrap_err().status(), Some(404));
}
