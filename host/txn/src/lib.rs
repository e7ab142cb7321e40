//! Transactions over objects, on top of a cluster [`Node`](atoll_cluster::Node).
//!
//! This is async code that needs no runtime: it only waits for answers from the node, and the node
//! keeps the time. So the simulator runs it as it is. From the bottom up:
//!
//! - `cells` reads cells at a snapshot, buffers its `writes`, and remembers its `reads`.
//! - `objects` and `runs` make objects of any size out of cells.
//! - `attempts` runs one transaction until it commits, and `runner` decides on which node.
//! - `session` lets a worker open and end its own transactions, at any of the `levels`.
//! - `pipeline` runs requests to cache spaces, which have no transactions.
//! - `streams` moves large objects in many transactions, and `sweeper` deletes what they leave.
//! - `spans` marks the steps of a request that is traced.
//! - `versions` gives each space's versions a range of their own.
//! - `schedules` keeps the calls that are to be made later, of functions that `releases` lists.
//! - `views` reads at a snapshot that a client carries from one request to the next.
//! - `cursor` reads a space's changes from its lane's log.
//! - `dump` reads a whole space for a backup, and writes one for a restore.

mod aside;
mod attempts;
mod cells;
mod cursor;
mod dump;
mod handle;
mod items;
mod levels;
mod objects;
mod pipeline;
mod reads;
pub mod releases;
mod replies;
mod runner;
mod runs;
mod schedules;
mod session;
mod sorted;
mod spans;
mod streams;
mod sweeper;
mod versions;
mod views;
mod writes;

pub use aside::step_aside;
pub use cursor::Cursor;
pub use dump::{Batch, Dump};
pub use handle::{Cluster, Reactor};
pub use objects::Transaction;
pub use pipeline::Pipeline;
pub use runner::{Effort, Executor, Site};
pub use session::Session;
pub use spans::{Detail, Recorder, Span, SpanIds};
pub use streams::{CHUNK_BYTES, Download, Upload};
pub use sweeper::Garbage;
