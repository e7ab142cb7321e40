//! Where a node keeps things: cells in memory, and the log and checkpoints on disk.
//!
//! [`Store`], the records of [`log`] and the rows of [`tier`] do no I/O, so the cluster core and the
//! simulator use them directly. [`Wal`] and [`Disk`] are the files behind them, and only the server
//! opens those.

pub mod cache;
mod disk;
pub mod log;
mod queue;
mod scan;
mod sizes;
pub mod slab;
mod space;
mod store;
pub mod tier;
mod wal;

pub use disk::format3::OldCheckpoint;
pub use disk::{Disk, DiskOptions, DiskStats};
pub use scan::{Overlay, Scan, ScanPage};
pub use sizes::SIZE_DEPTH;
pub use store::{Evicted, Rank, Store};
pub use wal::{LogEnd, Wal, sync_folder_of};
