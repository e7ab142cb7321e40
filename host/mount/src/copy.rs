//! Copies whole files in and out, each at once or not at all.

use crate::Remote;
use crate::session::SessionLease;
use atoll_fs::{Draft, Error, Ino, Result};
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::time::Duration;

const PIECE_BYTES: usize = 4 << 20;
const LEASE: Duration = Duration::from_secs(30);

fn local(error: io::Error) -> Error {
    Error::Store { code: "failed".into(), message: error.to_string() }
}

/// Makes or replaces the file at `path`, and gives its size. One that is new gets `mode`.
pub fn upload(remote: &Arc<Remote>, path: &[u8], mode: u16, mut source: impl Read) -> Result<u64> {
    let mut size = 0;
    let mut next = || {
        let (mut piece, mut draft) = (Vec::new(), Draft::default());
        source.by_ref().take(PIECE_BYTES as u64).read_to_end(&mut piece).map_err(local)?;
        if size == 0 {
            draft.truncate(0)?;
        }
        draft.write(size, &piece)?;
        size += piece.len() as u64;
        Ok::<_, Error>((draft, piece.len() < PIECE_BYTES))
    };
    let (mut draft, mut is_last) = next()?;
    if is_last {
        remote.run(|fs| fs.touch_file(path, mode).and_then(|ino| fs.apply(ino, &draft)))?;
        return Ok(size);
    }
    let lease = SessionLease::start(remote.clone(), LEASE)?;
    let shadow = remote.run(|fs| fs.place(path).and_then(|_| fs.create_orphan(lease.session)))?;
    loop {
        remote.run(|fs| fs.apply(shadow, &draft))?;
        if is_last {
            break;
        }
        (draft, is_last) = next()?;
    }
    remote.run(|fs| fs.touch_file(path, mode).and_then(|ino| fs.adopt(ino, shadow)))?;
    Ok(size)
}

/// Writes a file's bytes to `sink`, and gives its size. It fails if they change meanwhile.
pub fn download(remote: &Remote, ino: Ino, mut sink: impl Write) -> Result<u64> {
    let (mut offset, mut generation) = (0, None);
    loop {
        let (piece, inode) = remote.run(|fs| fs.read(ino, offset, PIECE_BYTES))?;
        if *generation.get_or_insert(inode.generation) != inode.generation {
            let message = "the file changed while it was being copied; try again".into();
            return Err(Error::Store { code: "conflict".into(), message });
        }
        sink.write_all(&piece).map_err(local)?;
        offset += piece.len() as u64;
        if offset >= inode.size {
            return sink.flush().map(|()| offset).map_err(local);
        }
    }
}
