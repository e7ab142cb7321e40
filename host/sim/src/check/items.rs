//! Judges the history of a cache space: each key is a linearizable register, but that it may be
//! emptied at any time.
//!
//! Values are unique, so Gibbons and Korach's test applies. A value with its reads must be the
//! item's from the first of their ends to the last of their starts. No other value may then be, and
//! no other call may lie wholly within that time. A miss counts as a removal of its own.

use super::{Checker, Violation};
use crate::items::{ItemCall, ItemHistory, ItemOperation, ItemResult};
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
        let owner = match call.result {
            ItemResult::Nothing | ItemResult::Refused => continue,
            ItemResult::Done | ItemResult::Miss => id,
            ItemResult::Value(writer) if calls.get(writer).is_some_and(|it| explains(it, call)) => {
                writer
            }
            ItemResult::Value(_) => {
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
    matches!(write.operation, ItemOperation::Set(_))
        && write.result != ItemResult::Refused
        && write.key == read.key
        && write.started < read.ended
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failing_checker(calls: &[(ItemResult, u64, u64)]) -> Option<Checker> {
        let mut history = ItemHistory::default();
        history.calls.extend(calls.iter().map(|&(result, started, ended)| {
            let is_read = matches!(result, ItemResult::Value(_) | ItemResult::Miss);
            let operation = if is_read { ItemOperation::Get } else { ItemOperation::Set(None) };
            ItemCall { key: 0, operation, result, started, ended }
        }));
        check_items(&history).err().map(|violation| violation.checker)
    }

    #[test]
    fn an_old_value_may_be_read_only_until_a_newer_one_or_a_miss_has_been() {
        let (old, new) = ((ItemResult::Done, 0, 1), (ItemResult::Nothing, 2, u64::MAX));
        let read = |result, at| (result, at, at + 1);
        assert_eq!(
            failing_checker(&[
                old,
                new,
                read(ItemResult::Value(0), 3),
                read(ItemResult::Value(1), 5)
            ]),
            None
        );
        assert_eq!(
            failing_checker(&[old, read(ItemResult::Value(0), 3), read(ItemResult::Miss, 5)]),
            None
        );
        for first in [ItemResult::Value(1), ItemResult::Miss, ItemResult::Done] {
            assert_eq!(
                failing_checker(&[old, new, read(first, 3), read(ItemResult::Value(0), 5)]),
                Some(Checker::CacheLinearizability)
            );
        }
        assert_eq!(
            failing_checker(&[(ItemResult::Refused, 0, 1), read(ItemResult::Value(0), 3)]),
            Some(Checker::CacheLinearizability)
        );
    }
}
