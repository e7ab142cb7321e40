//! The committed changes of a space's objects, for the nodes that serve watches of it.
//!
//! They come from the log, which every voter has, so a watch goes on with any leader. The leader
//! keeps nothing for a reader but its question, until there is news.

use super::batch::Batch;
use super::logged::Logged;
use crate::context::Context;
use crate::group::Group;
use crate::message::{Answer, Change};
use atoll_model::{CellKey, CellKind, Code, Error, NodeId, Result, SpaceId, Version};
use bytes::Bytes;
use std::collections::BTreeMap;

/// How long a question waits for news, which is less than its asker waits before repeating it.
const WAIT_MS: u64 = 300;
/// An answer ends with the entry that takes it past this much of the log.
const ANSWER_BYTES: usize = 2 << 20;
/// How long the voters of a watched lane keep an entry, and how long if the log should be trimmed
/// soon, because it is long or a new voter waits.
const KEEP_MS: u64 = 60_000;
const KEEP_IF_URGENT_MS: u64 = 5_000;

/// A node, and the id of its question.
pub(crate) type Asker = (NodeId, u64);

#[derive(Default)]
pub(crate) struct Streams {
    /// Those who have seen all, with the time at which they asked.
    waiting: BTreeMap<SpaceId, BTreeMap<Asker, u64>>,
    /// Those who are to be answered, with the entry up to which there is no news for them.
    due: Vec<(Asker, SpaceId, u64)>,
}

/// A run's record is written with each change of a large object.
fn is_watched(key: &CellKey) -> bool {
    key.is(CellKind::Key) || key.is(CellKind::Run)
}

impl Streams {
    pub fn ask(&mut self, asker: Asker, space: SpaceId, after: u64) {
        self.due.push((asker, space, after));
    }

    pub(super) fn note_applied(&mut self, index: u64, commits: &[(Version, Logged<'_>)]) {
        if self.waiting.is_empty() {
            return;
        }
        for (_, Logged { space, writes, .. }) in commits {
            if !writes.iter().any(|(key, _)| is_watched(key)) {
                continue;
            }
            let askers = self.waiting.remove(space).into_iter().flat_map(BTreeMap::into_keys);
            self.due.extend(askers.map(|asker| (asker, *space, index - 1)));
        }
    }

    /// The answers that are ready. A question that finds no news waits for some.
    pub(super) fn answers(&mut self, cx: &Context, group: &Group) -> Vec<(Asker, Result<Answer>)> {
        let mut answers = Vec::new();
        for (asker, space, after) in std::mem::take(&mut self.due) {
            match read(group, space, after) {
                Ok(Answer::Changes { to, changes })
                    if changes.is_empty() && to == group.applied() =>
                {
                    self.waiting.entry(space).or_default().entry(asker).or_insert(cx.now.steady_ms);
                }
                answer => answers.push((asker, answer)),
            }
        }
        answers
    }

    /// Those who have waited long enough. They have missed nothing up to the last applied entry.
    pub(super) fn take_impatient(&mut self, cx: &Context) -> Vec<Asker> {
        let mut impatient = Vec::new();
        self.waiting.retain(|_, askers| {
            let waited = askers.extract_if(.., |_, asked_ms| cx.since(*asked_ms) >= WAIT_MS);
            impatient.extend(waited.map(|(asker, _)| asker));
            !askers.is_empty()
        });
        impatient
    }
}

/// The changes of a space's objects in the entries after `after`, or in as many as fit.
pub(crate) fn read(group: &Group, space: SpaceId, after: u64) -> Result<Answer> {
    if after < group.base().index {
        let message = "the changes since that version are no longer kept; \
                       start a new watch, and then read the objects again";
        return Err(Error::new(Code::TooFarBehind, message));
    }
    Ok(changes(group, space, (after, u64::MAX), is_watched))
}

/// The changes of those cells of a space that are `wanted`, in the entries after `after` and up to
/// `to`, or in as many as fit. The log must have them.
pub(super) fn changes(
    group: &Group,
    space: SpaceId,
    (after, to): (u64, u64),
    wanted: fn(&CellKey) -> bool,
) -> Answer {
    let (mut changes, mut bytes, mut index) = (Vec::new(), 0, after);
    while index < to.min(group.applied()) && bytes < ANSWER_BYTES {
        index += 1;
        let entry = group.entry(index).expect("the log has what follows its base");
        bytes += size_of_val(entry) + entry.data.len();
        let commits = Batch::of(entry).map(|batch| batch.commits(index)).unwrap_or_default();
        for (version, commit) in commits.into_iter().filter(|it| it.1.space == space) {
            let writes = commit.writes.into_iter().filter(|(key, _)| wanted(key));
            changes.extend(writes.map(|(key, bytes)| Change {
                space,
                key,
                version,
                bytes: bytes.map(Bytes::copy_from_slice),
            }));
        }
    }
    Answer::Changes { to: index, changes }
}

/// Whether a lane has been watched of late, so that its voters keep its log for longer.
#[derive(Default)]
pub(crate) struct Retention {
    watched_ms: Option<u64>,
}

impl Retention {
    pub fn renew(&mut self, cx: &Context) {
        self.watched_ms = Some(cx.now.steady_ms);
    }

    pub(super) fn is_on(&self, cx: &Context) -> bool {
        self.watched_ms.is_some_and(|watched_ms| cx.since(watched_ms) < KEEP_MS)
    }

    /// Whether the next trim must wait. No watch can hold up writers, or a new voter for long.
    pub(super) fn delays_trim(&self, cx: &Context, group: &Group) -> bool {
        let keep_ms = || if group.is_trim_urgent(cx) { KEEP_IF_URGENT_MS } else { KEEP_MS };
        self.is_on(cx) && !group.is_log_overlong(cx) && group.next_base_age_ms(cx) < keep_ms()
    }
}
