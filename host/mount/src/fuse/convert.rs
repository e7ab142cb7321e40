//! Conversions between the file system's types and the kernel's.

use atoll_fs::{Error, Inode, Kind, Time};
use fuser::{Errno, FileAttr, FileType, INodeNo};
use std::time::{Duration, SystemTime};

/// The size of read and write that programs are advised to use.
const BEST_BYTES: u32 = 128 << 10;
const KINDS: [(Kind, FileType, u32); 7] = [
    (Kind::File, FileType::RegularFile, 0o100_000),
    (Kind::Directory, FileType::Directory, 0o040_000),
    (Kind::Symlink, FileType::Symlink, 0o120_000),
    (Kind::Fifo, FileType::NamedPipe, 0o010_000),
    (Kind::Socket, FileType::Socket, 0o140_000),
    (Kind::CharDevice, FileType::CharDevice, 0o020_000),
    (Kind::BlockDevice, FileType::BlockDevice, 0o060_000),
];

pub fn file_type(kind: Kind) -> FileType {
    KINDS.iter().find(|row| row.0 == kind).expect("every kind is listed").1
}

/// What the upper bits of a mode say that it is.
pub fn kind_of(mode: u32) -> Kind {
    KINDS.iter().find(|row| row.2 == mode & 0o170_000).map_or(Kind::File, |row| row.0)
}

/// An `errno` says little, so the cause of what a program cannot have brought about is logged.
pub fn errno(error: Error) -> Errno {
    match error {
        Error::NotFound => Errno::ENOENT,
        Error::Exists => Errno::EEXIST,
        Error::NotDirectory => Errno::ENOTDIR,
        Error::IsDirectory => Errno::EISDIR,
        Error::NotEmpty => Errno::ENOTEMPTY,
        Error::NameTooLong => Errno::ENAMETOOLONG,
        Error::Loop => Errno::ELOOP,
        Error::TooLarge => Errno::EFBIG,
        Error::Stale => Errno::ESTALE,
        Error::Invalid(_) => Errno::EINVAL,
        _ => {
            tracing::warn!("{:?}", error.to_string());
            match error.code() {
                "full" => Errno::ENOSPC,
                "forbidden" | "unauthorized" => Errno::EACCES,
                _ => Errno::EIO,
            }
        }
    }
}

fn system_time(time: Time) -> SystemTime {
    let nanos = time.unsigned_abs().min(i64::MAX as u128 * 1_000_000_000);
    let since = Duration::from_nanos_u128(nanos);
    if time < 0 { SystemTime::UNIX_EPOCH - since } else { SystemTime::UNIX_EPOCH + since }
}

pub fn attributes(inode: &Inode) -> FileAttr {
    FileAttr {
        ino: INodeNo(inode.ino.0),
        size: inode.size,
        blocks: inode.stored.div_ceil(512),
        atime: system_time(inode.accessed),
        mtime: system_time(inode.modified),
        ctime: system_time(inode.changed),
        crtime: SystemTime::UNIX_EPOCH,
        kind: file_type(inode.kind),
        perm: inode.mode,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: BEST_BYTES,
        flags: 0,
    }
}
