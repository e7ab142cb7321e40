//! Judges schedules, jobs, barriers and locks, by the ledger and by what their space holds.

use super::appends::check_lists;
use super::{Checker, Violation};
use crate::JobScript;
use crate::service::{Inventory, JobRequest, Ledger, ScheduleRequest};
use atoll_model::job::{Job, State};

/// Checks what must hold at every moment.
pub(crate) fn check_safety(ledger: &Ledger, inventory: &Inventory) -> Result<(), Violation> {
    if let Some(section) = ledger.sections.iter().find(|it| it.left != it.found) {
        let [left, found] = [&section.left, &section.found].map(|it| it.escape_ascii());
        let evidence = format!("{} had a lock while {left} became {found}", section.holder);
        return Checker::MutualExclusion.fails(evidence);
    }
    for crossing in &ledger.crossings {
        if let Some(late) = crossing.finished.iter().position(|&it| it < crossing.barrier) {
            let (worker, barrier) = (&crossing.worker, crossing.barrier);
            return Checker::Barrier
                .fails(format!("{worker} passed {barrier} before worker {late}"));
        }
    }
    ledger.lists.iter().try_for_each(|(job, lists)| check_lists(job, lists))?;
    for (&id, times_ms) in &inventory.fired {
        let request = &ledger.schedules[id];
        if !are_due(request, times_ms) {
            return Checker::Schedule.fails(format!("{request:?} was called at {times_ms:?}"));
        }
    }
    match ledger.errors.first() {
        Some(error) => Checker::Errors.fails(format!("the service gave {error:?}")),
        None => Ok(()),
    }
}

/// Checks what must hold once a healed cluster has had time to finish everything.
pub(crate) fn check_ends(ledger: &Ledger, inventory: &Inventory) -> Result<(), Violation> {
    let is_schedule = |leftover: &&String| leftover.starts_with("Schedule");
    if let Some(schedule) = inventory.leftovers.iter().find(is_schedule) {
        return Checker::Schedule.fails(format!("{schedule} still waits, or has failed"));
    }
    for (id, request) in ledger.schedules.iter().enumerate() {
        let calls = inventory.fired.get(&id).map_or(0, Vec::len);
        let may_be_cancelled = matches!(request.cancel, Some(None | Some(Ok(()))));
        let exists = request.reply == Some(Ok(())) || calls > 0;
        if exists && !may_be_cancelled && calls < all_calls(request) {
            return Checker::Schedule.fails(format!("{request:?} has had only {calls} calls"));
        }
    }

    if !inventory.leftovers.is_empty() {
        return Checker::JobEnd.fails(format!("jobs have left {:?}", inventory.leftovers));
    }
    let is_unknown = |request: &&JobRequest| request.reply.is_none();
    let mut unknown = ledger.jobs.iter().filter(is_unknown).count();
    for job in &inventory.jobs {
        let request = ledger.jobs.iter().find(|it| it.reply == Some(Ok(job.id.clone())));
        if !has_ended_as_scripted(job, request.is_some_and(|it| it.may_be_cancelled)) {
            return Checker::JobEnd.fails(format!("{job:?} has not ended as its script does"));
        }
        match unknown.checked_sub(request.is_none().into()) {
            Some(left) => unknown = left,
            None => return Checker::AtMostOnce.fails(format!("nobody has started {job:?}")),
        }
    }
    let is_lost = |request: &&JobRequest| matches!(&request.reply, Some(Ok(id)) if inventory.jobs.iter().all(|job| job.id != *id));
    match ledger.jobs.iter().find(is_lost) {
        Some(request) => {
            Checker::Durability.fails(format!("a job of {:?} is gone", request.script))
        }
        None => Ok(()),
    }
}

fn all_calls(request: &ScheduleRequest) -> usize {
    if request.every_ms.is_some() { Inventory::REPEATS } else { 1 }
}

/// Whether a schedule could be called at these times: not early, and once in each period.
fn are_due(request: &ScheduleRequest, times_ms: &[u64]) -> bool {
    let most = match request {
        ScheduleRequest { reply: Some(Err(_)), .. } => 0,
        // After its last call there would have been nothing to cancel.
        ScheduleRequest { cancel: Some(Some(Ok(()))), .. } => all_calls(request) - 1,
        _ => all_calls(request),
    };
    let every_ms = request.every_ms.unwrap_or(u64::MAX);
    let period = |time_ms: &u64| Some(time_ms.checked_sub(request.at_ms)? / every_ms);
    let periods: Option<Vec<_>> = times_ms.iter().map(period).collect();
    periods.is_some_and(|it| it.len() <= most && it.is_sorted_by(|one, next| one < next))
}

fn has_ended_as_scripted(job: &Job<()>, may_be_cancelled: bool) -> bool {
    let error = job.error.as_ref().map(|error| &error.code[..]);
    match (JobScript::named(&job.function), job.state) {
        (_, State::Cancelled) => may_be_cancelled,
        (Some(JobScript::Barriers | JobScript::Locks | JobScript::Appends), State::Done) => true,
        (Some(JobScript::Failure), State::Failed) => error == Some("failure"),
        (Some(JobScript::Timeout), State::Failed) => error == Some("guest_timeout"),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The checker that objects if an acknowledged schedule for time 100 is called at these times.
    fn objection(every_ms: Option<u64>, times_ms: &[u64]) -> Option<Checker> {
        let request = ScheduleRequest { at_ms: 100, every_ms, reply: Some(Ok(())), cancel: None };
        let ledger = Ledger { schedules: vec![request], ..Ledger::default() };
        let inventory = Inventory { fired: [(0, times_ms.into())].into(), ..Inventory::default() };
        let checked = check_safety(&ledger, &inventory).and(check_ends(&ledger, &inventory));
        checked.err().map(|violation| violation.checker)
    }

    #[test]
    fn a_call_that_is_missing_early_or_repeated_within_its_period_fails() {
        assert_eq!(objection(None, &[100]), None);
        assert_eq!(objection(Some(10), &[109, 110, 500]), None);
        for (every_ms, times_ms) in
            [(None, &[][..]), (None, &[99]), (None, &[100, 200]), (Some(10), &[100, 109, 120])]
        {
            assert_eq!(objection(every_ms, times_ms), Some(Checker::Schedule), "{times_ms:?}");
        }
    }
}
