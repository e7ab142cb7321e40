//! Load on a running cluster.
//!
//! A [`Workload`] writes requests and reads replies as plain bytes, and [`Plan::run`] drives one
//! on each TCP connection. No HTTP library is on this path, so one core can saturate a server.

mod call;
mod driver;
pub mod http;
mod keys;
mod mixed;
mod options;
mod tally;

pub use call::Call;
pub use driver::{Plan, Workload, read_more};
pub use mixed::Mixed;
pub use tally::{Summary, Tally};
