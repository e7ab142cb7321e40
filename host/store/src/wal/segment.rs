//! One file of the log: a header, then frames, and in the newest whatever the file had before.
//!
//! ```text
//! header  "ATOLLWAL"  format u32  salt u32  crc u32
//! frame   length u32  crc of length u32  crc of payload u32  payload
//! ```
//!
//! Numbers are little-endian. A frame is one write and one fdatasync, so a crash can tear only the
//! last. Checksums start from the file's random salt, so that bytes in a tenant's value cannot pose
//! as a frame, and nor can the frames of a file that is used again. A new file is grown with zeros ahead
//! of the frames, which spares most syncs a change of metadata.

use super::spares::Spares;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

const MAGIC: &[u8; 8] = b"ATOLLWAL";
const FORMAT: u32 = 1;
const HEADER_BYTES: usize = 20;
const GROWTH_BYTES: u64 = 256 << 10;
/// Linux caches a write in pieces as large as it is, and a later one makes its whole piece dirty.
const ZEROS: [u8; 4 << 10] = [0; _];
/// Zeros after a frame this large would spare few syncs anything, and double what is written.
const LARGE_FRAME_BYTES: usize = 64 << 10;
/// The room that a frame's buffer must leave at its start.
pub const FRAME_HEADER_BYTES: usize = 12;

pub struct Segment {
    file: File,
    salt: u32,
    /// Where the next frame goes.
    end: u64,
    /// The file's length.
    length: u64,
}

impl Segment {
    /// Makes an empty segment, of one of the `spares` if there is one. It appears under its name whole or
    /// not at all.
    pub fn create(path: &Path, spares: &mut Spares) -> io::Result<Self> {
        let (unfinished, mut old_header) = (path.with_file_name("next.tmp"), [0; HEADER_BYTES]);
        let file = if spares.move_to(&unfinished) {
            // Under its old name it must never be found with a new header.
            sync_folder_of(path)?;
            let file = File::options().read(true).write(true).open(&unfinished)?;
            file.read_exact_at(&mut old_header, 0).map(|()| file)?
        } else {
            File::create(&unfinished)?
        };
        // It must differ from that of the frames which the file has.
        let salt = word(&old_header, 12).unwrap_or_default() ^ fastrand::u32(1..);
        let mut header = [&MAGIC[..], &FORMAT.to_le_bytes(), &salt.to_le_bytes()].concat();
        header.extend(crc32fast::hash(&header).to_le_bytes());
        file.write_all_at(&header, 0)?;
        file.sync_all()?;
        fs::rename(&unfinished, path)?;
        sync_folder_of(path)?;
        Ok(Self { length: file.metadata()?.len(), file, salt, end: HEADER_BYTES as u64 })
    }

    /// Gives each frame's payload to `visit`. Only the last segment may end in a torn frame, which
    /// is cut off; any other damage is an error.
    pub fn open(
        path: &Path,
        is_last: bool,
        mut visit: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<Self> {
        let bytes = fs::read(path)?;
        let fault = |what: String| {
            io::Error::new(ErrorKind::InvalidData, format!("{} {what}", path.display()))
        };
        if !bytes.starts_with(MAGIC) || word(&bytes, 16) != bytes.get(..16).map(crc32fast::hash) {
            return Err(fault("has a damaged header".into()));
        }
        if word(&bytes, 8) != Some(FORMAT) {
            return Err(fault("was written by a later release of Atoll".into()));
        }
        let salt = word(&bytes, 12).unwrap_or_default();
        let (mut last_start, mut end) = (HEADER_BYTES, HEADER_BYTES);
        while let Some(payload) = frame_at(&bytes, end, salt) {
            visit(payload)?;
            (last_start, end) = (end, end + FRAME_HEADER_BYTES + payload.len());
        }
        let last_used = bytes.iter().rposition(|&byte| byte != 0).unwrap_or_default();
        let frames_follow = || (end + 1..last_used).any(|at| frame_at(&bytes, at, salt).is_some());
        if last_used >= end && (!is_last || frames_follow()) {
            return Err(fault(format!("is damaged at byte {end}")));
        }
        let file = File::options().write(true).open(path)?;
        let mut segment = Self { file, salt, end: end as u64, length: bytes.len() as u64 };
        if is_last {
            // The last frame and the file's name may be only in memory, and are about to be acted
            // on. Linux takes pages for clean once their sync has failed, so a sync is not enough.
            segment.file.write_all_at(&bytes[last_start..end], last_start as u64)?;
            segment.cut_tail()?;
            sync_folder_of(path)?;
        }
        Ok(segment)
    }

    /// The bytes of its header and frames.
    pub fn used(&self) -> u64 {
        self.end
    }

    /// Writes and syncs one frame, whose payload follows `FRAME_HEADER_BYTES` of room.
    pub fn append(&mut self, frame: &mut [u8]) -> io::Result<()> {
        let payload = &frame[FRAME_HEADER_BYTES..];
        let length = u32::try_from(payload.len()).map_err(io::Error::other)?.to_le_bytes();
        let sums = [&length[..], payload].map(|bytes| checksum(self.salt, bytes).to_le_bytes());
        frame[..FRAME_HEADER_BYTES].copy_from_slice([length, sums[0], sums[1]].as_flattened());
        let end = self.end + frame.len() as u64;
        self.file.write_all_at(frame, self.end)?;
        let mut length = self.length.max(end);
        while end > self.length
            && frame.len() < LARGE_FRAME_BYTES
            && !length.is_multiple_of(GROWTH_BYTES)
        {
            let zeros = &ZEROS[length as usize % ZEROS.len()..];
            self.file.write_all_at(zeros, length)?;
            length += zeros.len() as u64;
        }
        self.file.sync_data()?;
        self.length = length;
        self.end = end;
        Ok(())
    }

    /// Removes whatever follows the last whole frame.
    pub fn cut_tail(&mut self) -> io::Result<()> {
        self.file.set_len(self.end)?;
        self.length = self.end;
        self.file.sync_all()
    }
}

/// Makes the name of a file, or its absence, outlast a crash.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn checksum(salt: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(salt);
    hasher.update(bytes);
    hasher.finalize()
}

fn frame_at(bytes: &[u8], at: usize, salt: u32) -> Option<&[u8]> {
    let length = word(bytes, at).filter(|&length| length > 0)?;
    let payload = bytes.get(at + FRAME_HEADER_BYTES..)?.get(..length as usize)?;
    let whole = word(bytes, at + 4)? == checksum(salt, &length.to_le_bytes())
        && word(bytes, at + 8)? == checksum(salt, payload);
    whole.then_some(payload)
}
