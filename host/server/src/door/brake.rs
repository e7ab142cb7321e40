//! Holds refusals back once there are very many.
//!
//! A refusal costs nearly as much as a small request. Clients that sent again as soon as they were
//! refused would leave the node no time for the requests that it has admitted.

use parking_lot::Mutex;
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;

const PROMPT_PER_SECOND: u32 = 500;
/// Twice what `Retry-After` asks for.
const DELAY: Duration = Duration::from_secs(2);

pub struct Brake {
    /// When this second began, and its refusals.
    second: Mutex<(Instant, u32)>,
    held: Semaphore,
}

impl Brake {
    /// It holds up to `most` at once, and lets others pass.
    pub fn new(most: usize) -> Self {
        Self { second: Mutex::new((Instant::now(), 0)), held: Semaphore::new(most) }
    }

    /// Counts a refusal, and waits until it may be sent.
    pub async fn apply(&self) {
        if self.count() > PROMPT_PER_SECOND
            && let Ok(_held) = self.held.try_acquire()
        {
            tokio::time::sleep(DELAY).await;
        }
    }

    fn count(&self) -> u32 {
        let (start, count) = &mut *self.second.lock();
        if start.elapsed().as_secs() > 0 {
            (*start, *count) = (Instant::now(), 0);
        }
        *count += 1;
        *count
    }
}
