//! A digest of all that happens in a run, by which two runs can be told apart.

use std::hash::Hasher;

/// It takes a few numbers for each event, so it is far cheaper than the standard hasher.
#[derive(Default)]
pub(super) struct Trace(u64);

impl Hasher for Trace {
    fn write(&mut self, bytes: &[u8]) {
        self.write_u32(crc32fast::hash(bytes));
    }

    fn write_u32(&mut self, number: u32) {
        self.write_u64(number.into());
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = (self.0.rotate_left(23) ^ number).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn write_usize(&mut self, number: usize) {
        self.write_u64(number as u64);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
