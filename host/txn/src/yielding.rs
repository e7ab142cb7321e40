//! A pause in long work, on any runtime.

use std::future::poll_fn;
use std::task::Poll;

/// Lets the tasks that are ready run first.
pub fn yield_once() -> impl Future<Output = ()> {
    let mut has_paused = false;
    poll_fn(move |context| {
        if std::mem::replace(&mut has_paused, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
}
