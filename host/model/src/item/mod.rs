//! Items: objects as memcached sees them, and what can be asked of one.
//!
//! [`Action::decide`] gives each action its meaning, for cache spaces and durable ones alike.

mod decide;

pub use decide::{Effect, Moment};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// What is kept of an item besides its key and value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Meta {
    /// Changes whenever the value does. It is memcached's CAS value, and HTTP's ETag.
    pub version: u64,
    /// The client's own 32 bits.
    pub flags: u32,
    /// When it expires, in milliseconds since 1970.
    pub expires_at_ms: Option<u64>,
    /// Whether it has been invalidated, and is served only until someone replaces it.
    pub is_stale: bool,
    /// Whether a client has been told to replace it.
    pub is_claimed: bool,
}

impl Meta {
    /// The seconds that it has to live, rounded up, unless it never expires.
    pub fn life_s(&self, now_ms: u64) -> Option<u64> {
        // A lane's time may be a millisecond or two ahead of its leader's, by rounding. That must
        // not make a life look a second longer than it was set to be.
        const ROUNDING_MS: u64 = 5;
        let life_ms = self.expires_at_ms?.saturating_sub(now_ms);
        Some(life_ms.saturating_sub(ROUNDING_MS).div_ceil(1_000).max(life_ms.min(1)))
    }
}

/// An item as one action meets it or leaves it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    /// Its description.
    pub meta: Meta,
    /// The length of its value.
    pub size: u64,
    /// Its value; empty unless [`Action::needs_value`].
    pub value: Bytes,
    /// Whether it had been read before, on the node that answers.
    pub was_read: bool,
    /// The seconds since it was last read or written, on the node that answers.
    pub idle_s: u32,
}

/// When something is to expire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    /// Not at all.
    #[default]
    Never,
    /// This many milliseconds after the action takes effect.
    After(u64),
    /// At this time, in milliseconds since 1970. It may have passed.
    At(u64),
}

impl Expiry {
    /// The time that it means, for an action that takes effect at `now_ms`.
    pub fn time_ms(self, now_ms: u64) -> Option<u64> {
        match self {
            Self::Never => None,
            Self::After(span_ms) => Some(now_ms.saturating_add(span_ms)),
            Self::At(time_ms) => Some(time_ms),
        }
    }
}

/// An action on one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    /// Any bytes.
    pub key: Bytes,
    /// What to do.
    pub action: Action,
}

/// What can be done to an item.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Reads it, and may change its expiry.
    Get(Get),
    /// Writes its value.
    Store(Store),
    /// Removes or invalidates it.
    Delete(Delete),
    /// Counts as memcached does, without a sign.
    Count(Count),
    /// Adds to a signed counter, which starts at 0.
    Add(Add),
}

/// The options of [`Action::Add`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Add {
    /// How much.
    pub delta: i64,
    /// With this, a cache space applies it only once.
    pub once: Option<Box<Once>>,
}

/// How a cache knows that an add is a repeat.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Once {
    /// The key of the item that records the add, in the counter's region.
    pub key: Bytes,
    /// That item's value, which tells a repeat from another request with the same key.
    pub fingerprint: Bytes,
    /// That item's time to live.
    pub ttl_ms: u64,
}

/// The options of [`Action::Get`]. The default reads the description alone.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Get {
    /// Whether to give the value.
    pub with_value: bool,
    /// Whether to leave the item's place in the order of eviction as it is.
    pub is_peek: bool,
    /// A new expiry.
    pub touch: Option<Expiry>,
    /// Whether the caller takes on replacing a stale item, if nobody has.
    pub claims_stale: bool,
    /// The same for an item with less than this many seconds to live.
    pub claims_below_s: Option<u32>,
    /// The same for a missing item, in whose place an empty one with this expiry is put.
    pub vivify: Option<Expiry>,
    /// Whether `claims_below_s` goes by the expiry from before `touch`.
    pub claims_before_touch: bool,
    /// Whether the outcome shows the expiry from before `touch` or `vivify`.
    pub gives_prior_expiry: bool,
    /// The version of an item that `vivify` makes, if the caller chooses it.
    pub new_version: Option<u64>,
}

/// How a stored value relates to the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    /// It takes its place, if there is one.
    #[default]
    Set,
    /// There must be none.
    Add,
    /// There must be one.
    Replace,
    /// It goes after it.
    Append,
    /// It goes before it.
    Prepend,
}

/// The options of [`Action::Store`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Store {
    pub value: Bytes,
    /// How they relate to the value before.
    pub mode: Mode,
    /// See [`Meta::flags`].
    pub flags: u32,
    /// When the item expires.
    pub expiry: Expiry,
    /// The version that the item must have. [`Mode::Add`] ignores it.
    pub if_version: Option<u64>,
    /// Whether an `if_version` below the item's still replaces its value, which is then stale.
    pub allows_stale: bool,
    /// Whether to append or prepend to a missing item as to an empty one.
    pub vivifies: bool,
    /// The item's new version, if the caller chooses it.
    pub new_version: Option<u64>,
}

/// The options of [`Action::Delete`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delete {
    /// The version that the item must have.
    pub if_version: Option<u64>,
    /// Whether to keep the item, as stale and unclaimed.
    pub invalidates: bool,
    /// Keeps the item, with no value and with these flags.
    pub empties: Option<u32>,
    /// A new expiry for an item that is kept.
    pub touch: Option<Expiry>,
    /// The new version of an item that is kept, if the caller chooses it.
    pub new_version: Option<u64>,
}

/// The options of [`Action::Count`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count {
    /// By how much.
    pub delta: u64,
    /// Down, stopping at 0. Up wraps around.
    pub is_down: bool,
    /// The version that the item must have.
    pub if_version: Option<u64>,
    /// The count and expiry with which a missing item is made. `delta` is not applied to it.
    pub vivify: Option<(u64, Expiry)>,
    /// A new expiry for an item that is there.
    pub touch: Option<Expiry>,
    /// Whether the outcome shows the expiry from before `touch` or `vivify`.
    pub gives_prior_expiry: bool,
    /// The item's new version, if the caller chooses it.
    pub new_version: Option<u64>,
}

/// How an action ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Status {
    /// It did what was asked.
    Done,
    /// As `Done`, and the caller is the one that is to replace the item.
    Claimed,
    /// There is no such item.
    Missing,
    /// The item's being there, or not, rules out the [`Mode`].
    NotStored,
    /// The item has another version.
    Changed,
    /// The value is no counter, or the count overflows.
    NotCounter,
    /// The value would be over `max_item`.
    TooLarge,
    /// As `Done`, for a count that made its item.
    Created,
}

/// What came of an action.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    /// How it ended.
    pub status: Status,
    /// The item afterwards. Only a get and a count give its value.
    pub item: Option<Item>,
}

crate::counts! {
    /// How much a space, or a part of one, holds.
    #[derive(Serialize, Deserialize)]
    pub struct Size {
        /// How many items.
        pub items: u64,
        /// Their bytes.
        pub bytes: u64,
    }
}

impl std::ops::SubAssign for Size {
    fn sub_assign(&mut self, other: Self) {
        *self = Self { items: self.items - other.items, bytes: self.bytes - other.bytes };
    }
}

#[cfg(test)]
mod tests {
    use super::Meta;

    #[test]
    fn a_life_is_rounded_up_but_not_for_a_clock_that_is_a_millisecond_behind() {
        let meta = Meta { expires_at_ms: Some(70_000), ..Meta::default() };
        let lives = [9_999, 10_000, 10_900, 69_999, 70_000].map(|now_ms| meta.life_s(now_ms));
        assert_eq!(lives, [60, 60, 60, 1, 0].map(Some));
    }
}
