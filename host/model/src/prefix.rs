//! Power-of-two parts of a 64-bit range: the regions of a space, and the arcs of the ring.

use serde::{Deserialize, Serialize};
use std::fmt;

/// All 64-bit numbers that start with the same `depth` bits. Prefixes sort by their start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Prefix {
    start: u64,
    depth: u8,
}

impl Prefix {
    /// The whole range.
    pub const ALL: Self = Self { start: 0, depth: 0 };

    /// The part at `depth`, below 64, that contains `point`.
    pub fn around(point: u64, depth: u8) -> Self {
        Self { start: point & !(u64::MAX >> depth), depth }
    }

    /// The lowest number in it: the prefix, left-aligned.
    pub fn start(self) -> u64 {
        self.start
    }

    /// The highest number in it.
    pub fn last(self) -> u64 {
        self.start | (u64::MAX >> self.depth)
    }

    /// How many times the whole range was halved to get it.
    pub fn depth(self) -> u8 {
        self.depth
    }

    /// Its size as a part of the whole range.
    pub fn share(self) -> f64 {
        0.5f64.powi(i32::from(self.depth))
    }

    /// Whether `point` lies in it.
    pub fn contains(self, point: u64) -> bool {
        Self::around(point, self.depth) == self
    }

    /// Whether all of `other` lies in it.
    pub fn covers(self, other: Self) -> bool {
        self.depth <= other.depth && self.contains(other.start)
    }

    /// Whether they share a number, in which case one covers the other.
    pub fn overlaps(self, other: Self) -> bool {
        self.covers(other) || other.covers(self)
    }

    /// Its lower and upper half.
    pub fn halves(self) -> [Self; 2] {
        [self.start, self.last()].map(|point| Self::around(point, self.depth + 1))
    }

    /// The prefix of which it is a half.
    pub fn parent(self) -> Option<Self> {
        Some(Self::around(self.start, self.depth.checked_sub(1)?))
    }

    /// The other half of its parent.
    pub fn sibling(self) -> Option<Self> {
        self.parent()?.halves().into_iter().find(|half| *half != self)
    }
}

/// Its bits followed by a star, as in `01*`.
impl fmt::Display for Prefix {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = format!("{:064b}", self.start);
        write!(formatter, "{}*", &bits[..usize::from(self.depth)])
    }
}
