//! Delays rejections once there are very many.
//!
//! A rejection costs nearly as much as a small request. Clients that sent again as soon as they were
//! refused would leave the node no time for the requests that it has admitted.

use super::connections::Owner;
use ahash::AHashMap;
use parking_lot::Mutex;
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;

const PROMPT_PER_SECOND: u32 = 500;
/// This many of each owner's are prompt whatever the others do.
const OWN_PER_SECOND: u32 = 10;
/// Twice what `Retry-After` asks for.
const LEAST_DELAY: Duration = Duration::from_secs(2);
const LONGEST_DELAY: Duration = Duration::from_secs(5);
/// Between those, the delay is such that about this many of the held ones go in a second.
const HELD_PER_SECOND: u32 = 1_000;

pub struct RejectionThrottle {
    window: Mutex<Window>,
    held: Semaphore,
    most_held: usize,
}

/// The rejections of one second.
struct Window {
    start: Instant,
    rejections: u32,
    by_owner: AHashMap<Owner, u32>,
}

impl Window {
    fn new() -> Self {
        Self { start: Instant::now(), rejections: 0, by_owner: AHashMap::new() }
    }

    /// Counts a rejection, and says whether it is one too many.
    fn count(&mut self, owner: Owner) -> bool {
        let own = self.by_owner.entry(owner).or_default();
        (*own, self.rejections) = (*own + 1, self.rejections + 1);
        self.rejections > PROMPT_PER_SECOND && *own > OWN_PER_SECOND
    }
}

impl RejectionThrottle {
    /// It holds up to `most` at once, and lets others pass.
    pub(super) fn new(most: usize) -> Self {
        Self { window: Mutex::new(Window::new()), held: Semaphore::new(most), most_held: most }
    }

    /// Counts a rejection, and waits until it may be sent.
    pub async fn delay(&self, owner: Owner) {
        let is_excess = {
            let mut window = self.window.lock();
            if window.start.elapsed().as_secs() > 0 {
                *window = Window::new();
            }
            window.count(owner)
        };
        if is_excess && let Ok(_held) = self.held.try_acquire() {
            tokio::time::sleep(delay_among(self.most_held - self.held.available_permits())).await;
        }
    }
}

fn delay_among(held: usize) -> Duration {
    (Duration::from_secs(held as u64) / HELD_PER_SECOND).clamp(LEAST_DELAY, LONGEST_DELAY)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_rejections_is_held_back_and_another_owner_s_is_not() {
        let mut window = Window::new();
        assert_eq!((0..600).filter(|_| window.count(Owner(1))).count(), 100);
        assert!(!window.count(Owner(2)));
    }

    #[test]
    fn the_more_are_held_the_longer_each_is_within_bounds() {
        assert_eq!(
            [1, 3_500, 1_000_000].map(|held| delay_among(held).as_millis()),
            [2_000, 3_500, 5_000]
        );
    }
}
