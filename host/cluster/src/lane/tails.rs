//! Readers of a lane's committed log, such as backups, and how much of it they still need.

use super::batch::Batch;
use crate::context::Context;
use crate::group::Group;
use crate::message::{Answer, Change};
use atoll_model::{Code, Error, Result, SpaceId};
use bytes::Bytes;
use std::collections::BTreeMap;

/// How long the log is kept for a reader that does not ask again.
const HOLD_MS: u64 = 60_000;
/// For each space, so that no tenant can keep another's backups from starting.
const MAX_READERS: usize = 16;
/// An answer ends with the entry that takes it past this much of the log.
const ANSWER_BYTES: usize = 2 << 20;

#[derive(Default)]
pub(crate) struct Tails {
    readers: BTreeMap<u64, Hold>,
}

struct Hold {
    space: SpaceId,
    /// The entry after which the reader needs the log.
    after: u64,
    asked_ms: u64,
}

impl Tails {
    pub fn read(
        &mut self,
        cx: &Context,
        group: &Group,
        (space, reader): (SpaceId, u64),
        (after, to): (u64, u64),
    ) -> Result<Answer> {
        let after = if after == 0 { group.applied() } else { after };
        if after < group.base().index {
            let message = "the space's log has moved on since the backup last read it: its leader \
                           changed, or it grew past max_log; try again";
            return Err(Error::new(Code::Conflict, message));
        }
        let of_space = || self.readers.values().filter(|hold| hold.space == space).count();
        if !self.readers.contains_key(&reader) && of_space() >= MAX_READERS {
            let message = format!("{MAX_READERS} backups of the space are under way; wait for one");
            return Err(Error::new(Code::Overloaded, message));
        }
        self.readers.insert(reader, Hold { space, after, asked_ms: cx.now.steady_ms });

        let (mut changes, mut bytes, mut index) = (Vec::new(), 0, after);
        while index < to.min(group.applied()) && bytes < ANSWER_BYTES {
            index += 1;
            let entry = group.entry(index).expect("the log has what follows its base");
            bytes += size_of_val(entry) + entry.data.len();
            let commits = Batch::of(entry).map(|batch| batch.commits(index)).unwrap_or_default();
            for (version, commit) in commits.into_iter().filter(|it| it.1.space == space) {
                changes.extend(commit.writes.into_iter().map(|(key, bytes)| Change {
                    space,
                    key,
                    version,
                    bytes: bytes.map(Bytes::copy_from_slice),
                }));
            }
        }
        Ok(Answer::Changes { to: index, changes })
    }

    pub fn end(&mut self, reader: u64) {
        self.readers.remove(&reader);
    }

    /// The entry after which any reader needs the log. None may hold up writers by a log that
    /// `is_overlong`.
    pub fn needed(&mut self, cx: &Context, is_overlong: bool) -> Option<u64> {
        self.readers.retain(|_, hold| !is_overlong && cx.since(hold.asked_ms) < HOLD_MS);
        self.readers.values().map(|hold| hold.after).min()
    }
}
