//! The words of a line, read and written.

use std::str::FromStr;

/// The words that have not been read yet. Only a space parts them.
#[derive(Clone)]
pub struct Words<'a>(pub &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let rest = &self.0[self.0.iter().position(|&byte| byte != b' ')?..];
        let word;
        (word, self.0) = rest.split_at(memchr::memchr(b' ', rest).unwrap_or(rest.len()));
        Some(word)
    }
}

pub fn number<T: FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

pub fn push_number(output: &mut Vec<u8>, before: &str, number: impl itoa::Integer) {
    output.extend_from_slice(before.as_bytes());
    output.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

pub fn push_line(output: &mut Vec<u8>, line: impl AsRef<[u8]>) {
    let line = line.as_ref();
    output.reserve(line.len() + 2);
    output.extend_from_slice(line);
    output.extend_from_slice(b"\r\n");
}
