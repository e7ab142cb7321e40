//! Faults for the service's checkers to find. Each changes what a lane's leader is sent.

use crate::Verdict;
use atoll_cluster::Write;
use atoll_cluster::message::{Message, Request};
use atoll_model::schedule::Plan;
use atoll_model::{CellKey, CellKind, Head, codec};
use atoll_service::{Operation, Step, Work};

pub fn repeat_schedules(message: &mut Message) -> Verdict {
    rewrite(message, CellKind::Schedule, "", |value| {
        let plan: Plan = codec::decode(value).expect("it is a plan");
        Some(codec::encode(&Plan { every_ms: plan.every_ms.or(Some(250)), ..plan }))
    })
}

pub fn forget_lock_queues(message: &mut Message) -> Verdict {
    rewrite(message, CellKind::Job, "lock/", |_| None)
}

pub fn arrive_at_all_barriers(message: &mut Message) -> Verdict {
    rewrite(message, CellKind::Job, "mark/", |_| Some(codec::encode(&u32::MAX)))
}

pub fn forget_active_jobs(message: &mut Message) -> Verdict {
    rewrite(message, CellKind::Job, "roster", |_| None)
}

pub fn skip_lease_checks(message: &mut Message) -> Verdict {
    if let Message::Submit { request: Request::Forward { operations, .. }, .. } = message {
        for encoded in operations {
            if let Ok(Operation { work: Work::All(mut steps), once }) = codec::decode(encoded) {
                steps.retain(|step| !matches!(step, Step::CheckLock { .. }));
                *encoded = codec::encode(&Operation { work: Work::All(steps), once }).into();
            }
        }
    }
    Verdict::Pass
}

/// Replaces the values that a commit puts under a prefix, or with `None` leaves them out.
fn rewrite(
    message: &mut Message,
    kind: CellKind,
    prefix: &str,
    replace: fn(&[u8]) -> Option<Vec<u8>>,
) -> Verdict {
    let is_meant = |key: &CellKey| key.is(kind) && key.rest().starts_with(prefix.as_bytes());
    if let Message::Submit { request: Request::Commit { commit, .. }, .. } = message {
        commit.writes.retain_mut(|(key, write)| match write {
            Write::Put(bytes) if is_meant(key) => {
                let value = Head::value_of(bytes).and_then(replace);
                value.map(|value| *bytes = Head::plain(value).encode()).is_some()
            }
            _ => true,
        });
    }
    Verdict::Pass
}
