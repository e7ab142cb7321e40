//! Who may do what with jobs, and what is refused before any worker starts.

use super::start;
use crate::harness::{Bed, assert_mentions};
use serde_json::json;

#[tokio::test]
async fn each_role_may_do_just_what_it_should() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let body = json!({"module": "probe", "function": "watch", "args": {"key": "never"}});
    for (tenant, role, statuses) in [
        ("acme", "owner", [201, 200, 200, 200, 200]),
        ("acme", "write", [201, 200, 200, 200, 200]),
        ("acme", "read", [403, 200, 200, 200, 403]),
        ("acme", "call", [201, 200, 403, 403, 200]),
        ("rival", "owner", [404; 5]),
    ] {
        let id = start(&bed.space(0), "probe/watch", 1, body["args"].clone()).await;
        let http = bed.http(0).with_token(&bed.token(tenant, role).await);
        let replies = [
            http.post("jobs", body.clone()).await,
            http.get(&format!("jobs/{id}")).await,
            http.get("jobs").await,
            http.get(&format!("jobs/{id}/logs")).await,
            http.request("POST", &format!("jobs/{id}/cancel"), "").await,
        ];
        assert_eq!(replies.map(|reply| reply.status), statuses, "{tenant} {role}");
    }
}

#[tokio::test]
async fn a_bad_request_is_refused_with_its_cause_and_starts_nothing() {
    let bed = Bed::start(1, &[("max_workers", "4"), ("job_time", "10m")]).await;
    bed.deploy("probe").await;
    let (space, http) = (bed.space(0), bed.http(0));
    let id = start(&space, "probe/watch", 3, json!({"key": "never"})).await;
    for (field, value, status, word) in [
        ("workers", json!(2), 413, "max_workers"),
        ("workers", json!(u32::MAX), 413, "max_workers"),
        ("workers", json!(0), 400, "at least one"),
        ("workers", json!(-1), 400, "-1"),
        ("timeout", json!(601), 413, "job_time"),
        ("timeout", json!(-1), 400, "timeout"),
        ("keep", json!(1e300), 400, "keep"),
        ("keep", json!(1e15), 413, "keep"),
        ("args", json!("x".repeat(1 << 20)), 413, "request"),
        ("module", json!("absent"), 404, "no module"),
        ("module", json!("probe/jobs"), 400, "cannot name"),
        ("function", json!("absent"), 404, "lockstep"),
        ("function", json!("get"), 400, "a function, not a job"),
        ("worker", json!(1), 400, "unknown field"),
    ] {
        let mut body = json!({"module": "probe", "function": "watch", "workers": 1});
        body[field] = value;
        assert_mentions(&http.post("jobs", body).await.expect(status).text(), &[word]);
    }
    let called = http.post("call/probe/watch", json!({})).await;
    assert_mentions(&called.error(400, "invalid"), &["a job, not a function"]);
    for query in ["wait=soon", "wait=-1", "wait=NaN", "wiat=1"] {
        http.get(&format!("jobs/{id}?{query}")).await.error(400, "invalid");
    }
    http.get("jobs/0123?wait=inf").await.error(404, "not_found");
    assert_eq!(space.jobs().await.unwrap().len(), 1);

    space.cancel_job(&id).await.unwrap();
    start(&space, "probe/watch", 4, json!({"key": "never"})).await;
}
