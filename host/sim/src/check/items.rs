//! Judges the history of a cache space: each key is a linearizable register, but that it may be
//! emptied at any time.
//!
//! Values are unique, so Gibbons and Korach's test applies. A value with its reads must be the
//! item's from the first of their ends to the last of their starts. No other value may then be, and
//! no other call may lie wholly within that time. A miss counts as a removal of its own.

use super::{Checker, Violation};
use crate::items::{Deed, ItemCall, ItemHistory, Told};
use std::collections::BTreeMap;

/// A write with its reads, or a removal.
struct Zone {
    call: usize,
    first_end: u64,
    last_start: u64,
}

pub(crate) fn check_items(history: &ItemHistory) -> Result<(), Violation> {
    if let Some(surprise) = &history.surprise {
        return Checker::Errors.fails(surprise.clone());
    }
    let (calls, mut keys) = (&history.calls, BTreeMap::<u16, BTreeMap<usize, Zone>>::new());
    for (id, call) in calls.iter().enumerate() {
        let owner = match call.told {
            Told::Nothing | Told::Refused => continue,
            Told::Done | Told::Miss => id,
            Told::Value(writer) if calls.get(writer).is_some_and(|it| explains(it, call)) => writer,
            Told::Value(_) => {
                return Checker::CacheLinearizability.fails(format!("no write explains {call:?}"));
            }
        };
        let zone =
            Zone { call: owner, first_end: calls[owner].ended, last_start: calls[owner].started };
        let zone = keys.entry(call.key).or_default().entry(owner).or_insert(zone);
        zone.first_end = zone.first_end.min(call.ended);
        zone.last_start = zone.last_start.max(call.started);
    }
    for zones in keys.values() {
        for (at, one) in zones.values().enumerate() {
            // Each would have to come before the other.
            let clashes =
                |it: &&Zone| one.first_end < it.last_start && it.first_end < one.last_start;
            if let Some(other) = zones.values().take(at).find(clashes) {
                let [one, other] = [one, other].map(|zone| (zone.call, calls[zone.call]));
                return Checker::CacheLinearizability
                    .fails(format!("{one:?} and {other:?} outlive each other"));
            }
        }
    }
    Ok(())
}

fn explains(write: &ItemCall, read: &ItemCall) -> bool {
    matches!(write.deed, Deed::Set(_))
        && write.told != Told::Refused
        && write.key == read.key
        && write.started < read.ended
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failing_checker(calls: &[(Told, u64, u64)]) -> Option<Checker> {
        let mut history = ItemHistory::default();
        history.calls.extend(calls.iter().map(|&(told, started, ended)| {
            let is_read = matches!(told, Told::Value(_) | Told::Miss);
            let deed = if is_read { Deed::Get } else { Deed::Set(None) };
            ItemCall { key: 0, deed, told, started, ended }
        }));
        check_items(&history).err().map(|violation| violation.checker)
    }

    #[test]
    fn an_old_value_may_be_read_only_until_a_newer_one_or_a_miss_has_been() {
        let (old, new) = ((Told::Done, 0, 1), (Told::Nothing, 2, u64::MAX));
        let read = |told, at| (told, at, at + 1);
        assert_eq!(
            failing_checker(&[old, new, read(Told::Value(0), 3), read(Told::Value(1), 5)]),
            None
        );
        assert_eq!(failing_checker(&[old, read(Told::Value(0), 3), read(Told::Miss, 5)]), None);
        for first in [Told::Value(1), Told::Miss, Told::Done] {
            assert_eq!(
                failing_checker(&[old, new, read(first, 3), read(Told::Value(0), 5)]),
                Some(Checker::CacheLinearizability)
            );
        }
        assert_eq!(
            failing_checker(&[(Told::Refused, 0, 1), read(Told::Value(0), 3)]),
            Some(Checker::CacheLinearizability)
        );
    }
}
