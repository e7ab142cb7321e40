//! Connections between nodes.
//!
//! Each carries parcels one way, from the node that dialled. It opens with a `handshake`, which
//! sets up TLS and proves that both ends have the cluster key, and then carries `frame`s.

mod frame;
mod handshake;
mod inbound;
mod join;
mod outbound;
pub(crate) mod tls;

pub use handshake::{Credentials, Local};
pub use inbound::listen;
pub use join::{introduce, join, reintroduce};
pub use outbound::Links;

use crate::metrics::{Counter, Exposition};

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
