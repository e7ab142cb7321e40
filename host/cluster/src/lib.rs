//! The cluster's logic, with no sockets, clocks, disks or threads.
//!
//! A [`Node`] is some [`Shard`]s and a [`Control`] part. Each is stepped with messages, ticks and
//! finished disk writes ([`Input`]), and gives what to send and store ([`Output`]). The server and
//! the simulator drive the same code that way. In the order that a commit meets them:
//!
//! - `requester` finds a lane's leader, sends it this node's requests, and learns their outcome.
//! - `lane` validates commits, logs them in batches, and feeds them to the holders.
//! - `group` is Raft, for the lanes and the coordinator alike.
//! - `holder` keeps regions in memory and on disk, serves reads of them, and copies them.
//! - `lending` puts cells that a holder evicts into the spare memory of other nodes.
//! - [`replicas`] keeps copies of what guests read elsewhere, which the lane's leader keeps fresh.
//! - [`cache`] keeps the items of cache spaces, which pass through no lane.
//! - `coordinator` keeps the [`catalog`]: members, ring, tenants and spaces. It only plans. Each
//!   lane's leader moves its own voters and regions towards the plan, by entries in its own log.

pub mod cache;
pub mod catalog;
mod clock;
mod config;
mod context;
mod control;
mod coordinator;
mod disk_budget;
mod group;
mod holder;
mod journal;
mod lane;
mod lending;
mod load;
pub mod message;
mod node;
mod pins;
mod prefix_index;
mod rates;
pub mod replicas;
mod requester;
mod shard;
mod table;
mod transaction;

pub use config::{Config, DiskSpace, Fetching, Lending, Scaling, TICK_MS, Time};
pub use control::{CheckpointWrite, Control};
pub use coordinator::Order;
pub use message::{RaftKind, RaftMessage, Vitals};

pub use node::{DiskRead, Forwarded, Input, LogWrite, Node, Output, Part, Start};
pub use prefix_index::{PrefixIndex, common_prefix_len};
pub use shard::{Begin, Reading, Scanning, Shard};
pub use table::Table;
pub use transaction::{
    Commit, CommitId, Done, LEASE_MS, LeaseId, Outcome, Pending, ReadSet, ReservationId, SessionId,
    Snapshot, SpaceRef, Write,
};
