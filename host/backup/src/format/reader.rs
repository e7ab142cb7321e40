//! Takes a backup apart as its bytes arrive. They may be anything.

use super::{
    CELLS, Cells, END, FAILURE, FRAME_BYTES, FRAME_CELLS, HEADER, MAGIC, NOTE_BYTES, VERSION,
};
use atoll_model::backup::Header;
use atoll_model::{CellKey, Error, Result};
use bytes::BytesMut;
use ring::digest::{Context, SHA256};

/// A frame's kind and length.
const LEAD_BYTES: usize = 5;
const CHECKSUM_BYTES: usize = 4;

/// A part of a backup. None may be relied on until [`Reader::finish`] has succeeded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    /// It comes first, and once.
    Header(Header),
    /// Changes to what came before.
    Cells(Cells),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Awaited {
    Magic,
    Header,
    Cells,
    Nothing,
}

/// If it is polled dry after each push, it holds no more than one frame and one push.
pub struct Reader {
    buffer: BytesMut,
    awaited: Awaited,
    /// The hash and the count of the bytes before the buffer.
    hash: Context,
    offset: u64,
}

impl Default for Reader {
    fn default() -> Self {
        let hash = Context::new(&SHA256);
        Self { buffer: BytesMut::new(), awaited: Awaited::Magic, hash, offset: 0 }
    }
}

impl Reader {
    /// Takes more bytes.
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// The next frame, if all of it is here.
    pub fn poll(&mut self) -> Result<Option<Frame>> {
        if self.awaited == Awaited::Magic && !self.read_magic()? {
            return Ok(None);
        }
        if self.awaited == Awaited::Nothing && !self.buffer.is_empty() {
            return Err(self.damaged("there are bytes after its end"));
        }
        let Some((kind, content)) = self.whole_frame()? else { return Ok(None) };
        let size = LEAD_BYTES + content.len() + CHECKSUM_BYTES;
        let frame = match (kind, self.awaited) {
            (HEADER, Awaited::Header) => {
                let header = serde_json::from_slice(content)
                    .map_err(|error| self.damaged(&format!("its header is malformed: {error}")))?;
                Some(Frame::Header(header))
            }
            (CELLS, Awaited::Cells) => {
                let cells = cells_of(content);
                Some(Frame::Cells(cells.ok_or_else(|| self.damaged("its cells are malformed"))?))
            }
            (END, Awaited::Cells) if content == self.hash.clone().finish().as_ref() => None,
            (END, Awaited::Cells) => return Err(self.damaged("its closing digest does not match")),
            (FAILURE, _) => {
                let cause = String::from_utf8_lossy(content);
                return Err(Error::invalid(format!("the node broke the backup off: {cause}")));
            }
            _ => return Err(self.damaged("a frame is out of place")),
        };
        self.advance(size);
        self.awaited = if frame.is_some() { Awaited::Cells } else { Awaited::Nothing };
        if frame.is_some() { Ok(frame) } else { self.poll() }
    }

    /// Refuses unless all that was polled is one whole backup.
    pub fn finish(&self) -> Result<()> {
        if self.awaited == Awaited::Nothing && self.buffer.is_empty() {
            return Ok(());
        }
        let size = self.offset + self.buffer.len() as u64;
        Err(Error::invalid(format!("the backup is cut off after {size} bytes; use a whole copy")))
    }

    /// Says whether it has all come.
    fn read_magic(&mut self) -> Result<bool> {
        if !MAGIC.starts_with(&self.buffer[..self.buffer.len().min(MAGIC.len())]) {
            return Err(Error::invalid("this is not a backup; make one with `atoll backup`"));
        }
        let Some(&version) = self.buffer.get(MAGIC.len()..).and_then(|it| it.first_chunk()) else {
            return Ok(false);
        };
        let version = u32::from_le_bytes(version);
        if version != VERSION {
            return Err(Error::invalid(format!(
                "the backup has format {version}, and this release reads only format {VERSION}"
            )));
        }
        self.advance(MAGIC.len() + size_of_val(&version));
        self.awaited = Awaited::Header;
        Ok(true)
    }

    /// The kind and content of the frame at the start of the buffer.
    fn whole_frame(&self) -> Result<Option<(u8, &[u8])>> {
        let Some(&[kind, length @ ..]) = self.buffer.first_chunk::<LEAD_BYTES>() else {
            return Ok(None);
        };
        let length = u32::from_le_bytes(length) as usize;
        let most = if kind == CELLS { FRAME_BYTES } else { NOTE_BYTES };
        if length > most {
            return Err(self.damaged("a frame is too long"));
        }
        let Some((frame, rest)) = self.buffer.split_at_checked(LEAD_BYTES + length) else {
            return Ok(None);
        };
        let Some(&checksum) = rest.first_chunk::<CHECKSUM_BYTES>() else { return Ok(None) };
        if u32::from_le_bytes(checksum) != crc32fast::hash(frame) {
            return Err(self.damaged("a frame's checksum does not match"));
        }
        Ok(Some((kind, &frame[LEAD_BYTES..])))
    }

    fn advance(&mut self, bytes: usize) {
        self.hash.update(&self.buffer.split_to(bytes));
        self.offset += bytes as u64;
    }

    fn damaged(&self, cause: &str) -> Error {
        let offset = self.offset;
        Error::invalid(format!("the backup is damaged at byte {offset}: {cause}; use another copy"))
    }
}

fn cells_of(mut content: &[u8]) -> Option<Cells> {
    let mut cells = Cells::new();
    while !content.is_empty() {
        let (key, bytes) = (CellKey::from_bytes(field(&mut content)?), field(&mut content)?);
        if cells.len() == FRAME_CELLS || cells.last().is_some_and(|(last, _)| *last >= key) {
            return None;
        }
        cells.push((key, (!bytes.is_empty()).then(|| bytes.to_vec())));
    }
    Some(cells)
}

fn field<'a>(content: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = content.split_first_chunk()?;
    let field;
    (field, *content) = rest.split_at_checked(u16::from_le_bytes(*length).into())?;
    Some(field)
}
