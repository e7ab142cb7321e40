//! Holds refusals back once there are very many.
//!
//! A refusal costs nearly as much as a small request. Clients that sent again as soon as they were
//! refused would leave the node no time for the requests that it has admitted.

use ahash::AHashMap;
use parking_lot::Mutex;
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;

const PROMPT_PER_SECOND: u32 = 500;
/// This many of each party's are prompt whatever the others do.
const OWN_PER_SECOND: u32 = 10;
/// Twice what `Retry-After` asks for.
const DELAY: Duration = Duration::from_secs(2);

pub struct Brake {
    second: Mutex<Second>,
    held: Semaphore,
}

struct Second {
    start: Instant,
    refusals: u32,
    by_party: AHashMap<u64, u32>,
}

impl Second {
    fn new() -> Self {
        Self { start: Instant::now(), refusals: 0, by_party: AHashMap::new() }
    }

    /// Counts a refusal, and says whether it is one too many.
    fn count(&mut self, party: u64) -> bool {
        let own = self.by_party.entry(party).or_default();
        (*own, self.refusals) = (*own + 1, self.refusals + 1);
        self.refusals > PROMPT_PER_SECOND && *own > OWN_PER_SECOND
    }
}

impl Brake {
    /// It holds up to `most` at once, and lets others pass.
    pub fn new(most: usize) -> Self {
        Self { second: Mutex::new(Second::new()), held: Semaphore::new(most) }
    }

    /// Counts a refusal, and waits until it may be sent.
    pub async fn apply(&self, party: u64) {
        let is_excess = {
            let mut second = self.second.lock();
            if second.start.elapsed().as_secs() > 0 {
                *second = Second::new();
            }
            second.count(party)
        };
        if is_excess && let Ok(_held) = self.held.try_acquire() {
            tokio::time::sleep(DELAY).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_refusals_is_held_back_and_another_party_s_is_not() {
        let mut second = Second::new();
        assert_eq!((0..600).filter(|_| second.count(1)).count(), 100);
        assert!(!second.count(2));
    }
}
