//! Stat-ahead, as Lustre calls it: when a program looks up one name of a directory after another, the
//! entries that follow are fetched with their inodes, in two requests for all.
//!
//! `ls -l`, `find`, `git status` and `tar` go in the order of the listing, which is that of the names.
//! The window grows while what was fetched is used, and shrinks when it is not.

use crate::remote::MAX_CACHED_PAGE;
use ahash::AHashMap;
use atoll_fs::Ino;
use parking_lot::Mutex;
use std::time::{Duration, Instant};

const MIN_WINDOW: u32 = 16;
const GROWTH: u32 = 4;
/// A look-up that misses costs as much as fetching far more entries than this.
const ENTRIES_PER_HIT: u32 = 16;
const MAX_DIRECTORIES: usize = 1_024;

struct Streak {
    missed_at: Instant,
    /// The entries that were last fetched, and the look-ups that have hit since.
    window: u32,
    hits: u32,
}

pub struct StatAhead {
    /// How long what is fetched may be used.
    ttl: Duration,
    streaks: Mutex<AHashMap<Ino, Streak>>,
}

impl StatAhead {
    pub fn new(ttl: Duration) -> Self {
        Self { ttl, streaks: Mutex::default() }
    }

    pub fn note_hit(&self, directory: Ino) {
        self.streaks.lock().entry(directory).and_modify(|it| it.hits = it.hits.saturating_add(1));
    }

    /// How many entries to fetch for a look-up that has missed, if any.
    pub fn window(&self, directory: Ino) -> Option<u32> {
        let streak = self.streaks.lock().remove(&directory)?;
        let has_paid = streak.hits >= streak.window / ENTRIES_PER_HIT;
        let window = if has_paid { streak.window * GROWTH } else { streak.window / GROWTH };
        (streak.missed_at.elapsed() < self.ttl).then_some(window.clamp(MIN_WINDOW, MAX_CACHED_PAGE))
    }

    /// Notes that such a look-up has found its name. One that has not, as before a create, ends a streak.
    pub fn note_found(&self, directory: Ino, window: Option<u32>) {
        let mut streaks = self.streaks.lock();
        if streaks.len() == MAX_DIRECTORIES {
            streaks.clear();
        }
        let streak = Streak { missed_at: Instant::now(), window: window.unwrap_or(0), hits: 0 };
        streaks.insert(directory, streak);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_follows_the_hits_and_a_missing_name_closes_it() {
        let (ahead, directory) = (StatAhead::new(Duration::MAX), Ino(2));
        let miss = |hits| {
            let window = ahead.window(directory);
            ahead.note_found(directory, window);
            (0..hits).for_each(|_| ahead.note_hit(directory));
            window.unwrap_or(0)
        };
        assert_eq!(
            [0, 15, 63, 255, 1_023, 9, 0, 0, 0].map(miss),
            [0, 16, 64, 256, 1_024, 1_024, 256, 64, 16]
        );
        assert_eq!([(); 2].map(|()| ahead.window(directory)), [Some(16), None]);
    }
}
