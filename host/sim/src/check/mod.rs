//! Judges the history of one space, given what the space holds in the end.
//!
//! The receipts' versions propose an order of the commits. The checks trust that order no further:
//! every transaction must see in a plain model just what it saw in the cluster, at a place in the
//! order that lies between its start and its end.

mod appends;
mod audit;
mod items;
mod model;
mod service;
mod watches;

pub(crate) use audit::Audit;
pub(crate) use items::check_items;
pub(crate) use service::{check_ends, check_safety};
pub(crate) use watches::check_watch;

use crate::history::Call;
use crate::{CallId, Completion};
use atoll_model::Code;
use model::{Life, Model, View};
use std::collections::BTreeMap;
use std::fmt;

/// A checker, named for the one invariant that it holds a run to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checker {
    /// No acknowledged commit is missing.
    Durability,
    /// No call takes effect twice, or although its client was told that it had not.
    AtMostOnce,
    /// A serial order explains all that was read and all that is stored.
    Serializability,
    /// A call sees the effect of each one that had ended before it began.
    RealTimeOrder,
    /// Each key of the cache space is a linearizable register that may be emptied.
    CacheLinearizability,
    /// An object that has been seen to expire does not come back.
    Expiry,
    /// No transaction sees a time that has not come yet, so no object expires early.
    Clock,
    /// A watch reports every commit under its prefix: in order, once, and whole.
    Watch,
    /// A scheduled call applies once for each of its times, and not before it.
    Schedule,
    /// Nobody changes what a lock guards between two transactions of its holder.
    MutualExclusion,
    /// No worker passes a barrier before all have reached it.
    Barrier,
    /// Local commits are serializable, and nothing outside their worker sees one that is undone.
    LocalCommits,
    /// Every job ends as its script does, and leaves no lock or scratch object behind.
    JobEnd,
    /// Clients get only errors that a fault excuses.
    Errors,
    /// The cluster recovers once the faults have ended.
    Liveness,
}

/// A broken invariant, with the evidence.
#[derive(Debug)]
pub struct Violation {
    /// The checker that found it.
    pub checker: Checker,
    /// The calls or the state that show it.
    pub evidence: String,
}

impl Checker {
    pub(crate) fn fails<T>(self, evidence: String) -> Result<T, Violation> {
        Err(Violation { checker: self, evidence })
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:?}: {}", self.checker, self.evidence)
    }
}

pub(crate) type Calls<'a> = BTreeMap<CallId, &'a Call>;

/// The commits, one after the other.
pub(crate) struct Replay {
    /// The model after each number of commits.
    states: Vec<Model>,
    /// For each commit, how many there are up to and including it, and what it saw.
    commits: BTreeMap<CallId, (usize, View)>,
}

impl Replay {
    pub fn has_all_of(&self, audit: &Audit) -> bool {
        audit.receipts.keys().all(|id| self.commits.contains_key(id))
    }
}

/// Checks the calls of a space against an audit that was taken after all of them.
pub(crate) fn check_history(calls: &Calls<'_>, audit: &Audit) -> Result<Replay, Violation> {
    check_completions(calls, audit)?;
    let replay = replay(calls, audit)?;
    check_real_time(calls, &replay)?;
    Ok(replay)
}

/// Checks that an audit shows the outcome of just the replayed commits.
pub(crate) fn check_state(replay: &Replay, audit: &Audit) -> Result<(), Violation> {
    if let Some(id) = replay.commits.keys().find(|id| !audit.receipts.contains_key(id)) {
        return Checker::Durability.fails(format!("the receipt of call {id} is gone"));
    }
    let expected = replay.states[replay.commits.len()].objects(audit.now_ms);
    let mut names = expected.keys().chain(audit.objects.keys());
    match names.find(|name| expected.get(*name) != audit.objects.get(*name)) {
        Some(name) => Checker::Serializability.fails(format!("{} ends wrong", name.escape_ascii())),
        None => Ok(()),
    }
}

/// Checks that a transaction saw no time after `latest_ms`. The replay judges all expiry by the
/// times that were seen, so together they show that nothing expired before its time had come.
pub(crate) fn check_time(
    seen_ms: u64,
    latest_ms: u64,
    who: impl fmt::Debug,
) -> Result<(), Violation> {
    match seen_ms.checked_sub(latest_ms) {
        Some(ms @ 1..) => Checker::Clock.fails(format!("{who:?} saw a time {ms} ms too far ahead")),
        _ => Ok(()),
    }
}

/// What clients were told is what happened.
fn check_completions(calls: &Calls<'_>, audit: &Audit) -> Result<(), Violation> {
    for (id, call) in calls {
        let receipt = audit.receipts.get(id);
        let checker = match (&call.completion, receipt) {
            (Completion::Pending, _) => Checker::Liveness,
            (Completion::Done(..), None) if call.operation.writes() => Checker::Durability,
            (Completion::Done(version, seen), Some(it)) if (version, seen) != (&it.0, &it.1) => {
                Checker::AtMostOnce
            }
            (Completion::Refused(_) | Completion::Failed(_), Some(_)) => Checker::AtMostOnce,
            (Completion::Failed(error), _)
                if !matches!(error.code, Code::Unavailable | Code::Overloaded) =>
            {
                Checker::Errors
            }
            _ => continue,
        };
        return checker.fails(format!("{call:?} has the receipt {receipt:?}"));
    }
    Ok(())
}

/// Each commit saw the commits before it, and no others.
fn replay(calls: &Calls<'_>, audit: &Audit) -> Result<Replay, Violation> {
    let mut order: Vec<_> = audit.receipts.iter().collect();
    order.sort_by_key(|(_, (version, _))| *version);
    let mut replay = Replay { states: vec![Model::default()], commits: BTreeMap::new() };
    for (place, (id, (version, seen))) in (1..).zip(order) {
        let mut state = replay.states[place - 1].clone();
        let view = state.run(&calls[id].operation, seen.now_ms);
        if view.seen != *seen {
            let (call, expected) = (calls[id], view.seen);
            let evidence = format!("at version {version}, {call:?} saw {seen:?}, not {expected:?}");
            return Checker::Serializability.fails(evidence);
        }
        replay.states.push(state);
        replay.commits.insert(*id, (place, view));
    }
    Ok(replay)
}

/// Every call comes after those that ended before it began. One that commits nothing is given the
/// earliest place that explains it, which leaves the most room for later calls.
fn check_real_time(calls: &Calls<'_>, replay: &Replay) -> Result<(), Violation> {
    // The place of each call that has begun, with what it saw expire, by when it ends.
    let mut under_way = BTreeMap::<u64, (usize, Vec<Life>)>::new();
    let (mut earliest, mut expired) = (0, Vec::new());
    for (id, call) in calls {
        while let Some(first) = under_way.first_entry().filter(|it| *it.key() < call.started) {
            let (place, lives) = first.remove();
            earliest = earliest.max(place);
            expired.extend(lives);
        }
        let found;
        let (place, view) = match (replay.commits.get(id), call.completion.seen()) {
            (Some((place, _)), _) if *place <= earliest => {
                return Checker::RealTimeOrder
                    .fails(format!("{call:?} commits before an earlier call"));
            }
            (Some(commit), _) => commit,
            (None, None) => continue,
            (None, Some(seen)) => {
                let explains = |place: usize| {
                    let view = replay.states[place].clone().run(&call.operation, seen.now_ms);
                    (view.seen == *seen).then_some((place, view))
                };
                found = match (earliest..replay.states.len()).find_map(explains) {
                    Some(found) => found,
                    None if (0..earliest).any(|place| explains(place).is_some()) => {
                        return Checker::RealTimeOrder.fails(format!("{call:?} saw an old state"));
                    }
                    None => {
                        return Checker::Serializability.fails(format!("{call:?} saw no state"));
                    }
                };
                &found
            }
        };
        if let Some(life) = view.alive.iter().find(|life| expired.contains(*life)) {
            return Checker::Expiry.fails(format!("{call:?} saw {life:?} after its end"));
        }
        if call.completion.seen().is_some() {
            under_way.insert(call.ended, (*place, view.expired.clone()));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Operation, Seen, Step};
    use atoll_cluster::SpaceRef;
    use atoll_model::{Error, LaneId, SpaceId, Version};

    /// A correct history of calls that do not overlap, each at its own time.
    fn serial(calls: &[(u64, Step)]) -> (Vec<Call>, Audit) {
        let (mut model, mut audit, mut history) = (Model::default(), Audit::default(), Vec::new());
        for (id, (now_ms, step)) in (0..).zip(calls) {
            let operation = Operation { id: Some(id), ..Operation::new([step.clone()]) };
            let mut next = model.clone();
            let seen = next.run(&operation, *now_ms).seen;
            if operation.writes() {
                audit.receipts.insert(id as usize, (Version(id), seen.clone()));
                model = next;
            }
            let (space, completion) =
                (SpaceRef { id: SpaceId(1), lane: LaneId(1) }, Completion::Done(Version(id), seen));
            history.push(Call {
                space,
                operation,
                completion,
                started: 2 * id,
                ended: 2 * id + 1,
                unknown_tries: 0,
            });
        }
        audit.objects = model.objects(0);
        (history, audit)
    }

    fn failing_checker(history: &[Call], audit: &Audit) -> Option<Checker> {
        let replay = check_history(&history.iter().enumerate().collect(), audit);
        replay.and_then(|replay| check_state(&replay, audit)).err().map(|it| it.checker)
    }

    /// The checker that fails an add followed by a get, once `spoil` has changed it.
    fn spoiled(spoil: impl Fn(&mut [Call], &mut Audit)) -> Option<Checker> {
        let (mut history, mut audit) = serial(&[(0, Step::Add(1, 5)), (0, Step::Get(1))]);
        spoil(&mut history, &mut audit);
        failing_checker(&history, &audit)
    }

    fn read(digest: u64) -> Completion {
        Completion::Done(Version(0), Seen { now_ms: 0, reads: vec![digest] })
    }

    #[test]
    fn each_spoiled_history_fails_its_own_checker() {
        assert_eq!(spoiled(|_, _| ()), None);
        assert_eq!(spoiled(|_, audit| audit.receipts.clear()), Some(Checker::Durability));
        assert_eq!(spoiled(|_, audit| audit.objects.clear()), Some(Checker::Serializability));
        assert_eq!(spoiled(|it, _| it[1].completion = read(7)), Some(Checker::Serializability));
        assert_eq!(spoiled(|it, _| it[1].completion = read(0)), Some(Checker::RealTimeOrder));
        assert_eq!(
            spoiled(|it, _| it[1].completion = Completion::Pending),
            Some(Checker::Liveness)
        );
        let failed = |error: Error| Completion::Failed(error);
        assert_eq!(
            spoiled(|it, _| it[0].completion = failed(Error::unavailable(""))),
            Some(Checker::AtMostOnce)
        );
        assert_eq!(
            spoiled(|it, _| it[1].completion = failed(Error::internal(""))),
            Some(Checker::Errors)
        );
    }

    #[test]
    fn a_read_may_miss_a_write_that_has_not_ended() {
        assert_eq!(spoiled(|it, _| (it[0].ended, it[1].completion) = (9, read(0))), None);
        assert_eq!(
            spoiled(|it, _| (it[0].completion, it[1].completion) = (Completion::Unknown, read(0))),
            None
        );
    }

    #[test]
    fn an_object_that_was_seen_to_expire_must_not_come_back() {
        let set = Step::Set { key: 1, size: 8, ttl_ms: Some(10) };
        let (history, audit) = serial(&[(0, set), (10, Step::Get(1)), (9, Step::Get(1))]);
        assert_eq!(failing_checker(&history, &audit), Some(Checker::Expiry));
    }
}
