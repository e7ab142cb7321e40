//! What a guest can put in the node's log.

use crate::node::Node;
use serde_json::json;

#[tokio::test]
async fn lines_are_escaped_cut_short_and_rationed() {
    let probe = Node::new().deploy(1, "probe").await;
    let file = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt().with_writer(file.reopen().unwrap()).finish();
    let _guard = tracing::subscriber::set_default(subscriber);

    let message = format!("first\n\x1b[2Jforged{}", "x".repeat(2000));
    let started = std::time::Instant::now();
    for _ in 0..1000 {
        probe.call("log", json!({"message": message})).await.unwrap();
    }
    let windows = 2 + started.elapsed().as_secs() as usize;

    let log = std::fs::read_to_string(file.path()).unwrap();
    assert!(log.contains(r#""first\n\u{1b}[2Jforged"#) && log.contains("t1/s1"), "{log}");
    assert!(log.lines().all(|line| line.len() < 1200));
    assert!((100..=101 * windows).contains(&log.lines().count()));
}
