//! Write Atoll guests in Rust.
//!
//! A guest is a `cdylib` crate built for `wasm32-unknown-unknown`. Each [`macro@function`] in it runs as
//! one transaction: it commits if it returns `Ok`, and leaves no trace otherwise. A [`macro@job`] runs
//! long, as workers on many nodes, and opens transactions of its own.
//!
//! ```
//! use atoll_sdk::{Map, Result, Tx, ensure, testing::{Space, json}};
//!
//! const ACCOUNTS: Map<str, u64> = Map::new("account/");
//!
//! #[derive(serde::Deserialize)]
//! struct Transfer { from: String, to: String, amount: u64 }
//!
//! #[atoll_sdk::function]
//! fn transfer(tx: &Tx, args: Transfer) -> Result<()> {
//!     let from = ACCOUNTS.require(tx, &args.from)?;
//!     ensure!(from >= args.amount, "insufficient funds");
//!     ACCOUNTS.set(tx, &args.from, &(from - args.amount))?;
//!     ACCOUNTS.update(tx, &args.to, |balance| balance + args.amount)
//! }
//!
//! # fn main() -> Result<()> {
//! let space = Space::new();
//! space.run(|tx| ACCOUNTS.set(tx, "ada", &10))?;
//! // Nobody is called Bob, so Ada keeps her money.
//! assert!(space.call("transfer", json!({"from": "ada", "to": "bob", "amount": 3})).is_err());
//! assert_eq!(space.run(|tx| ACCOUNTS.require(tx, "ada"))?, 10);
//! # Ok(())
//! # }
//! ```

mod backend;
mod buffer;
mod collections;
mod error;
mod export;
mod finite;
pub mod fs;
mod job;
mod locks;
pub mod mapreduce;
mod packed;
mod payload;
mod queue;
mod scan;
mod schedule;
mod startup;
#[cfg(not(target_family = "wasm"))]
pub mod testing;
mod text;
mod tx;
// Compiled everywhere, so that a native `cargo clippy` checks it too.
#[cfg_attr(not(target_family = "wasm"), allow(dead_code))]
mod wasm;

/// Exports a function of the guest under its own name.
///
/// It takes [`&Tx`](Tx) and at most one [`Argument`], and returns a [`Result`] of a [`Reply`]. One
/// without an argument ignores the request's body.
///
/// After a conflict the host calls it again. Each attempt starts from the memory that
/// [`macro@startup`] left, so nothing that it puts in a global outlasts it.
pub use atoll_sdk_macros::function;
/// Exports a job of the guest under its own name. Each of the job's workers runs it.
///
/// It takes [`&Job`](Job) and at most one [`Argument`]. The job is done when all workers have
/// returned, and its result is worker 0's. If any gives an error, the job fails.
///
/// A worker whose node dies runs it again from the top, so it must find in the space how far it
/// had come.
pub use atoll_sdk_macros::job;
/// Runs a function once in each instance, before any function or job.
///
/// It takes [`&Startup`](Startup) and returns `Result<()>`. What it puts in statics is there in
/// every attempt, whereas a `LazyLock` that a function is the first to use is made anew in each.
/// An error or a panic refuses the module. Hooks run in the order of their files' names and lines.
///
/// ```
/// use atoll_sdk::{Result, Startup};
/// use std::sync::LazyLock;
///
/// static SQUARES: LazyLock<Vec<u64>> = LazyLock::new(|| (0..1000).map(|n| n * n).collect());
///
/// #[atoll_sdk::startup]
/// fn prepare(_: &Startup) -> Result<()> {
///     LazyLock::force(&SQUARES);
///     Ok(())
/// }
/// ```
pub use atoll_sdk_macros::startup;
pub use collections::{Counters, Id, Key, Map, Single};
pub use error::{Error, Result};
pub use job::{Consistency, Hint, Job};
pub use locks::{LockMode, Locks};
pub use payload::{Argument, Bytes, Format, Payload, Reply};
pub use queue::WorkQueue;
pub use scan::{Entries, KeyRange, Page, ScanOptions};
pub use schedule::{Caller, Later};
pub use startup::Startup;
pub use text::Text;
pub use tx::{Level, Metadata, Name, Tx};

#[doc(hidden)]
pub mod __private {
    pub use crate::export::{Export, Run};
    pub use crate::startup::Hook;
    pub use inventory::submit;
}
