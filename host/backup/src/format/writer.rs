//! Makes the bytes of a backup, a piece at a time.

use super::{
    CELLS, Cells, END, FAILURE, FRAME_BYTES, FRAME_CELLS, HEADER, MAGIC, NOTE_BYTES, VERSION,
};
use atoll_model::backup::Header;
use atoll_model::{Error, Result};
use ring::digest::{Context, SHA256};

/// Each method gives the next bytes of the file.
pub struct Writer(Context);

impl Writer {
    /// Starts a file.
    pub fn start(header: &Header) -> (Self, Vec<u8>) {
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        push_frame(&mut bytes, HEADER, &serde_json::to_vec(header).expect("a header is JSON"));
        let mut hash = Context::new(&SHA256);
        hash.update(&bytes);
        (Self(hash), bytes)
    }

    /// Adds cells, in as many frames as they need. No cells make an empty frame, which shows a
    /// client that the node is still at work.
    pub fn cells(&mut self, cells: Cells) -> Result<Vec<u8>> {
        let (mut bytes, mut frame, mut count) = (Vec::new(), Vec::new(), 0);
        for (key, cell) in cells {
            let fields = [key.as_bytes(), cell.as_deref().unwrap_or_default()];
            let size: usize = fields.iter().map(|field| size_of::<u16>() + field.len()).sum();
            if count == FRAME_CELLS || frame.len() + size > FRAME_BYTES {
                push_frame(&mut bytes, CELLS, &frame);
                frame.clear();
                count = 0;
            }
            for field in fields {
                let length = u16::try_from(field.len())
                    .map_err(|_| Error::internal("a cell is too large for a backup"))?;
                frame.extend_from_slice(&length.to_le_bytes());
                frame.extend_from_slice(field);
            }
            count += 1;
        }
        push_frame(&mut bytes, CELLS, &frame);
        self.0.update(&bytes);
        Ok(bytes)
    }

    /// Ends the file.
    pub fn finish(self) -> Vec<u8> {
        let mut bytes = Vec::new();
        push_frame(&mut bytes, END, self.0.finish().as_ref());
        bytes
    }

    /// Ends a file that cannot be completed, so that its reader learns why.
    pub fn failure(cause: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        push_frame(&mut bytes, FAILURE, &cause.as_bytes()[..cause.len().min(NOTE_BYTES)]);
        bytes
    }
}

pub(super) fn push_frame(bytes: &mut Vec<u8>, kind: u8, content: &[u8]) {
    let start = bytes.len();
    bytes.push(kind);
    bytes.extend_from_slice(&(content.len() as u32).to_le_bytes());
    bytes.extend_from_slice(content);
    let checksum = crc32fast::hash(&bytes[start..]);
    bytes.extend_from_slice(&checksum.to_le_bytes());
}
