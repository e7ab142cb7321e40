//! A lane's watermark on one holder: the oldest snapshot that it serves, and the newest that its disk has.
//!
//! It is never within an entry, though a snapshot on the leader may be. A checkpoint says up to
//! which entry the disk has every change, and the log is replayed only from there.

use atoll_model::Version;
use std::collections::BTreeMap;

#[derive(Default)]
pub(super) struct Watermark {
    pub version: Version,
    /// No snapshot before this is needed any more.
    allowed: Version,
    /// The snapshots of reads that wait for a disk or another node, and how many wait at each.
    pins: BTreeMap<Version, u32>,
}

impl Watermark {
    pub fn at(version: Version) -> Self {
        Self { version, ..Self::default() }
    }

    pub fn allow(&mut self, version: Version) {
        self.allowed = self.allowed.max(version);
    }

    pub fn pin(&mut self, version: Version) {
        assert!(self.version <= version, "a read is pinned below the watermark");
        *self.pins.entry(version).or_default() += 1;
    }

    pub fn unpin(&mut self, version: Version) {
        let count = self.pins.get_mut(&version).expect("it was pinned");
        *count -= 1;
        if *count == 0 {
            self.pins.remove(&version);
        }
    }

    /// Rises as far as it may, given the holder's position, and says whether it has.
    pub fn rise(&mut self, position: u64) -> bool {
        let pinned = self.pins.first_key_value().map_or(Version::MAX, |(version, _)| *version);
        let highest = self.allowed.min(Version::end_of(position)).min(pinned);
        let highest = highest.min(Version::end_of(highest.whole_entries()));
        assert!(self.version <= Version::end_of(position), "the watermark is past what is applied");
        let has_risen = self.version < highest;
        self.version = self.version.max(highest);
        has_risen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stops_at_the_last_whole_entry_that_is_allowed_applied_and_not_pinned() {
        let (mut watermark, within) = (Watermark::default(), |index| Version::new(index, 3));
        watermark.allow(within(5));
        assert!(watermark.rise(2));
        assert_eq!(watermark.version, Version::end_of(2));
        watermark.pin(within(4));
        watermark.pin(within(4));
        assert!(watermark.rise(9));
        assert_eq!(watermark.version, Version::end_of(3));
        watermark.unpin(within(4));
        assert!(!watermark.rise(9));
        watermark.unpin(within(4));
        assert!(watermark.rise(9));
        assert_eq!(watermark.version, Version::end_of(4));
        watermark.allow(Version::end_of(5));
        assert!(watermark.rise(9));
        assert!(!watermark.rise(10));
        assert_eq!(watermark.version, Version::end_of(5));
    }

    #[test]
    fn it_does_not_rise_past_a_snapshot_within_the_first_entry() {
        let mut watermark = Watermark::default();
        watermark.allow(Version::new(0, 3));
        watermark.rise(9);
        assert!(watermark.version <= Version::new(0, 3));
    }
}
