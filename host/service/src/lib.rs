//! What tenants' operations mean, on top of transactions.
//!
//! This crate owns no clock, thread or socket. It gets them through [`Env`], so the simulator runs
//! the same code as the server.

mod env;
pub mod watch;

pub use env::Env;
