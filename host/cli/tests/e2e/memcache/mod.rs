//! The memcached frontend.

mod access;
mod cache;
mod cases;
mod clients;
mod connections;
mod differential;
mod durable;
mod script;
pub mod socket;
mod stats;

use crate::harness::{Bed, SPACE, installed};
use serde_json::json;
use socket::{Binary, Text};

const KINDS: [&str; 2] = ["cache", "durable"];
const LISTEN: (&str, &str) = ("memcache_listen", "127.0.0.1:0");

/// A cluster whose clients must log in, with a space `acme/KIND` of each kind.
async fn closed(nodes: usize, settings: &[(&str, &str)]) -> Bed {
    let mut bed = Bed::start(nodes, &[&[LISTEN], settings].concat()).await;
    for kind in KINDS {
        create(&bed, &format!("acme/{kind}"), kind).await;
    }
    bed.settle().await;
    bed
}

/// One node that serves [`SPACE`] with no login.
async fn open(kind: &str, settings: &[(&str, &str)]) -> Bed {
    let mut bed = Bed::empty(&[&[LISTEN, ("memcache_space", SPACE)], settings].concat()).await;
    bed.add_node(&[]).await.unwrap();
    create(&bed, SPACE, kind).await;
    bed
}

async fn create(bed: &Bed, space: &str, kind: &str) {
    let options = serde_json::from_value(json!({"kind": kind})).unwrap();
    bed.create_space(space, &options).await.unwrap();
}

/// A text connection to a space through one node, as the admin.
async fn text(bed: &Bed, node: usize, space: &str) -> Text {
    let mut text = Text::connect(bed.nodes[node].memcache()).await;
    assert_eq!(text.log_in(space, bed.admin_token()).await, "STORED\r\n");
    text
}

async fn binary(bed: &Bed, node: usize, space: &str) -> Binary {
    let mut binary = Binary::connect(bed.nodes[node].memcache()).await;
    assert_eq!(binary.log_in(space, bed.admin_token()).await.status, 0);
    binary
}
