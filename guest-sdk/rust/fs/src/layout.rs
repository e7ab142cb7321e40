//! The keys of the file system's objects. Numbers are in hexadecimal, and of a fixed width.

use crate::{Ino, Session};

fn key(kind: char, number: u64) -> Vec<u8> {
    format!(".fs/{kind}/{number:016x}").into_bytes()
}

pub fn inode(ino: Ino) -> Vec<u8> {
    key('i', ino.0)
}

/// When a directory's entries last changed. It is written without being read.
pub fn touched(directory: Ino) -> Vec<u8> {
    key('t', directory.0)
}

/// How many directories a directory has. It is only added to.
pub fn subdirectories(directory: Ino) -> Vec<u8> {
    key('n', directory.0)
}

pub fn entry(directory: Ino, name: &[u8]) -> Vec<u8> {
    [&key('e', directory.0), &b"/"[..], name].concat()
}

pub fn chunks(stream: u64) -> Vec<u8> {
    [&key('d', stream), &b"/"[..]].concat()
}

pub fn chunk(stream: u64, index: u64) -> Vec<u8> {
    [chunks(stream), format!("{index:08x}").into_bytes()].concat()
}

pub const ORPHANS: &[u8] = b".fs/o/";

/// An inode with no name. Its value is the session that keeps it.
pub fn orphan(ino: Ino) -> Vec<u8> {
    key('o', ino.0)
}

/// An orphan that may be adopted. This goes with the first step of its deletion.
pub fn whole(ino: Ino) -> Vec<u8> {
    key('w', ino.0)
}

pub const GARBAGE: &[u8] = b".fs/g/";

/// A stream whose chunks are to be deleted.
pub fn garbage(stream: u64) -> Vec<u8> {
    key('g', stream)
}

/// It expires unless its owner renews it.
pub fn session(session: Session) -> Vec<u8> {
    key('s', session.0)
}

/// The number at the end of an orphan's or a garbage stream's key.
pub fn number_of(key: &[u8]) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(key.last_chunk::<16>()?).ok()?, 16).ok()
}

/// The first key past those that start with `prefix`, which ends in a slash.
pub fn end_of(prefix: &[u8]) -> Vec<u8> {
    [&prefix[..prefix.len() - 1], b"0"].concat()
}
