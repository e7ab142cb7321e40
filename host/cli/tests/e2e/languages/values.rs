//! What a write of a typed value refuses, and what an update keeps.

use crate::harness::{HttpClient, assert_mentions};
use serde_json::{Value, json};

const CART: &str = "objects/cart/ada";

/// The probes' type names only `lines`, and their `item` and `count`.
fn cart(lines: [(&str, u32); 2]) -> Value {
    let lines = lines.map(|(item, count)| json!({"item": item, "count": count, "for": [item]}));
    json!({"lines": lines, "serial": u64::MAX})
}

pub async fn an_update_loses_nothing(http: &HttpClient) {
    let stored = cart([("tea", 1), ("cup", 1)]).to_string();
    http.put(&format!("{CART}?ttl=3600"), stored).await.expect(200);
    let before = http.get(CART).await;
    http.call("app/one_more", json!({})).await;
    let after = http.get(CART).await;
    assert_eq!(after.json(), cart([("tea", 2), ("cup", 1)]));
    let expiries = [&before, &after].map(|it| it.header("atoll-expires-at-ms").parse::<u64>());
    assert!(expiries[0].is_ok() && expiries[0] == expiries[1], "{expiries:?}");
}

/// For the languages whose types are checked at run time.
pub async fn misfits_are_refused(http: &HttpClient) {
    http.write("cart/ada", cart([("tea", 1), ("cup", 1)]).to_string()).await;
    http.call("app/rearrange", json!({"edits": false})).await;
    let reply = http.post("call/app/rearrange", json!({"edits": true})).await;
    assert_mentions(&reply.error(422, "invalid_value"), &["cart/ada", "both moved and changed"]);
    assert_eq!(http.get(CART).await.json(), cart([("cup", 1), ("tea", 1)]));

    for (what, code, field) in [
        ("type", "invalid_value", "`lines[0].count`"),
        ("nan", "invalid_value", "`lines[0].count`"),
        ("opaque", "invalid_value", "`lines[0].count`"),
        ("result", "guest_trap", "`lines[0]`"),
        ("schedule", "guest_trap", "`lines[0]`"),
    ] {
        let reply = http.post("call/app/misfit", json!({"what": what})).await;
        assert_mentions(&reply.error(422, code), &[field]);
    }
    assert_eq!(http.read("cart/misfit").await, None);
}
