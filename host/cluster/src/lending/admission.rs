//! Scan resistance: whether a host that is full gives up its oldest cell for a new one.
//!
//! A scan that goes round more data than fits needs next the cell that it used longest ago. An order by
//! age evicts just that one, and so never hits. As in LIRS, a cell therefore stays for as long as cells
//! here take to be used again, and newcomers are refused meanwhile.
//!
//! That time is learnt. Each use draws it towards twice the time that the cell had waited. Each cell that
//! goes unused lengthens it, so it outgrows any loop.

/// It lengthens by e to this power while all cells go unused once.
const GROWTH: f64 = 2.0;
const LONGEST_MS: f64 = 600_000.0;
/// One newcomer in this many is admitted regardless, so that a new working set can show itself.
const PROBE_ONE_IN: u32 = 64;

#[derive(Default)]
pub(super) struct Admission {
    reuse_ms: f64,
    refusals: u32,
}

impl Admission {
    /// Notes the use of one of so many `cells`, which had been unused for `idle_ms`.
    pub fn note_use(&mut self, idle_ms: u64, cells: usize) {
        let target_ms = LONGEST_MS.min(2.0 * idle_ms as f64);
        self.reuse_ms += (target_ms - self.reuse_ms) / cells.max(1) as f64;
    }

    /// Whether the oldest of so many `cells`, which has been unused for `idle_ms`, is to go.
    pub fn displaces(&mut self, idle_ms: u64, cells: usize) -> bool {
        if (idle_ms as f64) < self.reuse_ms {
            self.refusals = (self.refusals + 1) % PROBE_ONE_IN;
            return self.refusals == 0;
        }
        // A cell that has been left over from long ago says nothing of the present loop.
        let waited_ms = if self.reuse_ms < 1.0 { idle_ms as f64 } else { self.reuse_ms };
        self.reuse_ms = LONGEST_MS.min(waited_ms * (1.0 + GROWTH / cells.max(1) as f64));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::VecDeque;

    const CELLS: usize = 200;

    /// A host that is lent each cell that a reader has just used, one in each millisecond.
    #[derive(Default)]
    struct Host {
        admission: Admission,
        oldest_first: VecDeque<(usize, u64)>,
        now_ms: u64,
    }

    impl Host {
        /// Reads each of `cells` so many times over, and gives the hits of the last pass.
        fn scan(&mut self, cells: std::ops::Range<usize>, passes: usize) -> usize {
            let mut pass = || cells.clone().filter(|&cell| self.read(cell)).count();
            (0..passes).fold(0, |_, _| pass())
        }

        fn read(&mut self, cell: usize) -> bool {
            self.now_ms += 1;
            let found = self.oldest_first.iter().position(|it| it.0 == cell);
            if let Some((_, used_ms)) = found.and_then(|at| self.oldest_first.remove(at)) {
                self.admission.note_use(self.now_ms - used_ms, CELLS);
            }
            if self.oldest_first.len() == CELLS {
                let idle_ms = self.now_ms - self.oldest_first[0].1;
                self.oldest_first.pop_front_if(|_| self.admission.displaces(idle_ms, CELLS));
            }
            if self.oldest_first.len() < CELLS {
                self.oldest_first.push_back((cell, self.now_ms));
            }
            found.is_some()
        }
    }

    #[test]
    fn a_loop_that_does_not_fit_hits_nearly_all_that_the_host_can_hold() {
        for length in [CELLS + 10, 3 * CELLS, 8 * CELLS] {
            let hits = Host::default().scan(0..length, 4);
            assert!(hits > CELLS * 8 / 10, "{hits} hits in a loop of {length}");
        }
    }

    #[test]
    fn a_working_set_that_fits_takes_the_place_of_a_loop_that_has_ended() {
        let mut host = Host::default();
        host.scan(1_000..1_000 + 3 * CELLS, 4);
        assert_eq!(host.scan(0..CELLS / 2, 20), CELLS / 2);
    }
}
