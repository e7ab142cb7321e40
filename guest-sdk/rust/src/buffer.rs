//! Keys and values on their way to the host, most of which are a few bytes long.
//!
//! A copy whose length the compiler does not know is a call out of the sandbox, which costs more
//! than all else that is done to a short key. So short ones are made of copies of fixed lengths.

use std::io;

const INLINE_BYTES: usize = 32;

/// Short keys and values stay off the heap.
pub(crate) type Buffer = smallvec::SmallVec<[u8; INLINE_BYTES]>;

/// Fills a [`Buffer`].
#[derive(Default)]
pub(crate) struct Writer {
    inline: [u8; INLINE_BYTES],
    length: usize,
    /// All of the bytes, once they have outgrown `inline`.
    long: Vec<u8>,
}

impl Writer {
    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        let (start, end) = (self.length, self.length + bytes.len());
        match self.inline.get_mut(start..end) {
            Some(room) => copy(room, bytes),
            None => self.push_long(bytes),
        }
        self.length = end;
    }

    fn push_long(&mut self, bytes: &[u8]) {
        self.long.extend_from_slice(self.inline.get(..self.length).unwrap_or_default());
        self.long.extend_from_slice(bytes);
    }

    #[inline]
    pub fn finish(self) -> Buffer {
        match self.length {
            length @ ..=INLINE_BYTES => Buffer::from_buf_and_len(self.inline, length),
            _ => Buffer::from_vec(self.long),
        }
    }

    /// Appends what it has to `bytes`.
    #[inline]
    pub fn append_to(&self, bytes: &mut Vec<u8>) {
        if self.length > INLINE_BYTES {
            return bytes.extend_from_slice(&self.long);
        }
        let end = bytes.len() + self.length;
        bytes.extend_from_slice(&self.inline);
        bytes.truncate(end);
    }
}

impl io::Write for Writer {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.push(bytes);
        Ok(bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write(bytes).map(drop)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Copies up to [`INLINE_BYTES`], as a first and a last part that may overlap.
#[inline]
fn copy(to: &mut [u8], from: &[u8]) {
    fn ends<const BYTES: usize>(to: &mut [u8], from: &[u8]) -> Option<()> {
        *to.first_chunk_mut::<BYTES>()? = *from.first_chunk()?;
        *to.last_chunk_mut::<BYTES>()? = *from.last_chunk()?;
        Some(())
    }
    (ends::<16>(to, from).or_else(|| ends::<8>(to, from)))
        .or_else(|| ends::<4>(to, from))
        .or_else(|| ends::<2>(to, from))
        .or_else(|| ends::<1>(to, from));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_of_any_lengths_come_out_joined() {
        let bytes: Vec<u8> = (1..=120).collect();
        for (first, second) in (0..40).flat_map(|first| (0..40).map(move |it| (first, it))) {
            for third in [0, 1, 40] {
                let (whole, mut writer) = (&bytes[..first + second + third], Writer::default());
                let parts = [&whole[..first], &whole[first..][..second], &whole[first + second..]];
                parts.into_iter().for_each(|part| writer.push(part));
                let mut appended = vec![0];
                writer.append_to(&mut appended);
                assert_eq!((&appended[1..], &writer.finish()[..]), (whole, whole));
            }
        }
    }
}
