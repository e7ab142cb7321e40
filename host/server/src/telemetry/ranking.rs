//! The counts of all tenants in a bounded number of rows, each of which only rises.
//!
//! It is a top-k by a score that decays. At each update, what the busiest have done since the last
//! goes to their own rows, and what the others have done goes to the row `*`. So a row's rise is
//! right whoever has come or gone.

use crate::envelope::survey::Counts;
use ahash::AHashMap;
use atoll_model::TenantId;
use std::cmp::Reverse;

const NAMED_TENANTS: usize = 100;
const OTHERS: &str = "*";

#[derive(Default)]
struct Standing {
    /// Its counts at the last update.
    seen: Counts,
    /// The part of those that is in its own row.
    shown: Counts,
    /// Its recent work. It halves at each update.
    score: u64,
}

#[derive(Default)]
pub struct Ranking {
    standings: AHashMap<TenantId, Standing>,
    others: Option<Counts>,
}

fn work(counts: &Counts) -> u64 {
    counts.requests.iter().sum::<u64>() + counts.calls + counts.commits + counts.cpu_us / 1_000
}

impl Ranking {
    /// The rows, given each tenant's counts, which are no older than those of the last update.
    pub fn update<'a>(
        &mut self,
        tenants: impl Iterator<Item = (TenantId, &'a str, Counts)>,
    ) -> Vec<(String, Counts)> {
        let mut before = std::mem::take(&mut self.standings);
        let rate = |(id, name, counts): (TenantId, &'a str, Counts)| {
            let mut standing = before.remove(&id).unwrap_or_default();
            standing.score = standing.score / 2 + work(&counts) - work(&standing.seen);
            (id, name, counts, standing)
        };
        let mut ranked: Vec<_> = tenants.map(rate).collect();
        ranked.sort_by_cached_key(|(_, _, counts, it)| Reverse((it.score, work(counts))));
        let mut rows = Vec::new();
        for (id, name, counts, mut standing) in ranked {
            let seen = std::mem::replace(&mut standing.seen, counts.clone());
            if rows.len() < NAMED_TENANTS {
                standing.shown.add_rise(seen, counts);
                rows.push((name.to_owned(), standing.shown.clone()));
            } else {
                self.others.get_or_insert_default().add_rise(seen, counts);
            }
            self.standings.insert(id, standing);
        }
        rows.extend(self.others.clone().map(|counts| (OTHERS.to_owned(), counts)));
        rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ten_thousand_tenants_make_few_rows_that_only_rise_and_lose_nothing() {
        let (mut rng, mut ranking) = (fastrand::Rng::with_seed(1), Ranking::default());
        let names: Vec<_> = (0..10_000).map(|id| id.to_string()).collect();
        let (mut calls, mut last) = (vec![0; names.len()], AHashMap::<String, u64>::new());
        for _ in 0..10 {
            calls.iter_mut().for_each(|count| *count += rng.u64(..10));
            let busiest = rng.usize(..names.len());
            calls[busiest] += 1_000;
            let rows =
                ranking.update(names.iter().zip(&calls).zip(0..).map(|((name, &calls), id)| {
                    (TenantId(id), name.as_str(), Counts { calls, ..Counts::default() })
                }));
            assert_eq!((rows.len(), &rows[0].0), (NAMED_TENANTS + 1, &names[busiest]));
            for (name, counts) in rows {
                assert!(last.insert(name, counts.calls).unwrap_or_default() <= counts.calls);
            }
            assert_eq!(last.values().sum::<u64>(), calls.iter().sum::<u64>());
        }
        ranking.update(std::iter::empty());
        assert!(ranking.standings.is_empty());
    }
}
