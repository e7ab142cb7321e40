//! Connections between nodes.
//!
//! A connection carries envelopes one way, from the node that dialled, and of one
//! [class](atoll_cluster::message::Class). It opens with a `handshake`, which sets up TLS and proves
//! that both ends have the cluster key, and then carries `frame`s. `links` is the sending side, with
//! a `queue` for each, and `listener` the receiving one. `join` finds the cluster in the first place.
//!
//! Delivery is at most once. Nothing here acknowledges or repeats, since the protocols above do.

mod frame;
mod handshake;
mod join;
mod links;
mod listener;
mod queue;
#[cfg(test)]
mod tests;
mod tls;

pub use handshake::{Credentials, Local};
pub use join::{introduce, join, reintroduce};
pub use links::Links;
pub use listener::listen;
pub use queue::SendBudget;

use crate::envelope::Envelope;
use crate::metrics::{Counter, Exposition};
use async_trait::async_trait;
use atoll_cluster::catalog::{Applied, Command};
use atoll_model::{NodeId, Result};
use atoll_txn::Cluster;
use std::vec::Drain;

/// Where the news from the network goes. Its methods are called on the peers' thread.
pub trait Inbox: Send + Sync {
    /// Takes the envelopes that one read has brought, in the order in which they were sent.
    fn deliver(&self, from: NodeId, envelopes: Drain<'_, Envelope>);

    /// Notes that a connection to `peer` has failed, and that envelopes may have been lost.
    fn handle_unreachable(&self, peer: NodeId);
}

/// The cluster's list of members, as far as connections need it.
#[async_trait]
pub trait Directory: Send + Sync {
    fn address_of(&self, node: NodeId) -> Option<String>;

    /// Whether this node is in touch with the coordinator.
    fn is_ready(&self) -> bool;

    /// Notes that a member has answered at one of the `join` addresses.
    fn handle_introduction(&self, node: NodeId);

    /// Makes the node with this data folder and these addresses a member.
    async fn add_node(&self, folder: String, url: String, peer: String) -> Result<Applied>;
}

#[async_trait]
impl Directory for Cluster {
    fn address_of(&self, node: NodeId) -> Option<String> {
        self.catalog().members.get(&node).map(|member| member.peer.clone())
    }

    fn is_ready(&self) -> bool {
        self.control().is_ready()
    }

    fn handle_introduction(&self, node: NodeId) {
        self.control().handle_introduction(node);
    }

    async fn add_node(&self, folder: String, url: String, peer: String) -> Result<Applied> {
        self.command(Command::AddNode { folder, url, peer }).await
    }
}

static SENT_BYTES: Counter = Counter::new();
static DROPPED: Counter = Counter::new();
static REFUSED: Counter = Counter::new();

pub fn expose(page: &mut Exposition) {
    page.counter("peer_sent_bytes_total", "Bytes sent to other nodes", SENT_BYTES.get());
    page.counter(
        "peer_dropped_total",
        "Messages dropped because a node's queue was full",
        DROPPED.get(),
    );
    page.counter(
        "peer_refused_total",
        "Connections to the peer port that were refused",
        REFUSED.get(),
    );
}
