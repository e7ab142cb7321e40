//! How much of a lane's log is kept for those who read it by a cursor of their own.
//!
//! A backup has a *slot*, like PostgreSQL's replication slots: the log is kept from its cursor on.
//! A watch has none, since its client may come back to any node with any recent version. So while a
//! lane is watched, each voter keeps its log by age, and a new leader has nothing to take over.
//! Neither ever holds up a writer: nothing is kept of a log that is past `max_log`.

use crate::context::Context;
use crate::group::Group;
use atoll_model::{Code, Error, Result, SpaceId};
use std::collections::BTreeMap;

/// How long a reader that does not come back is remembered, and how long a watched entry is kept.
const KEEP_MS: u64 = 60_000;
/// The latter, if the log should be trimmed soon because it is long or a new voter waits.
const KEEP_IF_URGENT_MS: u64 = 5_000;
/// For each space, so that no tenant can keep another's backups from starting.
const MAX_SLOTS: usize = 16;

#[derive(Default)]
pub(crate) struct Retention {
    /// Only a leader has any.
    slots: BTreeMap<u64, Slot>,
    watched_ms: Option<u64>,
}

struct Slot {
    space: SpaceId,
    /// The entry after which its reader needs the log.
    after: u64,
    read_ms: u64,
}

impl Retention {
    /// Notes a read of the entries after `after`.
    pub(super) fn retain(
        &mut self,
        cx: &Context,
        space: SpaceId,
        after: u64,
        slot: Option<u64>,
    ) -> Result<()> {
        let Some(id) = slot else {
            self.renew(cx);
            return Ok(());
        };
        let of_space = || self.slots.values().filter(|slot| slot.space == space).count();
        if !self.slots.contains_key(&id) && of_space() >= MAX_SLOTS {
            let message = format!("{MAX_SLOTS} backups of the space are under way; wait for one");
            return Err(Error::new(Code::Overloaded, message));
        }
        self.slots.insert(id, Slot { space, after, read_ms: cx.now.steady_ms });
        Ok(())
    }

    /// Notes that the lane is watched.
    pub fn renew(&mut self, cx: &Context) {
        self.watched_ms = Some(cx.now.steady_ms);
    }

    pub fn drop_slot(&mut self, id: u64) {
        self.slots.remove(&id);
    }

    /// The readers of an earlier term may have ended since, and told another leader.
    pub fn begin_term(&mut self) {
        self.slots.clear();
    }

    /// The entry after which any slot needs the log.
    pub fn needed_after(&mut self, cx: &Context, group: &Group) -> Option<u64> {
        let is_overlong = group.is_log_overlong(cx);
        self.slots.retain(|_, slot| !is_overlong && cx.since(slot.read_ms) < KEEP_MS);
        self.slots.values().map(|slot| slot.after).min()
    }

    pub fn is_watched(&self, cx: &Context) -> bool {
        self.watched_ms.is_some_and(|watched_ms| cx.since(watched_ms) < KEEP_MS)
    }

    /// Whether this voter's next trim would take entries that are too young.
    pub fn delays_trim(&self, cx: &Context, group: &Group) -> bool {
        let keep_ms = || if group.is_trim_urgent(cx) { KEEP_IF_URGENT_MS } else { KEEP_MS };
        self.is_watched(cx) && !group.is_log_overlong(cx) && group.next_base_age_ms(cx) < keep_ms()
    }
}
