//! The console, as its node serves it and as headless Chromium shows it.

use crate::harness::{Bed, HttpClient, assert_mentions, guest_path, installed};
use serde_json::{Value, json};
use tokio::process::Command;

async fn check_files(stranger: &HttpClient) {
    let page = stranger.get("/?from=bookmark").await.expect(200);
    assert_eq!(page.header("content-type"), "text/html; charset=utf-8");
    assert_eq!(page.header("x-content-type-options"), "nosniff");
    let policy = page.header("content-security-policy");
    assert_mentions(
        policy,
        &["default-src 'none'", "script-src 'self';", "frame-ancestors 'none'"],
    );
    for path in ["/console/", "/console/../Cargo.toml", "/console/tsconfig.json"] {
        stranger.get(path).await.expect(404);
    }
    stranger.put("/", "").await.expect(405);
    stranger.get("/v1/me").await.expect(401);
}

async fn check_identities(admin: &HttpClient) {
    let me = async |http: &HttpClient| -> Value { http.get("/v1/me").await.expect(200).json() };
    assert_eq!(me(admin).await, json!({"role": "admin", "tenant": null, "token": null}));
    for role in ["owner", "write", "read", "call"] {
        let made = admin.post("/v1/tenants/acme/tokens", json!({"role": role})).await.json();
        let http = admin.with_token(made["token"].as_str().unwrap());
        assert_eq!(me(&http).await, json!({"role": role, "tenant": "acme", "token": made["id"]}));
    }
}

#[tokio::test]
async fn the_console_shows_a_cluster_and_keeps_users_text_as_text() {
    // Regions move so slowly that the page is sure to see them on their way.
    let bed = Bed::with_regions(3, 4, &[("move_rate", "1KiB")]).await;
    let admin = bed.http(0);
    check_files(&admin.with_token("")).await;
    check_identities(&admin).await;

    let mut node = Command::new("node");
    node.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/console/visit.js"));
    node.env("NODE_PATH", installed("node/node_modules")).env("PROBE", guest_path("probe"));
    node.env("ATOLL_URL", &admin.url).env("ATOLL_TOKEN", &admin.token);
    // Each of the script's waits has a limit of its own.
    let ran = node.kill_on_drop(true).output().await.unwrap();
    let [steps, complaint] = [&ran.stdout, &ran.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(ran.status.success() && steps.ends_with("all passed\n"), "{steps}{complaint}");
}
