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
use crate::telemetry::Note;
use crate::work::Memo;
use atoll_cluster::SpaceRef;
use atoll_cluster::message::Message;
use serde::{Deserialize, Serialize};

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

/// What one node sends another. Any may be lost.
#[derive(Serialize, Deserialize)]
pub enum Parcel {
    /// For the cluster core.
    Message(Message),
    /// A hint to compile a module before its first call.
    Deployed { space: SpaceRef, module: String },
    /// Between a job's supervisor and the nodes of its workers.
    Job(Memo),
    /// A question about tenants' counts or lines, or its answer.
    Survey(Note),
}
