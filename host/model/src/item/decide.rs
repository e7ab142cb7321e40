//! What each action does to an item.

use super::{Action, Count, Get, Item, Meta, Mode, Outcome, Status, Store};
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

fn put(meta: Meta, value: Bytes, gives_value: bool) -> Decision {
    let (size, given) =
        (value.len() as u64, if gives_value { value.clone() } else { Bytes::new() });
    let item = Some(Item { meta, size, value: given, ..Item::default() });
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
        match (self, found) {
            (Self::Get(get), found) => get.decide(found, moment),
            (Self::Store(store), found) => store.decide(found, moment),
            (Self::Add(delta), found) => add(*delta, found, moment),
            (_, None) => refuse(Status::Missing),
            (Self::Count(count), Some(item)) => count.decide(item, moment),
            (Self::Delete(delete), Some(item)) => match delete.if_version {
                Some(version) if version != item.meta.version => refuse(Status::Changed),
                _ => (Effect::Remove, Outcome { status: Status::Done, item: None }),
            },
        }
    }
}

impl Get {
    fn decide(&self, found: Option<Item>, moment: Moment) -> Decision {
        let Some(mut item) = found else { return refuse(Status::Missing) };
        let before = item.meta;
        if let Some(expiry) = self.touch {
            item.meta.expires_at_ms = expiry.time_ms(moment.now_ms);
        }
        let effect = if item.meta == before { Effect::None } else { Effect::Describe(item.meta) };
        (effect, Outcome { status: Status::Done, item: Some(item) })
    }
}

impl Store {
    fn decide(&self, found: Option<Item>, moment: Moment) -> Decision {
        match (self.if_version, &found) {
            (Some(_), None) => return refuse(Status::Missing),
            (Some(version), Some(item)) if version != item.meta.version => {
                return refuse(Status::Changed);
            }
            _ => {}
        }
        let (version, expires_at_ms) = (moment.version, self.expiry.time_ms(moment.now_ms));
        let (meta, value) = match (self.mode, found) {
            (Mode::Set, _) | (Mode::Add, None) | (Mode::Replace, Some(_)) => {
                let meta = Meta { version, flags: self.flags, expires_at_ms, ..Meta::default() };
                (meta, self.value.clone())
            }
            (Mode::Append, Some(Item { meta, value, .. })) => {
                (Meta { version, ..meta }, [&value[..], &self.value].concat().into())
            }
            (Mode::Prepend, Some(Item { meta, value, .. })) => {
                (Meta { version, ..meta }, [&self.value[..], &value].concat().into())
            }
            _ => return refuse(Status::NotStored),
        };
        if value.len() > moment.max_item {
            return refuse(Status::TooLarge);
        }
        put(meta, value, false)
    }
}

fn number<T: std::str::FromStr>(value: &[u8]) -> Option<T> {
    str::from_utf8(value.trim_ascii()).ok()?.parse().ok()
}

impl Count {
    fn decide(&self, item: Item, Moment { version, .. }: Moment) -> Decision {
        let Some(count) = number::<u64>(&item.value) else { return refuse(Status::NotCounter) };
        let count = if self.is_down {
            count.saturating_sub(self.delta)
        } else {
            count.wrapping_add(self.delta)
        };
        put(Meta { version, ..item.meta }, count.to_string().into(), true)
    }
}

fn add(delta: i64, found: Option<Item>, Moment { version, .. }: Moment) -> Decision {
    let (meta, count) = found.map_or((Meta::default(), Some(0)), |it| (it.meta, number(&it.value)));
    match count.and_then(|count: i64| count.checked_add(delta)) {
        Some(sum) => put(Meta { version, ..meta }, sum.to_string().into(), false),
        None => refuse(Status::NotCounter),
    }
}
