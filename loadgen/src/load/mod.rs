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
mod pace;
mod tally;
pub mod txn;

pub use call::Call;
pub use driver::{Plan, Workload, connect, read_more, round_trip};
pub use mixed::Mixed;
pub use tally::{Latency, Summary, Tally};
