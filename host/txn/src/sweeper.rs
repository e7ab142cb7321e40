//! Deletes what nobody can read any more: expired objects, and runs that no object points at.
//!
//! A region's primary finds them in its own store, and deletes them in ordinary transactions.

use crate::cells::Cells;
use crate::runs::recorded_size;
use crate::{CHUNK_BYTES, Cluster, Transaction, body};
use atoll_cluster::SpaceRef;
use atoll_model::{CellKey, CellKind, CellRange, Head, Result, Run, RunId, SpaceId};

/// The most candidates, and the most blocks, in one transaction.
const CANDIDATES: usize = 256;
const BLOCKS: u32 = 4_096;
/// A replaced run stays for downloads that are under way: this long, and as long again as it takes
/// to send at `GRACE_BYTES_PER_MS`.
const GRACE_MS: u64 = 5_000;
const GRACE_BYTES_PER_MS: u64 = 20 << 10;

/// What this node's regions of one space have that is due.
pub struct Garbage {
    pub space: SpaceRef,
    /// The ids of the schedules whose time has come, the earliest first.
    pub schedules: Vec<String>,
    /// The cells to give to [`Cluster::sweep`].
    pub cells: Vec<CellKey>,
}

fn schedule_of(timer: CellKey) -> String {
    String::from_utf8_lossy(timer.rest()).into()
}

impl Cluster {
    /// Looks into each space that is `wanted`. It waits for nothing, so a space that is out of
    /// reach delays no other.
    pub fn find_garbage(&self, wanted: impl Fn(SpaceId) -> bool) -> Vec<Garbage> {
        let found = self.garbage(CANDIDATES, wanted);
        let divide = |(space, mut cells): (SpaceRef, Vec<CellKey>)| {
            let timers = cells.extract_if(.., |key| key.is(CellKind::Timer));
            let schedules = timers.map(schedule_of).collect();
            Garbage { space, schedules, cells }
        };
        found.into_iter().map(divide).collect()
    }

    /// As [`Garbage::schedules`], for one space and only of the timers in memory.
    pub fn due_schedules(&self, space: SpaceRef) -> Vec<String> {
        let timers = self.shard(space.lane).due_timers(space.id, CANDIDATES);
        timers.into_iter().map(schedule_of).collect()
    }

    /// Deletes those of `cells` that are garbage still, in one transaction. Says whether there was
    /// so much that the space should be looked into again at once.
    pub async fn sweep(&self, space: SpaceRef, cells: &[CellKey]) -> bool {
        if cells.is_empty() {
            return false;
        }
        let body = body!(|it| it.0.cells.sweep(cells).await);
        let swept = self.transact(space, body).await;
        let swept =
            swept.inspect_err(|error| tracing::debug!(space = %space.id, %error, "a sweep failed"));
        swept.is_ok_and(|(was_full, _)| was_full)
    }
}

impl Transaction {
    /// Lets it commit when there is no room. It is for the host's own records, of bounded size.
    pub fn waive_room(&mut self) {
        self.0.cells.is_cleanup = true;
    }
}

impl Cells {
    /// Says whether it did as much as one transaction may.
    async fn sweep(&mut self, keys: &[CellKey]) -> Result<bool> {
        self.is_cleanup = true;
        let (now_ms, mut blocks_left) = (self.now_ms(), BLOCKS);
        for key in keys {
            let Some(cell) = self.get_stored(key).await? else { continue };
            let head = self.decode(cell.bytes)?;
            let is_expired = head.expires_at_ms.is_some_and(|time_ms| time_ms <= now_ms);
            let Some((id, owner)) = key.as_run() else {
                if is_expired {
                    self.delete(key.clone());
                }
                continue;
            };

            let run = Run { id, size: recorded_size(&head)? };
            if !is_expired {
                // A head never returns to a run that it has left, so a later write of it changes nothing.
                let owned =
                    self.peek(&owner).await?.map(|cell| Head::decode(cell.bytes)).transpose()?;
                if head.expires_at_ms.is_some()
                    || owned.and_then(|head| head.run()).is_some_and(|it| it.id == id)
                {
                    continue;
                }
                // Anything smaller is downloaded in one transaction.
                if run.size > CHUNK_BYTES as u64 {
                    self.put_record(
                        &owner,
                        run,
                        Some(now_ms + GRACE_MS + run.size / GRACE_BYTES_PER_MS),
                    );
                    continue;
                }
            }
            if !self.delete_blocks(id, &mut blocks_left).await? {
                self.put_record(&owner, run, Some(now_ms));
                return Ok(true);
            }
            self.delete(key.clone());
        }
        Ok(keys.len() == CANDIDATES && self.has_writes())
    }

    /// Deletes up to `left` blocks of a run, and says whether that was all. It looks for them
    /// rather than go by the size, so that a hole costs nothing.
    async fn delete_blocks(&mut self, run: RunId, left: &mut u32) -> Result<bool> {
        let mut rest =
            Some(CellRange { start: CellKey::block(run, 0), end: CellKey::block(run, u32::MAX) });
        while let Some(range) = rest.take_if(|_| *left > 0) {
            let blocks;
            (blocks, rest) = self.scan(range, *left, false).await?;
            *left -= blocks.len() as u32;
            blocks.into_iter().for_each(|(key, _)| self.delete(key));
        }
        Ok(rest.is_none())
    }
}
