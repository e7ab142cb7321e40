//! The one checkpoint of a node, at which its shards take turns.
//!
//! A flush has the cells of one shard, and one is on its way at a time. Shards that have work get the
//! disk in round-robin order, each once the node's fellow holders have let it write (`writing`). Steps of
//! compaction take their turns in the same way: when no flush waits, or first if the disk says so.
//!
//! Damage is the checkpoint's and so every shard's. It is replaced once no shard holds anything, by
//! one flush that has the notes on all lanes. A lane without its note would be replayed as if the
//! regions that it once copied were still there.

use super::writing::Writing;
use crate::context::Context;
use crate::shard::{Shard, Shards};
use atoll_store::tier::{Compaction, Flush, Flushed};
use std::collections::BTreeSet;

/// What the disk is to do next.
#[derive(Debug)]
pub enum CheckpointWrite {
    /// To be answered with `handle_flushed`.
    Flush(Flush),
    /// One step, to be answered with `handle_compacted`.
    Compaction {
        /// Whether writers may be waiting for it.
        is_urgent: bool,
    },
}

#[derive(Default)]
pub(super) struct Checkpoints {
    pub writing: Writing,
    pub compaction: Compaction,
    /// What is wrong with the checkpoint, if anything.
    pub damage: Option<String>,
    /// The shard whose turn it is, or was last.
    shard: usize,
    /// Whether the turn is for compaction instead.
    is_compacting: bool,
    /// The shard whose last flush has cells that are yet to be marked as clean.
    marking: Option<usize>,
    /// The flush that is to start a new checkpoint.
    fresh: Option<Flush>,
    in_flight: Option<Source>,
    /// For each part, what [`Self::finish`] waits for at most.
    goals: Vec<Goal>,
}

/// Whose write is on its way.
enum Source {
    Shard,
    Fresh,
    Compaction,
}

struct Goal {
    write: u64,
    checkpoints: u64,
}

impl Checkpoints {
    pub fn tick(&mut self, cx: &mut Context, shards: &Shards) {
        self.writing.tick(cx);
        if let Some(cause) = shards.each().find_map(|shard| shard.holder.damage.clone()) {
            self.handle_damage(cx, shards, cause);
        }
        self.ask_for_turn(cx, shards);
    }

    pub fn has_steps(&self) -> bool {
        let may_write = self.fresh.is_some() || self.writing.has_turn();
        self.marking.is_some() || (may_write && self.in_flight.is_none())
    }

    pub fn poll_flush(&mut self, shards: &Shards) -> Option<CheckpointWrite> {
        if let Some(index) = self.marking {
            let Shard { cx, holder, .. } = &mut *shards.lock(index);
            self.marking = holder.mark_clean(cx).then_some(index);
        }
        if self.marking.is_some() || !self.has_steps() {
            return None;
        }
        if self.fresh.is_some() {
            self.in_flight = Some(Source::Fresh);
            return self.fresh.take().map(CheckpointWrite::Flush);
        }
        if self.is_compacting {
            self.in_flight = Some(Source::Compaction);
            let is_urgent = shards.each().any(|shard| shard.holder.is_urgent(&shard.cx));
            return Some(CheckpointWrite::Compaction { is_urgent });
        }
        let Shard { cx, holder, .. } = &mut *shards.lock(self.shard);
        let flush = holder.poll_flush(cx)?;
        self.in_flight = Some(Source::Shard);
        Some(CheckpointWrite::Flush(flush))
    }

    pub fn handle_flushed(
        &mut self,
        cx: &mut Context,
        shards: &Shards,
        result: Result<Flushed, (Flush, String)>,
    ) {
        match self.in_flight.take().expect("a flush finished that never started") {
            Source::Compaction => unreachable!("a compaction is no flush"),
            Source::Fresh => self.fresh = result.err().map(|(flush, _)| flush),
            Source::Shard => {
                self.writing.end(cx);
                let Shard { cx, holder, .. } = &mut *shards.lock(self.shard);
                match result {
                    Ok(flushed) => holder.handle_flushed(cx, flushed),
                    Err((flush, cause)) => holder.handle_flush_damaged(cx, flush, cause),
                }
                self.marking = holder.mark_clean(cx).then_some(self.shard);
            }
        }
        self.ask_for_turn(cx, shards);
    }

    pub fn handle_compacted(&mut self, cx: &mut Context, shards: &Shards, damage: Option<String>) {
        assert!(matches!(self.in_flight.take(), Some(Source::Compaction)), "no compaction began");
        self.writing.end(cx);
        if let Some(cause) = damage {
            self.handle_damage(cx, shards, cause);
        }
        self.ask_for_turn(cx, shards);
    }

    /// Starts the checkpoints that a node about to exit needs, and says whether to wait.
    pub fn finish(&mut self, cx: &mut Context, shards: &Shards) -> bool {
        if self.goals.is_empty() {
            // The first checkpoint to finish may have started earlier.
            let goals = shards.each().map(|shard| Goal {
                write: shard.cx.journal.latest(),
                checkpoints: shard.holder.checkpoints() + 2,
            });
            self.goals =
                goals.chain([Goal { write: cx.journal.latest(), checkpoints: 0 }]).collect();
        }
        let mut must_wait = !cx.journal.is_synced(self.goals[shards.count()].write);
        for (mut shard, goal) in shards.each().zip(&self.goals) {
            let Shard { cx, holder, .. } = &mut *shard;
            must_wait |= (holder.checkpoints() < goal.checkpoints
                || !cx.journal.is_synced(goal.write))
                && (holder.checkpoint_all(cx) || !cx.journal.is_idle());
        }
        self.ask_for_turn(cx, shards);
        must_wait
    }

    fn ask_for_turn(&mut self, cx: &mut Context, shards: &Shards) {
        if self.writing.has_asked() {
            return;
        }
        let mut in_turn = (1..=shards.count()).map(|step| (self.shard + step) % shards.count());
        let has_work = |&index: &usize| {
            let shard = shards.lock(index);
            shard.holder.wants_flush(&shard.cx)
        };
        let next = in_turn.find(has_work);
        self.is_compacting = match self.compaction {
            _ if cx.stopping => false,
            Compaction::Done => false,
            Compaction::Wanted => next.is_none(),
            Compaction::Overdue => true,
        };
        match next {
            _ if self.is_compacting => {}
            Some(next) => self.shard = next,
            None => return,
        }
        // The reads of any shard would wait behind the write.
        let mut partners = BTreeSet::new();
        if cx.config.coordinated_writing {
            shards.each().for_each(|shard| partners.extend(shard.holder.partners(&shard.cx)));
        }
        self.writing.ask(cx, partners);
    }

    /// Has the lanes' leaders take away every region of which they have another copy, and starts a
    /// new checkpoint once they have.
    fn handle_damage(&mut self, cx: &mut Context, shards: &Shards, cause: String) {
        if self.damage.is_none() {
            tracing::error!("the checkpoint is damaged, and is to be rebuilt: {cause}");
        }
        let mut all: Vec<_> = shards.each().collect();
        all.iter_mut()
            .for_each(|shard| _ = shard.holder.damage.get_or_insert_with(|| cause.clone()));
        self.damage.get_or_insert(cause);
        if self.in_flight.is_some() || !all.iter().all(|shard| shard.holder.holds_nothing()) {
            return;
        }
        tracing::info!("starting a new checkpoint");
        let mut fresh = Flush { is_fresh: true, ..Flush::default() };
        for shard in &mut all {
            let Shard { cx, holder, .. } = &mut **shard;
            fresh.lanes.extend(holder.start_afresh(cx));
        }
        self.writing.end(cx);
        (self.fresh, self.marking, self.damage) = (Some(fresh), None, None);
    }
}
