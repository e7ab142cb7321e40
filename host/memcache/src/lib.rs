//! memcached's three protocols: classic `text` commands, `meta` commands and `binary` packets.
//!
//! This crate has no sockets and no clock. A [`Decoder`] turns a connection's bytes into
//! [`Command`]s, each of which is an [`Op`] and a [`ReplyFormat`]. The caller answers
//! every one, in order, through an [`Encoder`]. A multi-get is one command for each key, so its
//! length costs no memory.
//!
//! `command`, `decoder` and `encoder` each have a file for each protocol.
//!
//! ```
//! use atoll_memcache::{Reply, Op, Decoder, Encoder};
//! use atoll_model::item::{Outcome, Status};
//!
//! let (mut decoder, mut encoder) = (Decoder::new(1 << 20), Encoder::default());
//! let (mut input, mut output) = ("get a b\r\n".into(), Vec::new());
//! while let Some(command) = decoder.decode(&mut input) {
//!     let answer = match command.op {
//!         Op::Item(_) => Reply::Item(Outcome { status: Status::Missing, item: None }),
//!         _ => Reply::Done,
//!     };
//!     encoder.encode(&command.format, Ok(&answer), || 0, &mut output);
//! }
//! assert_eq!(output, b"END\r\n");
//! ```

mod command;
mod decoder;
mod encoder;
mod words;

pub use command::{Command, Credentials, Group, Op, Reply, ReplyFormat, too_large};
pub use decoder::Decoder;
pub use encoder::Encoder;

/// The longest key, in bytes.
pub const MAX_KEY: usize = 250;
/// The longest command line, in bytes. The keys of a longer get are read this many at a time.
pub const MAX_LINE: usize = 8 << 10;
/// The release of memcached whose protocol this is. Clients choose their features by it.
pub const VERSION: &str = "1.6.45";
