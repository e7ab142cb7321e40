//! Structured bodies, in JSON and MessagePack.
//!
//! The `fields` of a batch or a txn become `steps`, and their `outcomes` become its reply.

pub mod encoding;
mod fields;
pub mod outcomes;
pub mod steps;
pub mod transcode;
