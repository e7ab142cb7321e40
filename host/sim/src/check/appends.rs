//! Judges the lists of a job with local commits, by nothing but what they hold.

use super::{Checker, Violation};
use crate::service::appends::{Append, End, Lists, STEPS};

pub(crate) fn check_lists(job: &str, lists: &Lists) -> Result<(), Violation> {
    let fails = |evidence: String| Checker::LocalCommits.fails(format!("in job {job}, {evidence}"));
    let ends = lists.end.iter().flat_map(|end| (0..).zip(&end.own));
    let all: Vec<_> =
        lists.shown.iter().map(|(worker, list)| (*worker, list)).chain(ends).collect();
    // A list only grows, so what was ever shown of it is the start of its longest state.
    for &(worker, list) in &all {
        let states = all.iter().filter(|it| it.0 == worker).map(|it| it.1);
        let longest = states.max_by_key(|it| it.len()).expect("it has this one");
        if !longest.starts_with(list) {
            return fails(format!("step {} of worker {worker} was shown, and undone", list.len()));
        }
    }
    let Some(End { own, shared }) = &lists.end else { return Ok(()) };
    let mut appends = 0;
    for (worker, list) in (0..).zip(own) {
        if list.len() != STEPS {
            return fails(format!("worker {worker} passed the barrier after {} steps", list.len()));
        }
        for (step, &Append { shared_at, .. }) in list.iter().enumerate() {
            appends += usize::from(shared_at.is_some());
            if shared_at.is_some_and(|at| shared.get(at) != Some(&(worker, step))) {
                return fails(format!("step {step} of worker {worker} is not in the shared list"));
            }
        }
    }
    if appends != shared.len() {
        return fails(format!("{appends} appends have made {} entries", shared.len()));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_that_was_shown_and_then_made_again_fails() {
        let list = |incarnations: &[u32]| {
            (
                0,
                incarnations
                    .iter()
                    .map(|&incarnation| Append { incarnation, shared_at: None })
                    .collect(),
            )
        };
        for (first, is_sound) in [(&[1][..], true), (&[1, 1], false)] {
            let lists = Lists { shown: vec![list(first), list(&[1, 2, 2])], end: None };
            assert_eq!(check_lists("1", &lists).is_ok(), is_sound);
        }
    }
}
