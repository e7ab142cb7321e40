//! Keys and values that do not compress, and that can be checked without being kept.
//!
//! An object has a number, from which its key follows. Each write of it has a *tag*, which the
//! value starts with. The rest of the value follows from the number and the tag.

use anyhow::{Context, Result, ensure};
use rand::{RngCore, SeedableRng, rngs::SmallRng};

pub const KEY_BYTES: usize = 10;

pub type Key = [u8; KEY_BYTES];
pub type Tag = u32;

/// Consecutive numbers give keys that are far apart.
pub fn key(number: u32) -> Key {
    let mut key = Key::default();
    SmallRng::seed_from_u64(number.into()).fill_bytes(&mut key);
    key
}

/// Makes values in one buffer.
#[derive(Default)]
pub struct Values(Vec<u8>);

impl Values {
    pub fn make(&mut self, number: u32, tag: Tag, length: usize) -> &[u8] {
        self.0.resize(length, 0);
        let (start, rest) = self.0.split_at_mut(size_of::<Tag>());
        start.copy_from_slice(&tag.to_le_bytes());
        SmallRng::seed_from_u64(u64::from(tag) << 32 | u64::from(number)).fill_bytes(rest);
        &self.0
    }

    /// Gives a value's tag, and fails unless the value is what a write with that tag had.
    pub fn check(
        &mut self,
        number: u32,
        value: &[u8],
        length_of: impl FnOnce(Tag) -> usize,
    ) -> Result<Tag> {
        let is_wrong = || format!("object {number} has a value that was never written");
        let tag = Tag::from_le_bytes(*value.first_chunk().with_context(is_wrong)?);
        ensure!(value == self.make(number, tag, length_of(tag)), is_wrong());
        Ok(tag)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_is_altered_cut_or_of_another_object_fails_the_check() {
        let mut values = Values::default();
        let whole = values.make(7, 9, 20).to_vec();
        assert_eq!(values.check(7, &whole, |_| 20).unwrap(), 9);
        assert!(values.check(8, &whole, |_| 20).is_err());
        for at in 0..whole.len() {
            let mut altered = whole.clone();
            altered[at] ^= 1;
            assert!(values.check(7, &altered, |_| 20).is_err());
            assert!(values.check(7, &whole[..at], |_| 20).is_err());
        }
    }
}
