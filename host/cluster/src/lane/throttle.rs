//! Slows writers down while a disk is behind, by holding back the replies to their commits.
//!
//! A client that waits for its replies then sends less, and nothing is refused or run again. As in
//! ZFS's write throttle, the rate that is allowed falls from no limit, where a backlog begins to
//! matter, to nothing at its bound. So it settles at what the disk takes, with no need to measure that.
//!
//! Each space has the rate to itself, so one that writes little is not slowed by its neighbours.

use super::logged::Logged;
use crate::{CommitId, Done};
use atoll_model::{SpaceId, Version};
use std::collections::BTreeMap;
use std::ops::Range;

/// What a cell costs a holder besides its key and bytes.
const CELL_BYTES: usize = 128;
/// A space may be this far ahead of the rate, since replies are released only now and then.
const BURST_US: u64 = 1_000 * crate::TICK_MS;
/// Soon after this a session inquires about its commit, and is told.
const MAX_DELAY_US: u64 = 300_000;

/// The bytes a second to allow at a backlog within `band`. Halfway through, that is the band's width.
pub(crate) fn rate_for(backlog: u64, band: Range<u64>) -> Option<u64> {
    let over = backlog.checked_sub(band.start).filter(|&over| over > 0)?;
    let (width, left) = (band.end - band.start, band.end.saturating_sub(backlog));
    Some(u64::try_from(u128::from(width) * u128::from(left) / u128::from(over)).unwrap_or(u64::MAX))
}

#[derive(Default)]
pub(super) struct Throttle {
    /// In bytes a second.
    rate: Option<u64>,
    now_us: u64,
    /// When each space's commits so far will have been paid for.
    paid_until_us: BTreeMap<SpaceId, u64>,
    /// By the millisecond at which they are due.
    held: BTreeMap<u64, Vec<(CommitId, Done)>>,
}

impl Throttle {
    /// Sets the rate, and gives the replies that have become due.
    pub fn advance(
        &mut self,
        now_ms: u64,
        rate: Option<u64>,
    ) -> impl Iterator<Item = (CommitId, Done)> {
        (self.rate, self.now_us) = (rate, now_ms * 1_000);
        self.paid_until_us.retain(|_, paid_us| rate.is_some() && *paid_us > self.now_us);
        let last_ms = if rate.is_some() { now_ms } else { u64::MAX };
        self.held.extract_if(..=last_ms, |_, _| true).flat_map(|(_, replies)| replies)
    }

    /// Takes the reply to a commit if that must wait, and says whether it has.
    #[inline]
    pub fn holds(&mut self, version: Version, commit: &Logged) -> bool {
        let Some(rate) = self.rate else { return false };
        let cells = commit.writes.iter();
        let bytes =
            cells.map(|(key, it)| CELL_BYTES + key.as_bytes().len() + it.map_or(0, <[u8]>::len));
        let cost_us = bytes.sum::<usize>() as u64 * 1_000_000 / rate.max(1);
        let paid_us = self.paid_until_us.entry(commit.space).or_insert(self.now_us);
        *paid_us = (*paid_us + cost_us).min(self.now_us + BURST_US + MAX_DELAY_US);
        let is_early = *paid_us > self.now_us + BURST_US;
        if is_early {
            let due_ms = (*paid_us - BURST_US) / 1_000;
            self.held.entry(due_ms).or_default().push((commit.id, commit.done(version)));
        }
        is_early
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_falls_from_no_limit_to_nothing_over_the_band() {
        let rates =
            [0, 1_000, 1_001, 1_500, 1_900, 2_000, 9_000].map(|it| rate_for(it, 1_000..2_000));
        assert_eq!(rates, [None, None, Some(999_000), Some(1_000), Some(111), Some(0), Some(0)]);
    }
}
