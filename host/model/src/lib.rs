//! The types that all of Atoll shares: ids, cells, limits, errors and the shapes of the HTTP API.
//!
//! This crate does no I/O and depends on no other part of Atoll.

pub mod api;
pub mod backup;
mod caller;
mod cell;
pub mod codec;
mod counts;
mod error;
pub mod guest;
mod id;
mod identity;
pub mod item;
pub mod job;
mod key_bytes;
mod limits;
pub mod lock;
mod objects;
mod prefix;
pub mod schedule;
mod text;
mod value;
pub mod watch;
pub mod web;

pub use caller::{Principal, token_id};
pub use cell::{Cell, CellKey, CellKind, CellRange, CellRef, RunId};
pub use error::{Code, Error, Result};
pub use id::{LaneId, NodeId, SpaceId, TenantId, Version};
pub use identity::{SpaceIdentity, VersionOffset};
pub use limits::{BLOCK_BYTES, Limits, check_name};
pub use objects::{
    Format, Hint, KeyRange, Level, Metadata, Name, Objects, Page, Payload, ScanOptions,
};
pub use prefix::Prefix;
pub use text::{BASE64, decode_text};
pub use value::{Content, Head, Marks, Run};
