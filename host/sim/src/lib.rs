//! A seeded simulator of whole clusters, and the checkers that judge its runs.
//!
//! It runs the production `cluster`, `txn` and `service` crates on one thread, and stands in for the
//! server: clocks, disks, the network and guests. One seed decides every choice, so a run repeats
//! exactly.
//!
//! - [`World`] is the machines and the network between them.
//! - [`Sim`] adds spaces and clients, and keeps the history of what the clients saw.
//! - [`run_seed`] puts a `Sim` through random faults, heals them, and demands progress.
//! - `check` compares the history with what the cluster holds in the end.

pub mod bench;
mod check;
mod env;
mod history;
mod items;
mod nemesis;
mod plant;
mod seed;
mod service;
mod sim;
mod watchers;
mod workload;
mod world;

pub use check::{Checker, Violation};
pub use env::SimEnv;
pub use history::{CallId, Completion};
pub use items::{ItemCall, ItemOperation, ItemResult};
pub use plant::Plant;
pub use seed::{Coverage, FAULT_SECONDS, Report, run_seed};
pub use service::JobScript;
pub use sim::Sim;
pub use workload::{Key, Operation, Seen, Step};
pub use world::{Spindle, Verdict, Weather, World};
