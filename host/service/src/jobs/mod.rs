//! Jobs: guests that run long, as workers on many nodes.
//!
//! This is a reconciliation loop over desired state. All that matters of a job is in its space, as
//! `cells`, so any node can serve clients' `requests`. Each job has a `supervisor` on the leader of
//! the space's lane. Twice a second that reads the workers' assignments, and sends each node an order
//! that says which workers it should be running. The node's `agent` starts and stops workers to match,
//! and reports back. Each `incarnation` of a worker first claims its assignment, which fences
//! whoever had it before, and then reaches the space through its `worker` context.
//!
//! Invariants:
//! - Only the latest incarnation of a worker can commit, and none can once its job has ended. So
//!   orders and reports may be lost, late or repeated, at no cost but time.
//! - A job that has committed gets a supervisor, even if nobody hears of it: see `supervisors`.
//!
//! No worker's memory is saved. One that is started again finds in the space how far it had come.

mod agent;
mod cells;
mod ids;
mod incarnation;
mod messages;
mod outputs;
mod requests;
mod stats;
mod supervisor;
mod supervisors;
mod worker;

pub use messages::{Order, Report};
pub use requests::{Jobs, Submission};

pub(crate) use agent::Agent;
pub(crate) use cells::is_watchdog;
pub(crate) use supervisors::Supervisors;

use std::time::Duration;

/// The time between a supervisor's orders.
const ROUND: Duration = Duration::from_millis(500);
