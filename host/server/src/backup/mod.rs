//! Whole spaces, on their way out and in. `docs/operating/backups.md` is the contract.
//!
//! `export` turns a space into the bytes of a backup, for a client or for the `schedule`. A restore
//! is a `load` of such bytes into a `staging` space, which gets its real name only at the end.
//!
//! Only the schedule writes anywhere, and only where the settings say. No request names a location.

mod export;
mod load;
mod schedule;
mod staging;

pub use export::Export;
pub use load::Load;
pub use schedule::{expose, start_schedule};
pub use staging::{Restores, Staging};
