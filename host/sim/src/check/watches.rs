//! Holds what watches have reported against the receipts, which list every commit of a space.

use super::{Audit, Calls, Checker, Violation};
use crate::service::is_service_key;
use crate::watchers::Transcript;
use crate::workload::{RECEIPT_PREFIX, name_of};
use crate::{CallId, Operation, Step};
use std::collections::{BTreeMap, BTreeSet};

/// A watch reports just the commits between its start and its position: in order, once and whole.
///
/// Deletions are left out of the comparison. One of a missing object is not logged, and those of
/// the sweeper leave no receipt.
pub(crate) fn check_watch(
    watch: &Transcript,
    calls: &Calls<'_>,
    audit: &Audit,
) -> Result<(), Violation> {
    let Transcript { prefix, start, position, commits, .. } = watch;
    let fails = |what| Checker::Watch.fails(format!("a watch of {prefix:?} from {start} {what}"));
    let is_watched = |key: &Vec<u8>| key.starts_with(prefix.as_bytes());
    let (mut last, mut reported) = (*start, BTreeMap::new());
    for (version, changes) in commits {
        if *version <= std::mem::replace(&mut last, *version) {
            return fails(format!("repeats {version}, or has it out of order"));
        }
        if !changes.iter().all(|(key, _)| is_watched(key)) {
            return fails(format!("has other keys in {version}"));
        }
        let written =
            changes.iter().filter(|(key, is_deleted)| !is_deleted && !is_service_key(key));
        reported.insert(*version, BTreeSet::from_iter(written.map(|(key, _)| key.clone())));
    }
    for (&id, (version, _)) in &audit.receipts {
        if id >= watch.first_later_call && version <= start {
            return fails(format!("starts after call {id}, which began later"));
        }
        let mut expected = written_keys(id, &calls[&id].operation);
        expected.retain(|key| is_watched(key) && start < version && version <= position);
        if reported.remove(version).unwrap_or_default() != expected {
            return fails(format!("lacks {version}, or has it wrong: {:?}", calls[&id]));
        }
    }
    match reported.into_iter().find(|(_, keys)| !keys.is_empty()) {
        Some((version, _)) => fails(format!("reports {version}, which no call has committed")),
        None => Ok(()),
    }
}

/// The objects that a call has written and not deleted again, if it commits.
fn written_keys(id: CallId, operation: &Operation) -> BTreeSet<Vec<u8>> {
    let mut keys = BTreeSet::from([format!("{RECEIPT_PREFIX}{id}").into_bytes()]);
    for step in &operation.steps {
        match *step {
            Step::Set { key, .. } | Step::Patch { key, .. } => keys.insert(name_of(key)),
            Step::Derive(key) | Step::Add(key, _) => keys.insert(name_of(key)),
            Step::Delete(key) => keys.remove(&name_of(key)),
            _ => false,
        };
    }
    keys
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Seen;
    use crate::history::History;
    use atoll_cluster::SpaceRef;
    use atoll_model::{LaneId, SpaceId, Version};

    /// Whether a watch that has reported these versions passes, when 1 to 3 were committed.
    fn passes(versions: &[u64]) -> bool {
        let space = SpaceRef { id: SpaceId(1), lane: LaneId(1) };
        let (mut history, mut audit) = (History::default(), Audit::default());
        for version in 1..=3 {
            let id = history.start(space, Operation::new([Step::Add(1, 1)]));
            audit.receipts.insert(id, (Version(version), Seen::default()));
        }
        let commits = versions.iter().map(|&it| (Version(it), vec![(name_of(1), false)])).collect();
        let (prefix, start, position) = ("key/", Version(0), Version(9));
        let watch = Transcript { space, prefix, first_later_call: 0, start, position, commits };
        check_watch(&watch, &history.calls.iter().enumerate().collect(), &audit).is_ok()
    }

    #[test]
    fn a_gap_a_repeat_a_swap_and_a_phantom_each_fail() {
        assert!(passes(&[1, 2, 3]));
        for versions in [&[1, 3][..], &[1, 2], &[1, 2, 2, 3], &[2, 1, 3], &[1, 2, 3, 4]] {
            assert!(!passes(versions), "{versions:?}");
        }
    }
}
