//! Transactions over objects: optimistic concurrency control over MVCC snapshots.
//!
//! An attempt takes no locks. It reads at one version of its lane, buffers its writes, and remembers
//! the keys and ranges that it has read. It then sends both to the lane's leader, which commits it
//! unless any of those has been written since that version. This is backward validation, and makes
//! the order of the log a serial order:
//!
//! ```text
//! A: snapshot 7, reads x, writes y ------------------> aborts, as x has version 8; runs again
//! B: snapshot 7, writes x ---------> commits as 8
//! ```
//!
//! Invariants:
//! - A snapshot has every commit that was acknowledged before it was asked for, so transactions are
//!   strictly serializable. Only a session's weaker `levels` give that up.
//! - An attempt that aborts has had no effect, and no reply rests on what it read.
//! - An object that a reply has shown as expired never comes back.
//!
//! A transaction stays within one space, so there is no two-phase commit.
//!
//! This is async code that needs no runtime: it only waits for answers from the node, and the node
//! keeps the time. So the simulator runs it as it is. From the bottom up:
//!
//! - `cells` reads cells at a snapshot, buffers its `writes`, and remembers its `reads`.
//! - `objects` and `runs` make objects of any size out of cells.
//! - `attempts` runs one transaction, `retry` runs it again, and `runner` decides on which node.
//! - `derived` spares the transactions of a batch from looking up the same module again.
//! - `session` lets a worker open and end its own transactions, at any of the `levels`.
//! - `local` lets its strict ones commit locally, on keys that are leased to it.
//! - `pipeline` runs requests to cache spaces, which have no transactions.
//! - `streams` moves large objects in many transactions, and `sweeper` deletes what they leave.
//! - `spans` marks the steps of a request that is traced.
//! - `versions` gives each space's versions a range of their own.
//! - `schedules` keeps the calls that are to be made later, of functions that `releases` lists.
//! - `views` reads at a snapshot that a client carries from one request to the next.
//! - `cursor` reads a space's changes from its lane's log.
//! - `dump` reads a whole space for a backup, and writes one for a restore.

mod attempts;
mod cells;
mod cursor;
mod derived;
mod dump;
mod handle;
mod items;
mod levels;
mod local;
mod objects;
mod pipeline;
mod reads;
pub mod releases;
mod replies;
mod retry;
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
mod yielding;

pub use cursor::Cursor;
pub use dump::{Batch, Dump};
pub use handle::{Cluster, Reactor};
pub use local::Publisher;
pub use objects::Transaction;
pub use pipeline::Pipeline;
pub use runner::{Effort, Executor, Site};
pub use session::{Fence, Session};
pub use spans::{Detail, Recorder, Span, SpanIds};
pub use streams::{CHUNK_BYTES, Download, Upload};
pub use sweeper::Garbage;
pub use yielding::yield_once;

/// Makes a block into the body of a transaction. An async closure would do, could it be known to
/// be `Send`.
#[macro_export]
macro_rules! body {
    (|$transaction:ident| $body:expr) => {
        |transaction: $crate::Transaction| async {
            let mut owned = transaction;
            let $transaction = &mut owned;
            let result: atoll_model::Result<_> = async { $body }.await;
            (owned, result)
        }
    };
}
