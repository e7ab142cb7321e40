//! Jobs' ids, which sort in the order in which the jobs' starts committed.
//!
//! An id begins with a hybrid logical timestamp: the transaction's time, or one more than that of
//! the space's newest job if that is no earlier. Two starts conflict, so the later sees the other's
//! id. The rest is random, so that an id cannot be guessed.

use super::cells::RECORDS;
use crate::Env;
use atoll_model::{CellKind, KeyRange, Objects, Result};
use atoll_txn::Transaction;

const TIME_DIGITS: usize = 11;

/// The id for a job that `transaction` starts.
pub async fn next(transaction: &mut Transaction, env: &impl Env) -> Result<String> {
    let records = KeyRange::with_prefix(RECORDS.as_bytes());
    let newest = transaction.last_key(CellKind::Job, records).await?;
    Ok(after(newest.as_ref().map(|key| &key[RECORDS.len()..]), transaction.now_ms(), env.random()))
}

fn after(newest: Option<&[u8]>, now_ms: u64, random: [u8; 8]) -> String {
    let time_of =
        |id: &[u8]| u64::from_str_radix(str::from_utf8(id.get(..TIME_DIGITS)?).ok()?, 16).ok();
    let time = newest.and_then(time_of).map_or(now_ms, |newest| now_ms.max(newest + 1));
    format!("{time:0TIME_DIGITS$x}{}", hex::encode(random))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_id_sorts_after_the_last_though_the_clock_stands_still_or_goes_back() {
        let (mut rng, mut now_ms) = (fastrand::Rng::with_seed(1), 1_800_000_000_000);
        let mut newest = after(None, now_ms, [0; 8]);
        for _ in 0..1_000 {
            now_ms = now_ms.saturating_add_signed([0, 0, 1, 5_000, -5_000][rng.usize(..5)]);
            let id = after(Some(newest.as_bytes()), now_ms, rng.u64(..).to_le_bytes());
            assert!(id > newest && id.len() == newest.len(), "{id} follows {newest}");
            newest = id;
        }
    }
}
