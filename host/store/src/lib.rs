//! Where a node keeps things: cells in memory, and the log and checkpoints on disk.
//!
//! [`Store`] and the records of [`log`] do no I/O, so the cluster core and the simulator use them
//! directly. [`Wal`] and [`Disk`] are the files behind them, and only the server opens those.

pub mod cache;
mod disk;
pub mod log;
pub mod slab;
mod space;
mod store;
mod wal;

pub use disk::{Checkpointed, Disk, Flush};
pub use space::{SIZE_DEPTH, Scan, ScanPage};
pub use store::Store;
pub use wal::Wal;
