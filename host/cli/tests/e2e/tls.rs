//! Who must use TLS, on both client ports, and how a certificate is renewed.

use crate::harness::{
    Bed, MIB, PATIENCE, Process, SPACE, assert_mentions, eventually, holds, noise, serve,
};
use crate::memcache::socket::{Binary, Text, set};
use rcgen::{CertifiedKey, KeyPair};
use rustix::process::{Pid, Signal, kill_process};
use std::fs;
use std::path::Path;
use std::sync::Arc;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

const LISTEN: (&str, &str) = ("memcache_listen", "127.0.0.1:0");
/// It leaves out the loopback address, which so stands for a public one.
const ELSEWHERE: (&str, &str) = ("plaintext_from", "10.0.0.0/8");

/// Makes a certificate for the loopback address, and saves it as `NAME.pem` and `NAME.key`.
pub fn issue(folder: &Path, name: &str) -> CertifiedKey<KeyPair> {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    fs::write(folder.join(format!("{name}.pem")), made.cert.pem()).unwrap();
    fs::write(folder.join(format!("{name}.key")), made.signing_key.serialize_pem()).unwrap();
    made
}

pub fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "it is the provider that the node uses")]
    Arc::new(ring::default_provider())
}

pub fn trusting(made: &CertifiedKey<KeyPair>) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    roots
}

async fn connect(
    address: &str,
    made: &CertifiedKey<KeyPair>,
) -> std::io::Result<TlsStream<TcpStream>> {
    let config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(trusting(made))
        .with_no_client_auth();
    let stream = TcpStream::connect(address.trim_start_matches("https://")).await?;
    let handshake =
        TlsConnector::from(Arc::new(config)).connect("127.0.0.1".try_into().unwrap(), stream);
    timeout(PATIENCE, handshake).await.unwrap()
}

async fn exchange(stream: &mut TlsStream<TcpStream>, request: &[u8], wanted: &[u8]) {
    stream.write_all(request).await.unwrap();
    stream.flush().await.unwrap();
    let mut reply = vec![0; wanted.len()];
    timeout(PATIENCE, stream.read_exact(&mut reply)).await.unwrap().unwrap();
    assert!(reply == wanted, "{:.200}", String::from_utf8_lossy(&reply));
}

/// One node with a certificate, and [`SPACE`].
async fn secured(settings: &[(&str, &str)]) -> (Bed, CertifiedKey<KeyPair>) {
    let mut bed = Bed::empty(&[&[LISTEN], settings].concat()).await;
    let made = issue(bed.folder(), "node");
    let (cert, key) = (bed.folder().join("node.pem"), bed.folder().join("node.key"));
    bed.set("tls_cert", cert.display()).set("tls_key", key.display());
    bed.ca_cert = Some(cert);
    bed.add_node(&[]).await.unwrap();
    bed.furnish(1).await;
    (bed, made)
}

async fn hang_up(bed: &Bed, logged: &str) {
    let pid = Pid::from_raw(bed.nodes[0].pid().unwrap() as i32).unwrap();
    kill_process(pid, Signal::HUP).unwrap();
    eventually(async || holds(bed.log(0).contains(logged), bed.log(0))).await;
}

#[tokio::test]
async fn with_no_certificate_a_client_from_elsewhere_is_told_why_it_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().join("data");
    let mut command = serve(&data);
    command.args(["--memcache-listen", LISTEN.1, "--plaintext-from", ELSEWHERE.1]);
    command.env("ATOLL_ADMIN_TOKEN", "admin-token");
    let mut node = Process::start(&mut command, folder.path().join("log"));
    let http = node.http(&data).await.with_token("admin-token");
    let cause = ["127.0.0.1 is not served without TLS", "`tls_cert`", "`plaintext_from`"];
    for http in [http.clone(), http.over_http2()] {
        http.get("/healthz").await.expect(200);
        assert_mentions(&http.put("/v1/tenants/acme", "").await.error(403, "forbidden"), &cause);
        assert_mentions(&http.get("/").await.error(403, "forbidden"), &cause);
    }

    let addresses = fs::read(data.join("addresses.json")).unwrap();
    let addresses: serde_json::Value = serde_json::from_slice(&addresses).unwrap();
    let address = addresses["memcache"].as_str().unwrap();
    let mut text = Text::connect(address).await;
    text.send("set a 0 0 1 noreply\r\n1\r\nget a\r\nget a\r\n").await;
    let said = text.rest().await;
    assert!(said.starts_with("CLIENT_ERROR ") && said.lines().count() == 1, "{said}");
    assert_mentions(&said, &cause);
    let said = Binary::connect(address).await.try_log_in(SPACE, "admin-token").await;
    assert_ne!(said.status, 0);
    assert_mentions(&String::from_utf8_lossy(&said.value), &cause);
}

#[tokio::test]
async fn the_memcached_port_serves_tls_to_a_client_that_may_not_do_without() {
    let (bed, made) = secured(&[ELSEWHERE]).await;
    let address = bed.nodes[0].memcache();
    let login = set("login", format!("{SPACE} {}", bed.admin_token()).as_bytes());
    let mut plain = Text::connect(address).await;
    plain.send(&login).await;
    assert_mentions(&plain.rest().await, &["CLIENT_ERROR", "connect with TLS"]);

    let (mut client, value) = (connect(address, &made).await.unwrap(), noise(1, MIB));
    exchange(&mut client, &login, b"STORED\r\n").await;
    exchange(&mut client, &set("large", &value), b"STORED\r\n").await;
    let reply = [format!("VA {MIB}\r\n").as_bytes(), &value, b"\r\n"].concat();
    exchange(&mut client, &b"mg large v\r\n".repeat(8), &reply.repeat(8)).await;
    assert!(bed.space(0).get("large").await.unwrap().unwrap().value == value);
}

#[tokio::test]
async fn sighup_renews_the_certificate_of_both_ports_unless_the_new_one_is_bad() {
    let (bed, old) = secured(&[("memcache_space", SPACE)]).await;
    let ports = [bed.nodes[0].url(), bed.nodes[0].memcache()];
    let mut open = connect(ports[1], &old).await.unwrap();
    assert_eq!(Text::connect(ports[1]).await.set("a", "1").await, "STORED\r\n");

    // A renewal that has replaced only one of the two files so far.
    let new = issue(bed.folder(), "new");
    let install = |kind: &str| {
        let [from, to] = ["new", "node"].map(|name| bed.folder().join(format!("{name}.{kind}")));
        fs::rename(from, to).unwrap();
    };
    install("pem");
    hang_up(&bed, "the old certificate stays in use").await;
    assert_mentions(&bed.log(0), &["node.key does not go with"]);
    for port in ports {
        assert!(connect(port, &old).await.is_ok() && connect(port, &new).await.is_err());
    }

    install("key");
    hang_up(&bed, "read `tls_cert` and `tls_key` again").await;
    for port in ports {
        assert!(connect(port, &new).await.is_ok() && connect(port, &old).await.is_err());
    }
    exchange(&mut open, b"mg a v\r\n", b"VA 1\r\n1\r\n").await;
}

#[tokio::test]
async fn sighup_does_not_end_a_node_that_has_no_certificate() {
    let bed = Bed::start(1, &[LISTEN]).await;
    hang_up(&bed, "SIGHUP changes nothing").await;
    bed.http(0).write("a", "1").await;
    assert!(connect(bed.nodes[0].memcache(), &issue(bed.folder(), "other")).await.is_err());
}
