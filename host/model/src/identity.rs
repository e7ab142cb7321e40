//! What tells a space from every other that has had its name, in any cluster.
//!
//! A [`SpaceId`](crate::SpaceId) is a counter of one cluster, and a lane's versions count its log's
//! entries from 1. So both come again: in a cluster that is rebuilt from backups, or in the next lane.
//! A [`SpaceIdentity`] is random, and so is the [`VersionOffset`] that it gives the space's versions.

use crate::Version;
use serde::{Deserialize, Serialize};
use std::fmt;

/// Versions without an offset, and those of cache spaces, are below this.
const LEAST_OFFSET: u64 = 1 << 51;
/// This leaves a lane 2^35 entries before a version passes 2^53, which a JSON number may not.
const OFFSETS: u64 = 1 << 52;

/// 128 random bits that stand for one space from its creation, or its restore, to its deletion.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpaceIdentity(u64, u64);

impl SpaceIdentity {
    /// The identity with these random bits.
    pub fn new(bits: u128) -> Self {
        Self((bits >> 64) as u64, bits as u64)
    }

    /// One of many identities that share the randomness of this one. Each `number` gives another.
    pub fn derive(self, number: u64) -> Self {
        // Multiplying by an odd number is one-to-one.
        let spread = |odd: u64| number.wrapping_mul(odd);
        Self(self.0 ^ spread(0x9E37_79B9_7F4A_7C15), self.1 ^ spread(0xD6E8_FEB8_6659_FD93))
    }

    /// The offset for a space that is created with this identity.
    pub fn version_offset(self) -> VersionOffset {
        VersionOffset(LEAST_OFFSET + self.1 % OFFSETS)
    }
}

impl fmt::Display for SpaceIdentity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}{:016x}", self.0, self.1)
    }
}

/// What is added to a lane's versions to make those that a space shows to clients and guests.
///
/// Each space thus has a range of its own. A version of another space falls outside it, so it matches
/// no object, and names no snapshot and no place in a watch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct VersionOffset(u64);

impl VersionOffset {
    /// The version that is shown for one of the lane. 0 stands for an uncommitted write, and stays.
    pub fn to_public(self, version: Version) -> Version {
        if version == Version::default() { version } else { Version(version.0 + self.0) }
    }

    /// The lane's version for one that a client has sent, unless that lies below the space's range.
    pub fn to_lane(self, version: Version) -> Option<Version> {
        version.0.checked_sub(self.0).map(Version)
    }
}

impl fmt::Display for VersionOffset {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:x}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_maps_back_in_its_own_space_only_and_fits_a_json_number() {
        let latest = Version::end_of(100_000);
        for number in 1..1_000 {
            let identity = SpaceIdentity::new(7).derive(number);
            let (own, version) = (identity.version_offset(), Version(latest.0 / number));
            let public = own.to_public(version);
            assert_eq!(own.to_lane(public), Some(version));
            assert_eq!(own.to_public(Version::default()), Version::default());
            assert!(own.to_public(Version::end_of((1 << 35) - 1)).0 < 1 << 53);
            for other in [identity.derive(1 + number % 9).version_offset(), Default::default()] {
                assert!(other.to_lane(public).is_none_or(|version| version > latest));
            }
        }
    }
}
