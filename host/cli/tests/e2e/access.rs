//! Tokens, roles, and the wall between tenants.

use crate::harness::{Bed, HttpClient, Reply, Wire, assert_mentions, files_in, guest};
use bytes::Bytes;
use serde_json::json;
use std::os::unix::fs::MetadataExt;

/// A route, with a body that it accepts and the roles that may use it.
struct Route(&'static str, &'static str, Bytes, &'static [&'static str]);

/// Every route of the tenant `acme`, in an order in which each succeeds.
fn tenant_routes() -> Vec<Route> {
    let route = |method, path, body: &'static str, roles| Route(method, path, body.into(), roles);
    let (owner, writers) = (&["owner"][..], &["owner", "write"][..]);
    let (readers, callers) = (&["owner", "write", "read"][..], &["owner", "write", "call"][..]);
    vec![
        route("GET", "/v1/tenants/acme", "", owner),
        route("POST", "/v1/tenants/acme/tokens", r#"{"role": "read"}"#, owner),
        route("GET", "/v1/tenants/acme/tokens", "", owner),
        route("GET", "/v1/spaces/acme", "", readers),
        route("PUT", "/v1/spaces/acme/spare", "", owner),
        route("DELETE", "/v1/spaces/acme/spare", "", owner),
        route("GET", "", "", readers),
        route("PUT", "objects/other", "value", writers),
        route("DELETE", "objects/other", "", writers),
        route("GET", "objects/secret", "", readers),
        route("HEAD", "objects/secret", "", readers),
        route("GET", "objects", "", readers),
        Route("PUT", "modules/spare", guest("bank"), owner),
        route("DELETE", "modules/spare", "", owner),
        route("GET", "modules", "", readers),
        route("GET", "modules/bank", "", readers),
        route("POST", "call/bank/audit", "{}", callers),
        route("POST", "txn", r#"[{"op": "get", "key": "secret"}]"#, readers),
        route("POST", "txn", r#"[{"op": "check", "key": "secret", "exists": true}]"#, readers),
        route("POST", "txn", r#"[{"op": "set", "key": "k", "value": "1"}]"#, writers),
        route("POST", "txn", r#"[{"op": "add", "key": "k", "delta": 1}]"#, writers),
        route("POST", "txn", r#"[{"op": "delete", "key": "k"}]"#, writers),
        route("POST", "txn", r#"[{"op": "call", "module": "bank", "function": "audit"}]"#, callers),
    ]
}

const ADMIN_ROUTES: [(&str, &str); 4] = [
    ("GET", "/v1/cluster"),
    ("POST", "/v1/cluster/reset-time"),
    ("DELETE", "/v1/cluster/nodes/1"),
    ("GET", "/metrics"),
];

async fn furnished() -> Bed {
    let bed = Bed::single().await;
    bed.deploy("bank").await;
    bed.http(0).write("secret", "plans").await;
    bed
}

async fn try_route(http: &HttpClient, Route(method, path, body, _): &Route) -> Reply {
    http.request(method, path, body.clone()).await
}

#[tokio::test]
async fn only_the_health_routes_are_open_without_a_valid_token() {
    let bed = furnished().await;
    let almost = &bed.admin_token()[1..];
    for token in ["", "wrong", almost, bed.cluster_key()] {
        let http = bed.http(0).with_token(token);
        http.get("/healthz").await.expect(200);
        http.get("/readyz").await.expect(200);
        for route in tenant_routes() {
            try_route(&http, &route).await.expect(401);
        }
        for (method, path) in ADMIN_ROUTES.into_iter().chain([("GET", "/v1/tenants")]) {
            http.request(method, path, "").await.error(401, "unauthorized");
        }
    }
}

#[tokio::test]
async fn each_role_may_do_just_what_the_manual_says() {
    let bed = furnished().await;
    for role in ["owner", "write", "read", "call"] {
        let http = bed.http(0).with_token(&bed.token("acme", role).await);
        for route in tenant_routes() {
            let reply = try_route(&http, &route).await;
            let expected = if route.3.contains(&role) { 200..300 } else { 403..404 };
            assert!(expected.contains(&reply.status), "as {role}, {reply:?}");
        }
        for (method, path) in ADMIN_ROUTES {
            http.request(method, path, "").await.error(403, "forbidden");
        }
        http.put("/v1/tenants/acme", r#"{"max_spaces": 9}"#).await.error(403, "forbidden");
        http.delete("/v1/tenants/acme").await.error(403, "forbidden");
    }
}

#[tokio::test]
async fn a_batch_gives_a_role_no_more_than_single_requests_do() {
    let bed = furnished().await;
    let set = json!({"op": "set", "key": "secret", "value": "changed"});
    let get = json!({"op": "get", "key": "secret"});
    let open = json!({"account": "ada", "balance": 1});
    let call = json!({"op": "call", "module": "bank", "function": "open", "args": open});
    for (role, operation) in [("read", &set), ("read", &call), ("call", &set), ("call", &get)] {
        let http = bed.http(0).with_token(&bed.token("acme", role).await);
        let reply = http.post("batch", json!([operation])).await;
        assert!(reply.status == 403 || reply.json()[0]["status"] == 403, "as {role}, {reply:?}");
    }
    assert_eq!(bed.http(0).keys("").await, ["secret"]);
    assert_eq!(bed.http(0).read("secret").await.unwrap(), "plans");
}

#[tokio::test]
async fn another_tenants_things_look_the_same_whether_or_not_they_exist() {
    let mut bed = Bed::empty(&[]).await;
    bed.grow_to(1).await.unwrap();
    let stranger = bed.http(0).with_token(&bed.token("rival", "owner").await);
    let look = async |token_id: &str| {
        let mut replies = Vec::new();
        for route in tenant_routes() {
            replies.push(try_route(&stranger, &route).await.expect(404).text());
        }
        let revoked = stranger.delete(&format!("/v1/tenants/acme/tokens/{token_id}")).await;
        replies.push(revoked.expect(404).text());
        replies.push(stranger.post("batch", json!([])).await.expect(404).text());
        replies.push(stranger.delete("").await.expect(404).text());
        replies.push(stranger.put("/v1/tenants/acme", "").await.text());
        replies.push(stranger.delete("/v1/tenants/acme").await.text());
        replies.push(stranger.get("/v1/tenants").await.text());
        replies.push(stranger.get("/v1/spaces/rival").await.expect(200).text());
        replies
    };
    let before = look("1").await;

    bed.furnish(1).await;
    bed.deploy("bank").await;
    bed.http(0).write("secret", "plans").await;
    let token = bed.http(0).post("/v1/tenants/acme/tokens", json!({"role": "read"})).await.json();
    let id = token["id"].as_str().unwrap();
    assert_eq!(look(id).await, before);

    stranger.delete(&format!("/v1/tenants/rival/tokens/{id}")).await.error(404, "not_found");
    let reader = bed.http(0).with_token(token["token"].as_str().unwrap());
    assert_eq!(reader.read("secret").await.unwrap(), "plans");
}

#[tokio::test]
async fn spaces_of_one_name_share_no_objects_ids_instances_or_replies() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let ours = bed.http(0);
    let theirs = ours.with_token(&bed.token("rival", "owner").await);
    theirs.put("/v1/spaces/rival/shop", "").await.expect(201);
    theirs.put("/v1/spaces/rival/shop/modules/probe", guest("probe")).await.expect(200);
    let their_call = |function, argument| {
        theirs.post(&format!("/v1/spaces/rival/shop/call/probe/{function}"), argument)
    };

    ours.write("secret", "plans").await;
    let argument = json!({"value": "more plans"});
    let id = ours.post("call/probe/allocate", argument.clone()).header("idempotency-key", "k");
    let id = id.await.expect(200).json();
    ours.call("probe/counter", json!({})).await;

    assert_eq!(their_call("get", json!({"key": "secret"})).await.json(), json!(null));
    assert_eq!(their_call("get", json!({"id": id})).await.json(), json!(null));
    assert_eq!(their_call("scan", json!({})).await.json()["entries"], json!([]));
    assert_eq!(their_call("counter", json!({})).await.json(), 1);
    let their_id = their_call("allocate", argument).header("idempotency-key", "k").await;
    assert_ne!(their_id.expect(200).json(), id);
    theirs.get("/v1/spaces/rival/shop/../../acme/shop/objects/secret").await.expect(404);
    let escaped = theirs.get("/v1/spaces/rival/..%2Facme%2Fshop/objects/secret").await;
    assert!(matches!(escaped.status, 400 | 404), "{escaped:?}");
}

#[tokio::test]
async fn a_token_works_on_every_node_at_once_and_on_none_once_revoked() {
    let bed = Bed::start(3, &[]).await;
    let tokens = "/v1/tenants/acme/tokens";
    for index in 0..3 {
        let made = bed.http(index).post(tokens, json!({"role": "write"})).await.expect(201).json();
        let (id, token) = (made["id"].as_str().unwrap(), made["token"].as_str().unwrap());
        let endpoints: Vec<_> = (0..3).map(|index| bed.http(index).with_token(token)).collect();
        for http in &endpoints {
            http.write("key", "value").await;
        }
        let listed = bed.http(index).get(tokens).await.expect(200).json();
        assert_eq!(listed, json!({"tokens": [{"id": id, "role": "write"}]}));

        bed.http((index + 1) % 3).delete(&format!("{tokens}/{id}")).await.expect(204);
        for http in &endpoints {
            http.get("objects/key").await.error(401, "unauthorized");
        }
    }
}

#[tokio::test]
async fn a_deleted_tenants_token_does_not_open_its_namesake() {
    let bed = Bed::single().await;
    let old = bed.http(0).with_token(&bed.token("beta", "owner").await);
    old.get("/v1/spaces/beta").await.expect(200);
    bed.http(0).delete("/v1/tenants/beta").await.expect(204);
    bed.http(0).put("/v1/tenants/beta", "").await.expect(201);
    old.get("/v1/spaces/beta").await.error(401, "unauthorized");
}

#[tokio::test]
async fn tokens_outlast_a_restart_but_are_in_no_file_or_log() {
    let mut bed = Bed::start(1, &[("log_level", "trace")]).await;
    let token = bed.token("acme", "owner").await;
    bed.http(0).with_token(&token).write("key", "a value to find").await;
    bed.stop().await;
    bed.restart(0).await.unwrap();
    bed.http(0).with_token(&token).get("objects/key").await.expect(200);

    // A node keeps the cluster's key so that it can resume, in one file that only it may read.
    let key_file = bed.nodes[0].data().join("cluster-key");
    assert_eq!(key_file.metadata().unwrap().mode() & 0o777, 0o600);
    let files = files_in(bed.nodes[0].data()).into_iter().filter(|file| *file != key_file);
    let files = files.chain([bed.nodes[0].log()]);
    let stored: Vec<u8> = files.flat_map(|file| std::fs::read(file).unwrap_or_default()).collect();
    let is_stored = |bytes: &[u8]| stored.windows(bytes.len()).any(|window| window == bytes);
    assert!(is_stored(b"a value to find"), "the search finds nothing at all");
    for secret in [&token, bed.admin_token(), bed.cluster_key()] {
        let end = &secret[secret.len() - 24..];
        assert!(!is_stored(end.as_bytes()));
        assert!(!hex::decode(end).is_ok_and(|raw| is_stored(&raw)));
    }
}

#[tokio::test]
async fn a_token_that_is_revoked_while_its_body_arrives_does_nothing() {
    let bed = furnished().await;
    let (admin, tokens) = (bed.http(0), "/v1/tenants/acme/tokens");
    let batch = Route("POST", "batch", r#"[{"op": "delete", "key": "secret"}]"#.into(), &[]);
    let routes = tenant_routes().into_iter().chain([batch]).filter(|route| !route.2.is_empty());
    for Route(method, path, body, _) in routes {
        let made = admin.post(tokens, json!({"role": "owner"})).await.expect(201).json();
        let http = admin.with_token(made["token"].as_str().unwrap());
        let length = format!("content-length: {}", body.len());
        let mut request =
            Wire::begin(&http, method, path, &[&length, "expect: 100-continue"]).await;
        assert_mentions(&request.head().await, &["HTTP/1.1 100"]);
        request.send(&body[..body.len() - 1]).await;
        admin.delete(&format!("{tokens}/{}", made["id"].as_str().unwrap())).await.expect(204);
        request.send(&body[body.len() - 1..]).await;
        assert_mentions(&request.reply().await, &["HTTP/1.1 401"]);
    }
    assert_eq!(admin.keys("").await, ["secret"]);
    assert_eq!(admin.get(tokens).await.json(), json!({"tokens": []}));
}
