//! Programs that others wrote for memcached.

use super::{KINDS, closed, installed, open};
use crate::harness::run;
use tokio::process::Command;

fn script(name: &str) -> String {
    format!("{}/tests/e2e/memcache/clients/{name}", env!("CARGO_MANIFEST_DIR"))
}

#[tokio::test]
async fn memccapable_and_pymemcache_pass() {
    for kind in KINDS {
        let bed = open(kind, &[]).await;
        let address = bed.nodes[0].memcache();
        let (host, port) = address.split_once(':').unwrap();
        for protocol in ["-a", "-b"] {
            let mut memccapable = Command::new("memccapable");
            let ran =
                run(memccapable.args(["-h", host, "-p", port, "-t", "30", protocol]), None).await;
            let report = String::from_utf8_lossy(&ran.stdout);
            assert!(ran.code == Some(0) && report.contains("All tests passed"), "{kind}: {report}");
            assert!(report.matches("[pass]").count() > 20, "{kind}: {report}");
        }

        let mut python = Command::new("python3");
        python
            .env("PYTHONPATH", installed("pymemcache"))
            .arg(script("with_pymemcache.py"))
            .arg(address);
        assert_eq!(run(&mut python, None).await.text(), "ok\n");
    }
}

#[tokio::test]
async fn memjs_logs_in_and_works() {
    let bed = closed(1, &[]).await;
    let token = bed.token("acme", "write").await;
    for kind in KINDS {
        let mut node = Command::new("node");
        node.env("NODE_PATH", installed("node/node_modules")).arg(script("with_memjs.js"));
        node.env("MEMCACHE_SERVERS", bed.nodes[0].memcache());
        node.env("MEMCACHE_USERNAME", format!("acme/{kind}")).env("MEMCACHE_PASSWORD", &token);
        assert_eq!(run(&mut node, None).await.text(), "ok\n");
        assert_eq!(
            bed.http(0).get(&format!("/v1/spaces/acme/{kind}/objects/last")).await.text(),
            "word"
        );
    }
}
