//! Runs tenants' WebAssembly against a transaction.
//!
//! An upload passes through `upload` (what is this file?), `rewrite`, `compiler`, `child` and `disk`, and is
//! kept as a [`Module`]. A call takes an `instance` from the `pool` and runs its `guest` under the
//! `scheduler`, while `imports` and `wasi` serve its requests from the transaction. Then `pristine`
//! undoes what the attempt did to the instance. Whatever tenants compete for (instances,
//! cores, the compiler) is handed out by a `fair` semaphore, and memory from a `budget`.
//!
//! A job's worker has an instance to itself, and opens its own transactions through `jobs`.
//!
//! A call that finds a warm instance and never waits sets no timer.
//!
//! A program that takes uploads from tenants must call [`isolate_compiler`].

mod bindings;
mod budget;
mod census;
mod child;
mod compiler;
mod disk;
mod engine;
mod fair;
mod fault;
mod guest;
mod imports;
mod instance;
mod jobs;
mod memory;
mod module;
mod packed;
mod pool;
pub mod priority;
mod pristine;
mod rewrite;
mod run;
mod runtime;
mod sandbox;
mod schedule;
mod scheduler;
mod state;
mod tenant;
mod ticker;
mod upload;
mod wasi;

use atoll_model::Limits;
use atoll_model::guest::Origin;
use atoll_model::job::LogLevel;
use std::path::PathBuf;
use std::sync::Arc;

pub use budget::{Budget, Claim, Share};
pub use child::isolate_compiler;
pub use module::{Kind, Module};
pub use runtime::Runtime;
pub use scheduler::{is_turn_awaited, take_turn_awaited, woken};

/// The settings of a [`Runtime`].
#[derive(Clone)]
pub struct Config {
    /// Where compiled modules are kept. Whoever can write there can run code as the node.
    pub cache_dir: PathBuf,
    /// The bounds on modules, calls and results.
    pub limits: Limits,
    /// How many long calls may run at once.
    pub cores: usize,
    /// How many instances may exist at once, busy or idle.
    pub max_instances: usize,
    /// The bytes of memory of all instances together. It is raised to twice `function_memory`.
    pub instance_memory: usize,
    /// Is given every line that a guest logs in a call or a job.
    pub log_sink: LogSink,
    /// What WASI tells guests, and what `now-ms` does outside a transaction.
    pub wall_clock: WallClock,
}

/// Gives the cluster's time, in milliseconds since 1970.
pub type WallClock = Arc<dyn Fn() -> u64 + Send + Sync>;

/// Takes a line that a guest has logged.
pub type LogSink = Arc<dyn Fn(&Origin, LogLevel, &str) + Send + Sync>;

/// The SHA-256 of an upload.
type Digest = [u8; 32];

// The tests of `pristine` look inside an instance, and share their set-up with those in `tests/`.
#[cfg(test)]
extern crate self as atoll_runtime;
#[cfg(test)]
#[path = "../tests/runtime/handmade.rs"]
mod handmade;
#[cfg(test)]
#[path = "../tests/runtime/node.rs"]
#[allow(dead_code)]
mod node;
#[cfg(test)]
#[path = "../tests/runtime/space.rs"]
#[allow(dead_code)]
mod space;
