//! The bytes of a cell's key. A short one is an array padded with zeros, so that it is copied and
//! compared in a few instructions, with no call.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

const INLINE_BYTES: usize = 23;

/// Which of the two it is goes by its length alone, so equal keys are equal here.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum KeyBytes {
    /// The bytes, zeros, and then the length, as big-endian words would order them.
    Short(Padded),
    Long(Box<[u8]>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(align(8))]
pub(crate) struct Padded([u8; INLINE_BYTES + 1]);

impl KeyBytes {
    /// These parts, one after the other.
    #[inline]
    pub fn join<const COUNT: usize>(parts: [&[u8]; COUNT]) -> Self {
        if parts.iter().map(|part| part.len()).sum::<usize>() > INLINE_BYTES {
            return Self::Long(parts.concat().into());
        }
        let (mut bytes, mut length) = ([0; INLINE_BYTES + 1], 0);
        for part in parts {
            bytes[length..][..part.len()].copy_from_slice(part);
            length += part.len();
        }
        bytes[INLINE_BYTES] = length as u8;
        Self::Short(Padded(bytes))
    }
}

impl Padded {
    #[inline]
    fn words(&self) -> (u64, u64, u64) {
        let word = |at: usize| u64::from_be_bytes(self.0.as_chunks().0[at]);
        (word(0), word(1), word(2))
    }
}

impl Deref for KeyBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(Padded([bytes @ .., length])) => &bytes[..usize::from(*length)],
            Self::Long(bytes) => bytes,
        }
    }
}

impl Ord for KeyBytes {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Short(one), Self::Short(other)) => one.words().cmp(&other.words()),
            _ => (**self).cmp(&**other),
        }
    }
}

impl PartialOrd for KeyBytes {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for KeyBytes {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Short(short) => short.words().hash(state),
            Self::Long(bytes) => bytes.hash(state),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2_000, ..ProptestConfig::default() })]

        #[test]
        fn keys_compare_as_their_bytes_do(
            start in prop::collection::vec(0..2u8, 0..26),
            ends in [prop::collection::vec(0..2u8, 0..4), prop::collection::vec(0..2u8, 0..4)],
        ) {
            let [one, other] = ends.each_ref().map(|end| KeyBytes::join([&start, end]));
            prop_assert_eq!(&*one, [&start[..], &ends[0]].concat());
            prop_assert_eq!(one.cmp(&other), ends[0].cmp(&ends[1]));
            prop_assert_eq!(one == other, ends[0] == ends[1]);
        }
    }
}
