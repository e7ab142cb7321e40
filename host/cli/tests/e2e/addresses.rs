//! Who may join, and where nodes are found. A node is its data folder, never its address.

use crate::harness::{Bed, Writers, assert_mentions, eventually, holds, run, serve};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

#[tokio::test]
async fn nodes_are_listed_and_reached_at_their_advertised_addresses() {
    let url = "https://atoll.example:8443";
    let bed = Bed::behind_proxies(2, 2, &[("advertise_url", url)]).await;
    let state = bed.client().unwrap().cluster().await.unwrap();
    for (listed, node) in state.nodes.iter().zip(&bed.nodes) {
        assert_eq!((&listed.url[..], &listed.peer), (url, &node.settings["advertise_peer"]));
    }
    bed.http(1).write("key", "value").await;
    bed.partition(&[0]);
    let blocked = bed.client_of(1).unwrap().without_retries();
    eventually(async || holds(blocked.ready().await.is_err(), "the proxies are bypassed")).await;
}

#[tokio::test]
async fn each_node_in_turn_restarts_at_a_new_address_as_itself() {
    let mut bed = Bed::with_regions(3, 4, &[]).await;
    let written = Writers::start(vec![bed.http(0)]).stop().await;
    let mut taken = Vec::new();
    for index in 0..3 {
        let node = &mut bed.nodes[index];
        let (id, url, peer) = (node.id().to_owned(), node.url().to_owned(), node.peer().to_owned());
        node.kill();
        // A node asks for its former ports first, so something else has to have them.
        taken.push(TcpListener::bind(url.trim_start_matches("http://")).await);
        taken.push(TcpListener::bind(&peer).await);
        bed.restart(index).await.unwrap();

        let node = &bed.nodes[index];
        assert!(node.id() == id && node.url() != url && node.peer() != peer);
        let client = bed.client_of(index).unwrap();
        eventually(async || {
            let state = client.cluster().await.unwrap();
            let listed = &state.nodes[index];
            let is_moved = listed.url == node.url() && listed.peer == node.peer();
            holds(is_moved && state.settled && state.nodes.len() == 3, state)
        })
        .await;
        written.verify(&bed.space(index)).await;
    }
}

#[tokio::test]
async fn a_node_without_the_cluster_key_cannot_join() {
    let mut bed = Bed::single().await;
    let mut stranger = TcpStream::connect(bed.nodes[0].peer()).await.unwrap();
    stranger.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();

    let mut keyless = serve(&bed.folder().join("keyless"));
    let refusal = run(keyless.args(["--join", bed.nodes[0].peer()]), None).await.failure(1);
    assert_mentions(&refusal, &["ATOLL_CLUSTER_KEY"]);
    let wrong = bed.add_node(&[("cluster_key", "0123456789abcdef0123456789abcdef")]).await;
    assert_mentions(&wrong.unwrap_err().to_string(), &["a node ended", "key"]);
    assert_eq!(bed.settle().await.nodes.len(), 1);
}

#[tokio::test]
async fn a_node_of_another_cluster_is_refused_even_with_the_same_key() {
    let mut bed = Bed::single().await;
    bed.http(0).write("key", "ours").await;
    let other = bed.define_node(&[("join", "")]);
    bed.restart(other).await.unwrap();
    bed.http(other).get("/v1/tenants/acme").await.expect(404);

    bed.nodes[other].settings.clear();
    let refusal = bed.restart(other).await.unwrap_err().to_string();
    assert_mentions(&refusal, &["a node ended", "another cluster"]);
    assert_eq!(bed.settle().await.nodes.len(), 1);
    assert_eq!(bed.http(0).read("key").await.unwrap(), "ours");
}
