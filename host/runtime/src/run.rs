//! Runs of calls: what one call has taken from tables that all cores share is kept for the next.
//!
//! A cache line that another core has written takes as long to fetch as a tenth of a short call. So
//! within a run, which is on one thread and awaits nothing, a call leaves its slot and its instance to
//! the next, and its time is added up here. All of it is given back when the run ends.

use std::any::Any;
use std::cell::RefCell;
use std::time::Duration;

struct Run {
    guest_time: Duration,
    /// An `Option` of what the last call has left.
    kept: Box<dyn Any>,
}

thread_local! {
    static RUN: RefCell<Option<Run>> = const { RefCell::new(None) };
}

/// Makes `calls` a run, and gives their guests' time and what the last has left.
pub(crate) fn scope<K: 'static, R>(calls: impl FnOnce() -> R) -> (R, Duration, Option<K>) {
    let outer = RUN.replace(Some(Run { guest_time: Duration::ZERO, kept: Box::new(None::<K>) }));
    let result = calls();
    let kept = swap(None);
    (result, RUN.replace(outer).expect("the run is under way").guest_time, kept)
}

/// Leaves something for the next call, and takes what the last has left. Outside a run it gives the
/// same back.
pub(crate) fn swap<K: 'static>(left: Option<K>) -> Option<K> {
    RUN.with_borrow_mut(|run| match run.as_mut().and_then(|run| run.kept.downcast_mut()) {
        Some(kept) => std::mem::replace(kept, left),
        None => left,
    })
}

pub(crate) fn is_under_way() -> bool {
    RUN.with_borrow(Option::is_some)
}

pub(crate) fn add_time(time: Duration) {
    RUN.with_borrow_mut(|run| run.iter_mut().for_each(|run| run.guest_time += time));
}
