//! The Rust client for Atoll's HTTP API.
//!
//! A [`Client`] knows several nodes. It fails over among them and retries within a deadline, and
//! it gives each write an idempotency key, so that a retry applies once. What could apply twice
//! is not sent again: its error [says that it may have committed](Error::may_have_committed).
//!
//! ```no_run
//! # async fn run() -> atoll_client::Result<()> {
//! let client = atoll_client::Client::new("http://127.0.0.1:7400", "TOKEN")?;
//! let shop = client.space("acme/shop")?;
//! shop.set("greeting", "hello").await?;
//! let total: u64 = shop.call("bank", "balance", &serde_json::json!({"account": "ann"})).await?;
//! # Ok(())
//! # }
//! ```

mod admin;
mod backup;
mod batch;
mod client;
mod error;
mod jobs;
mod listing;
mod logs;
mod object;
mod operation;
mod request;
mod schedules;
mod snapshots;
mod space;
mod text;
mod transport;
mod upload;
mod watches;

pub use atoll_model::backup::Restored;
pub use atoll_model::{api, job, lock, schedule, watch};
pub use backup::Backup;
pub use client::Client;
pub use error::{Error, ErrorKind, Result};
pub use listing::{Entry, Pages};
pub use logs::{GuestLine, GuestLog};
pub use object::{Condition, Download, Object, ReadOptions, WriteOptions};
pub use operation::{Operation, Outcome};
pub use snapshots::{Found, Snapshot, Steps};
pub use space::{Returned, Space};
pub use text::decode_text;
pub use upload::Upload;
pub use watches::Watch;
