//! The bytes of a backup. All numbers are little-endian.
//!
//! After the magic and the format's version (4 bytes) come frames: a kind (1), a length (4), that
//! many bytes, and the CRC32 of all three (4). The first is the header, as JSON. Then come frames
//! of cells, to be applied in order. The last holds the SHA-256 of every byte before it, so a frame
//! that is lost, repeated or moved is noticed too.
//!
//! A cell is the length of its key (2), the key, the length of its bytes (2), and the bytes. No
//! cell is empty, so a length of 0 is a deletion. Within a frame the keys ascend.
//!
//! The checks find accidents. They prove nothing of who made the file.

mod reader;
mod writer;

pub use reader::{Frame, Reader};
pub use writer::Writer;

use atoll_model::CellKey;

const MAGIC: &[u8; 8] = b"ATOLLBAK";
const VERSION: u32 = 2;

const HEADER: u8 = b'H';
const CELLS: u8 = b'C';
const END: u8 = b'E';
/// Takes the place of the end, with the reason why the node could not go on.
const FAILURE: u8 = b'F';

/// The most that a frame holds.
pub const FRAME_BYTES: usize = 1 << 20;
const FRAME_CELLS: usize = 4_096;
/// The most that a header or a failure holds.
const NOTE_BYTES: usize = 4 << 10;
/// The header lies within this much of the start.
pub const START_BYTES: u64 = 2 * NOTE_BYTES as u64;

/// Cells in order of their keys, each with its bytes, or `None` if it is to be deleted.
pub type Cells = Vec<(CellKey, Option<Vec<u8>>)>;

#[cfg(test)]
mod tests;
