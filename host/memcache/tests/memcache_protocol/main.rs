//! The protocols, from bytes to bytes, over a map.

mod binary;
mod meta;
mod properties;
mod server;
mod text;
