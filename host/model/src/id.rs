//! Ids and versions. No id is ever given out twice.

use serde::{Deserialize, Serialize};
use std::fmt;

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
        )]
        #[serde(transparent)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }
    };
}

number! {
    /// A member of the cluster. It stands for a data folder, whatever the address.
    NodeId(u32)
}
number! {
    /// A Raft group that orders the commits of some spaces. Lane 0 is the coordinator's group.
    LaneId(u32)
}
number! {
    /// A tenant. One that is deleted and made again under the same name has a new id.
    TenantId(u64)
}
number! {
    /// A space. One that is deleted and made again under the same name has a new id.
    SpaceId(u64)
}
number! {
    /// A place in a lane's order of commits: the log index of a batch in the upper 48 bits, and
    /// the commit's place in that batch in the lower 16.
    Version(u64)
}

impl LaneId {
    /// The coordinator's Raft group, which is stored and addressed as if it were a lane.
    pub const COORDINATOR: Self = Self(0);
}

impl Version {
    /// Later than every commit.
    pub const MAX: Self = Self(u64::MAX);

    /// The version of a commit in the batch at log index `index`.
    pub fn new(index: u64, place: u16) -> Self {
        Self(index << 16 | u64::from(place))
    }

    /// The snapshot that sees the log up to and including `index`.
    pub fn end_of(index: u64) -> Self {
        Self::new(index, u16::MAX)
    }

    /// The last entry of the log of which this snapshot sees all.
    pub fn whole_entries(self) -> u64 {
        let index = self.index();
        if self == Self::end_of(index) { index } else { index.saturating_sub(1) }
    }

    /// The log index that a holder must have applied to read at this version.
    pub fn index(self) -> u64 {
        self.0 >> 16
    }
}
