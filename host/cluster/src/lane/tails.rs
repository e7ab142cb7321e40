//! Readers of a lane's committed log, such as backups, and how much of it they still need.

use super::streams;
use crate::context::Context;
use crate::group::Group;
use crate::message::Answer;
use atoll_model::{Code, Error, Result, SpaceId};
use std::collections::BTreeMap;

/// How long the log is kept for a reader that does not ask again.
const HOLD_MS: u64 = 60_000;
/// For each space, so that no tenant can keep another's backups from starting.
const MAX_READERS: usize = 16;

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
        Ok(streams::changes(group, space, (after, to), |_| true))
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
