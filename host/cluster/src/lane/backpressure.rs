//! Holds back commits for which there is no room: in the log, on a holder, or in a quota.
//!
//! What passes by itself is answered with `Retry`, so that the writer waits. The rest is an error.
//! Well before that, `throttle` slows writers down, so that one which waits for its replies is never held.

use super::LaneLog;
use super::followers::Feeds;
use crate::Commit;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::group::Group;
use atoll_model::{Code, Error, Result, SpaceId};

pub(super) struct Backpressure {
    /// When the log last had room.
    roomy_ms: u64,
}

impl Backpressure {
    pub fn new(cx: &Context) -> Self {
        Self { roomy_ms: cx.now.steady_ms }
    }

    pub fn is_log_full(&mut self, cx: &Context, group: &Group) -> bool {
        let is_full = group.is_log_full(cx);
        if !is_full {
            self.roomy_ms = cx.now.steady_ms;
        }
        is_full
    }

    /// The bytes a second that the log, this node's disk and the holders can take.
    pub fn max_rate(cx: &Context, log: &LaneLog, feeds: &Feeds) -> Option<u64> {
        [log.group.max_rate(cx), cx.disk.max_rate(), feeds.max_rate(cx)].into_iter().flatten().min()
    }

    pub fn admit(
        &mut self,
        cx: &Context,
        log: &LaneLog,
        catalog: &Catalog,
        feeds: &Feeds,
        commit: &Commit,
    ) -> Result<()> {
        let LaneLog { group, state, .. } = log;
        let table = state.tables.get(&commit.space).ok_or_else(Error::retry)?;
        if let Some(cause) = cx.disk_fault.as_ref().filter(|_| commit.takes_room) {
            return Err(Error::new(Code::Full, format!("node {}: {cause}", cx.me)));
        }
        // A writer waits while the holders catch up, unless they have long been at it.
        // On a full disk they may never do so unless deletes go on.
        let is_any_disk_full =
            || cx.disk_fault.is_some() || feeds.unready(cx).any(|it| it.1.full.is_some());
        let is_exempt = || !commit.takes_room && is_any_disk_full() && !group.is_log_overfull(cx);
        if self.is_log_full(cx, group) && !is_exempt() {
            let is_stuck = cx.since(self.roomy_ms) > cx.config.request_timeout_ms;
            let stuck =
                || Error::new(Code::Overloaded, "the log is full until its holders catch up");
            return Err(if is_stuck { stuck() } else { Error::retry() });
        }
        if !commit.takes_room {
            let must_wait =
                cx.disk.is_reclaiming() || feeds.unready(cx).any(|it| it.1.is_reclaiming);
            // A read may have to log the time, which takes next to nothing.
            return if must_wait && !commit.writes.is_empty() {
                Err(Error::retry())
            } else {
                Ok(())
            };
        }
        if cx.disk.is_used_up() {
            return Err(Error::retry());
        }
        for (node, report) in feeds.unready(cx) {
            let holds = |key| table.region_of(key).holder_nodes().any(|holder| holder == node);
            if commit.writes.iter().any(|(key, _)| holds(key)) {
                let full = |cause| Error::new(Code::Full, format!("node {node}: {cause}"));
                return Err(report.full.as_ref().map_or_else(Error::retry, full));
            }
        }
        check_quotas(catalog, commit.space)
    }
}

fn check_quotas(catalog: &Catalog, space: SpaceId) -> Result<()> {
    let tenant = catalog.spaces.get(&space).and_then(|it| catalog.tenants.get(&it.tenant));
    let Some(quotas) = tenant.filter(|it| it.is_over_quota).map(|it| &it.quotas) else {
        return Ok(());
    };
    let limits = [("max_bytes", quotas.max_bytes), ("max_objects", quotas.max_objects)];
    let limits = limits.iter().filter_map(|(name, most)| Some(format!("{name} of {}", (*most)?)));
    let limits = limits.collect::<Vec<_>>().join(" or its ");
    let message =
        format!("the tenant stores more than its {limits}; delete objects or have it raised");
    Err(Error::new(Code::Full, message))
}
