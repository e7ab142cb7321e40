//! What each action does to an item.

use super::{Action, Add, Count, Delete, Get, Item, Meta, Mode, Outcome, Status, Store};
use bytes::Bytes;

/// The circumstances of an action.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    /// Milliseconds since 1970.
    pub now_ms: u64,
    /// The version for a new value.
    pub version: u64,
    /// The longest value.
    pub max_item: usize,
}

/// How an action changes what is stored under its key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Not at all.
    None,
    /// The item is replaced.
    Put(Meta, Bytes),
    /// The item keeps its value.
    Describe(Meta),
    /// The item is removed.
    Remove,
}

type Decision = (Effect, Outcome);

fn refuse(status: Status) -> Decision {
    (Effect::None, Outcome { status, item: None })
}

fn put(meta: Meta, value: Bytes) -> Decision {
    let item = Some(Item { meta, size: value.len() as u64, ..Item::default() });
    (Effect::Put(meta, value), Outcome { status: Status::Done, item })
}

impl Action {
    /// Whether [`Self::decide`] must be given the item's value.
    pub fn needs_value(&self) -> bool {
        match self {
            Self::Get(get) => get.with_value,
            Self::Store(store) => matches!(store.mode, Mode::Append | Mode::Prepend),
            Self::Delete(_) => false,
            Self::Count(_) | Self::Add(_) => true,
        }
    }

    /// Whether it is meant to change the item. One that is not may still claim it.
    pub fn is_write(&self) -> bool {
        !matches!(self, Self::Get(Get { touch: None, vivify: None, .. }))
    }

    /// What it does, given the item that is there and has not expired.
    pub fn decide(&self, found: Option<Item>, moment: Moment) -> (Effect, Outcome) {
        let was_there = found.is_some();
        let (mut effect, outcome) = match self {
            Self::Get(get) => get.decide(found, moment),
            Self::Store(store) => store.decide(found, moment),
            Self::Delete(delete) => delete.decide(found, moment),
            Self::Count(count) => count.decide(found, moment),
            Self::Add(Add { delta, .. }) => add(*delta, found, moment),
        };
        // What has expired already takes no room, and no slower clock can bring it back.
        if let Effect::Put(meta, _) | Effect::Describe(meta) = &effect
            && meta.expires_at_ms.is_some_and(|time_ms| time_ms <= moment.now_ms)
        {
            effect = if was_there { Effect::Remove } else { Effect::None };
        }
        (effect, outcome)
    }
}

impl Get {
    fn decide(&self, found: Option<Item>, moment: Moment) -> Decision {
        let Some(mut item) = found else { return self.miss(moment) };
        let (before, mut meta) = (item.meta, item.meta);
        if let Some(expiry) = self.touch {
            meta.expires_at_ms = expiry.time_ms(moment.now_ms);
        }
        let is_due = self.claims_below_s.is_some_and(|below_s| {
            let judged = if self.claims_before_touch { before } else { meta };
            judged.life_s(moment.now_ms).is_some_and(|life_s| life_s < below_s.into())
        });
        let wins = !meta.is_claimed && (is_due || self.claims_stale && meta.is_stale);
        meta.is_claimed |= wins;
        item.meta = meta;
        if self.gives_prior_expiry {
            item.meta.expires_at_ms = before.expires_at_ms;
        }
        let effect = if meta == before { Effect::None } else { Effect::Describe(meta) };
        let status = if wins { Status::Claimed } else { Status::Done };
        (effect, Outcome { status, item: Some(item) })
    }

    fn miss(&self, moment: Moment) -> Decision {
        let Some(expiry) = self.vivify else { return refuse(Status::Missing) };
        let meta = Meta {
            version: self.new_version.unwrap_or(moment.version),
            expires_at_ms: expiry.time_ms(moment.now_ms),
            is_claimed: true,
            ..Meta::default()
        };
        let expires_at_ms = meta.expires_at_ms.filter(|_| !self.gives_prior_expiry);
        let item = Some(Item { meta: Meta { expires_at_ms, ..meta }, ..Item::default() });
        (Effect::Put(meta, Bytes::new()), Outcome { status: Status::Claimed, item })
    }
}

impl Store {
    fn decide(&self, found: Option<Item>, moment: Moment) -> Decision {
        let mut meta = Meta {
            version: self.new_version.unwrap_or(moment.version),
            flags: self.flags,
            expires_at_ms: self.expiry.time_ms(moment.now_ms),
            ..Meta::default()
        };
        let other_version =
            |item: &Item| self.if_version.filter(|&version| version != item.meta.version);
        let value = match (self.mode, found) {
            (Mode::Set | Mode::Replace, None) if self.if_version.is_some() => {
                return refuse(Status::Missing);
            }
            (Mode::Set | Mode::Add, None) => self.value.clone(),
            (Mode::Append | Mode::Prepend, None) if self.vivifies => self.value.clone(),
            (_, None) | (Mode::Add, Some(_)) => return refuse(Status::NotStored),
            (Mode::Set | Mode::Replace, Some(old)) => {
                if let Some(version) = other_version(&old) {
                    if !self.allows_stale || !(1..old.meta.version).contains(&version) {
                        return refuse(Status::Changed);
                    }
                    let Meta { expires_at_ms, is_claimed, .. } = old.meta;
                    meta = Meta { expires_at_ms, is_claimed, is_stale: true, ..meta };
                }
                self.value.clone()
            }
            (_, Some(old)) if other_version(&old).is_some() => return refuse(Status::Changed),
            (mode, Some(old)) => {
                (meta.flags, meta.expires_at_ms) = (old.meta.flags, old.meta.expires_at_ms);
                let (old, new) = (&old.value[..], &self.value[..]);
                if mode == Mode::Append { [old, new] } else { [new, old] }.concat().into()
            }
        };
        if value.len() > moment.max_item { refuse(Status::TooLarge) } else { put(meta, value) }
    }
}

impl Delete {
    fn decide(&self, found: Option<Item>, moment: Moment) -> Decision {
        let Some(Item { meta: old, .. }) = found else { return refuse(Status::Missing) };
        if self.if_version.is_some_and(|version| version != old.version) {
            return refuse(Status::Changed);
        }
        let mut meta = self.empties.map_or(old, |flags| Meta { flags, ..Meta::default() });
        meta.version = self.new_version.unwrap_or(moment.version);
        (meta.is_stale, meta.is_claimed) = (self.invalidates, false);
        if let Some(expiry) = self.touch {
            meta.expires_at_ms = expiry.time_ms(moment.now_ms);
        }
        let effect = match (self.empties, self.invalidates) {
            (Some(_), _) => Effect::Put(meta, Bytes::new()),
            (None, true) => Effect::Describe(meta),
            (None, false) => Effect::Remove,
        };
        (effect, Outcome { status: Status::Done, item: None })
    }
}

/// The number at the start of a value, which ends at a blank or with the value.
fn leading_count(value: &[u8]) -> Option<u64> {
    let is_end = |byte: &u8| byte.is_ascii_whitespace() || *byte == 0;
    str::from_utf8(value.trim_ascii_start().split(is_end).next()?).ok()?.parse().ok()
}

impl Count {
    fn decide(&self, found: Option<Item>, moment: Moment) -> Decision {
        let (status, count, expiry, old) = match (found, self.vivify) {
            (None, None) => return refuse(Status::Missing),
            (None, Some((count, expiry))) => {
                (Status::Created, count, Some(expiry), Item::default())
            }
            (Some(old), _) => match self.advance(&old) {
                Ok(count) => (Status::Done, count, self.touch, old),
                Err(status) => return refuse(status),
            },
        };
        let mut meta = Meta { version: self.new_version.unwrap_or(moment.version), ..old.meta };
        if let Some(expiry) = expiry {
            meta.expires_at_ms = expiry.time_ms(moment.now_ms);
        }
        // memcached overwrites a count that fits, padding it with blanks, and else makes a new item.
        let mut value = count.to_string().into_bytes();
        let digits = value.len();
        if digits > old.value.len() {
            (meta.is_stale, meta.is_claimed) = (false, false);
        }
        value.resize(digits.max(old.value.len()), b' ');
        let (size, value) = (value.len() as u64, Bytes::from(value));
        let mut item = Item { meta, size, value: value.slice(..digits), ..Item::default() };
        if self.gives_prior_expiry {
            item.meta.expires_at_ms = old.meta.expires_at_ms;
        }
        (Effect::Put(meta, value), Outcome { status, item: Some(item) })
    }

    fn advance(&self, old: &Item) -> Result<u64, Status> {
        let is_changed = self.if_version.is_some_and(|version| version != old.meta.version);
        if is_changed && !old.value.is_empty() {
            return Err(Status::Changed);
        }
        let count = leading_count(&old.value).ok_or(Status::NotCounter)?;
        Ok(if self.is_down {
            count.saturating_sub(self.delta)
        } else {
            count.wrapping_add(self.delta)
        })
    }
}

fn add(delta: i64, found: Option<Item>, Moment { version, .. }: Moment) -> Decision {
    let number = |value: &[u8]| str::from_utf8(value.trim_ascii()).ok()?.parse::<i64>().ok();
    let (meta, count) = found.map_or((Meta::default(), Some(0)), |it| (it.meta, number(&it.value)));
    match count.and_then(|count| count.checked_add(delta)) {
        Some(sum) => put(Meta { version, ..meta }, sum.to_string().into()),
        None => refuse(Status::NotCounter),
    }
}
