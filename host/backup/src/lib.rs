//! Backups as files: their [`format`](mod@format), and the places that hold them.
//!
//! A [`Location`] is a path in a local folder or an S3 bucket. A [`Sink`] writes a file there whole
//! or not at all, and a [`Source`] reads one. In a folder, files are named by their [`Stamp`].
//! Nothing here knows of a cluster: nodes and the `atoll` command both use it.

mod cell;
mod connector;
mod folder;
pub mod format;
mod local;
mod location;
mod multipart;
mod s3;
mod search;
mod transfer;

pub use cell::check_cell;
pub use folder::Stamp;
pub use location::Location;
pub use search::{Candidate, Findings};
pub use transfer::{Sink, Source};
