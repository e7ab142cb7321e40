//! A node that is set up by the `OTEL_*` variables alone.

use super::collector::{Collector, attribute};
use crate::harness::{Process, SPACE, assert_mentions, serve};
use crate::tls::{issue, provider, trusting};
use rustix::process::Signal;
use std::sync::Arc;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::PrivatePkcs8KeyDer;
use tokio_rustls::rustls::server::WebPkiClientVerifier;

/// Runs a node for one request, whose `traceparent` has these flags, and gives its log. A node
/// sends what it has before it ends.
async fn run_with(variables: &[(&str, &str)], flags: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().join("data");
    let mut command = serve(&data);
    command.env("ATOLL_ADMIN_TOKEN", "admin-token");
    command.envs(variables.iter().map(|(name, value)| (format!("OTEL_{name}"), value)));
    let mut node = Process::start(&mut command, folder.path().join("log"));
    let http = node.http(&data).await.with_token("admin-token");
    http.put("/v1/tenants/acme", "").await.expect(201);
    http.put(&format!("/v1/spaces/{SPACE}"), "").await.expect(201);
    let parent = format!("00-{:032x}-{:016x}-{flags}", 1, 2);
    http.put("objects/a", "").header("traceparent", parent).await.expect(200);
    assert!(node.stop(Signal::TERM).await.success());
    node.log()
}

#[tokio::test]
async fn the_variables_say_whether_each_signal_is_exported() {
    for (variable, wanted) in [
        (("EXPORTER_OTLP_ENDPOINT", ""), [false, false]),
        (("SDK_DISABLED", "false"), [true, true]),
        (("SDK_DISABLED", "true"), [false, false]),
        (("METRICS_EXPORTER", "none"), [true, false]),
        (("TRACES_EXPORTER", "none"), [false, true]),
        (("TRACES_SAMPLER", "always_off"), [false, true]),
    ] {
        let collector = Collector::start().await;
        let log = run_with(&[("EXPORTER_OTLP_ENDPOINT", &collector.url), variable], "01").await;
        let received = collector.received();
        let sent = [!received.spans.is_empty(), !received.metrics.is_empty()];
        assert_eq!(sent, wanted, "{variable:?}: {log}");
        assert!(!log.contains("OTEL_"), "{log}");
    }
}

#[tokio::test]
async fn both_signals_follow_the_variables_and_what_is_not_honoured_is_logged() {
    let folder = tempfile::tempdir().unwrap();
    let (server, client) = (issue(folder.path(), "server"), issue(folder.path(), "client"));
    let key = PrivatePkcs8KeyDer::from(server.signing_key.serialize_der());
    let verifier =
        WebPkiClientVerifier::builder_with_provider(trusting(&client).into(), provider())
            .build()
            .unwrap();
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(verifier);
    let config = config.with_single_cert(vec![server.cert.der().clone()], key.into()).unwrap();
    let collector = Collector::start_with(Some(Arc::new(config).into())).await;

    let file = |name: &str| folder.path().join(name).display().to_string();
    let variables = [
        ("EXPORTER_OTLP_ENDPOINT", &*collector.url),
        ("EXPORTER_OTLP_CERTIFICATE", &file("server.pem")),
        ("EXPORTER_OTLP_CLIENT_CERTIFICATE", &file("client.pem")),
        ("EXPORTER_OTLP_CLIENT_KEY", &file("client.key")),
        ("EXPORTER_OTLP_HEADERS", "x-api-key=open%20sesame"),
        ("EXPORTER_OTLP_COMPRESSION", "gzip"),
        ("EXPORTER_OTLP_PROTOCOL", "grpc"),
        ("SERVICE_NAME", "shop"),
        ("RESOURCE_ATTRIBUTES", "service.name=other,team=tea%2C%20cake"),
        ("TRACES_SAMPLER", "always_on"),
        ("ATTRIBUTE_VALUE_LENGTH_LIMIT", "3"),
        ("PROPAGATORS", "tracecontext,b3"),
    ];
    let log = run_with(&variables, "00").await;
    assert_mentions(
        &log,
        &["OTEL_EXPORTER_OTLP_PROTOCOL is ignored", "OTEL_PROPAGATORS names \"b3\""],
    );
    assert_eq!(log.matches("OTEL_").count(), 2, "{log}");

    let received = collector.received();
    let mut tenants = received.spans.iter().map(|it| attribute(&it.1.attributes, "atoll.tenant"));
    assert!(tenants.any(|name| name == "acm") && !received.metrics.is_empty(), "{log}");
    for (headers, _) in &received.requests {
        assert_eq!(
            ["x-api-key", "content-encoding"].map(|it| &headers[it]),
            ["open sesame", "gzip"]
        );
    }
    for resource in &received.resources {
        assert_eq!(
            ["service.name", "team"].map(|it| attribute(resource, it)),
            ["shop", "tea, cake"]
        );
    }
}
