//! Connections between nodes.
//!
//! Each carries envelopes one way, from the node that dialled. It opens with a `handshake`, which
//! sets up TLS and proves that both ends have the cluster key, and then carries `frame`s.
//! The `driver` opens and takes them for a node that runs.

pub(crate) mod frame;
mod handshake;
mod join;
pub(crate) mod tls;

pub use handshake::{Credentials, Local, Purpose, Refusal, Visitor};
pub use join::{is_final, join};

use crate::metrics::{Counter, Exposition};

pub static SENT_BYTES: Counter = Counter::new();
pub static DROPPED: Counter = Counter::new();
pub static REFUSED: Counter = Counter::new();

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
