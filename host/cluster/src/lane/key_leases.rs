//! Key leases, which let a worker commit locally (ECRAM, section 2.5).
//!
//! A commit that names a lease adds its keys to it: exclusively those that it writes, and shared those
//! that it only reads. Nobody else may then write any of them. A commit that would is refused, and the
//! lease is recalled: its holder sends what it has committed locally, and gives it up.
//!
//! Readers recall nothing. They see what is logged, and so come before the holder's local commits.
//!
//! Safety never rests on a lease: its holder is validated like any other. So leases end with the term,
//! and by the leader's own clock.

use crate::context::Context;
use crate::message::Message;
use crate::{Commit, LEASE_MS, LeaseId, ReadSet};
use atoll_model::{CellKey, LaneId, SpaceId};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
struct Lease {
    keys: Vec<CellKey>,
    /// A recalled lease is not renewed.
    renewed_ms: u64,
    is_recalled: bool,
}

#[derive(Default)]
struct SpaceLeases {
    leases: BTreeMap<LeaseId, Lease>,
    /// The leases that have each key, and whether exclusively.
    holders: BTreeMap<CellKey, BTreeMap<LeaseId, bool>>,
}

/// They are bounded by the workers of jobs, each of which has one of a bounded size.
pub(crate) struct KeyLeases {
    lane: LaneId,
    spaces: BTreeMap<SpaceId, SpaceLeases>,
}

fn send_recall(cx: &mut Context, lane: LaneId, lease: LeaseId) {
    cx.send(lease.node, Message::Woken { lane, id: lease.number });
}

impl KeyLeases {
    pub fn new(lane: LaneId) -> Self {
        Self { lane, spaces: BTreeMap::new() }
    }

    /// Recalls the leases of others on what `commit` writes, and says whether there are any.
    pub fn recall_for_writer(&mut self, cx: &mut Context, commit: &Commit) -> bool {
        let Some(space) = self.spaces.get_mut(&commit.space) else { return false };
        let holders = commit.writes.iter().filter_map(|(key, _)| space.holders.get(key));
        let others: BTreeSet<_> = holders
            .flat_map(BTreeMap::keys)
            .copied()
            .filter(|&it| Some(it) != commit.lease)
            .collect();
        others.iter().for_each(|&lease| space.recall(cx, self.lane, lease));
        !others.is_empty()
    }

    /// Recalls the leases under which `reads` may be written. A reservation of the whole space, with
    /// `None`, recalls all: its holder may be a writer whom shared leases shut out one after another.
    pub fn recall_for_reservation(
        &mut self,
        cx: &mut Context,
        space: SpaceId,
        reads: Option<&ReadSet>,
    ) {
        let Some(space) = self.spaces.get_mut(&space) else { return };
        let read = space.holders.iter().filter(|(key, _)| reads.is_none_or(|it| it.covers(key)));
        let in_the_way = read.flat_map(|it| it.1).filter(|(_, writes)| **writes || reads.is_none());
        let in_the_way: BTreeSet<_> = in_the_way.map(|(lease, _)| *lease).collect();
        in_the_way.into_iter().for_each(|lease| space.recall(cx, self.lane, lease));
    }

    /// Whether `commit` writes only what its lease has exclusively.
    pub fn covers(&self, commit: &Commit) -> bool {
        commit.lease.zip(self.spaces.get(&commit.space)).is_some_and(|(lease, space)| {
            let is_exclusive = |key| space.holders.get(key)?.get(&lease).copied();
            commit.writes.iter().all(|(key, _)| is_exclusive(key) == Some(true))
        })
    }

    /// Whether a holder may still be sending its last local commits.
    pub fn is_recalling(&self, space: SpaceId) -> bool {
        self.spaces.get(&space).is_some_and(|it| it.leases.values().any(|lease| lease.is_recalled))
    }

    /// Grants, extends or renews the lease of a commit that has passed. A refusal is a recall, which
    /// so reaches the worker before the commit's outcome.
    pub fn claim(&mut self, cx: &mut Context, commit: &Commit, may_be_new: bool) {
        let Some(id) = commit.lease else { return };
        let space = self.spaces.entry(commit.space).or_default();
        let sharers = commit.reads.keys.iter().filter_map(|key| space.holders.get(key));
        let is_contended = sharers.flatten().any(|(&other, &writes)| writes && other != id);
        if is_contended || !(may_be_new || space.leases.contains_key(&id)) {
            return space.recall(cx, self.lane, id);
        }
        let lease = space.leases.entry(id).or_default();
        if !lease.is_recalled {
            lease.renewed_ms = cx.now.steady_ms;
        }
        let read = commit.reads.keys.iter().map(|key| (key, false));
        for (key, writes) in read.chain(commit.writes.iter().map(|(key, _)| (key, true))) {
            let holders = space.holders.entry(key.clone()).or_default();
            *holders.entry(id).or_insert_with(|| {
                lease.keys.push(key.clone());
                false
            }) |= writes;
        }
    }

    pub fn release(&mut self, space: SpaceId, lease: LeaseId) {
        if let Some(space) = self.spaces.get_mut(&space) {
            space.remove(lease);
        }
    }

    /// Repeats the recalls, which may have been lost, and ends the leases that are not renewed.
    pub fn tick(&mut self, cx: &mut Context) {
        self.spaces.retain(|_, space| {
            let mut ended = Vec::new();
            for (&id, lease) in &space.leases {
                let has_ended = cx.since(lease.renewed_ms) > LEASE_MS;
                if has_ended || lease.is_recalled {
                    send_recall(cx, self.lane, id);
                }
                ended.extend(has_ended.then_some(id));
            }
            ended.into_iter().for_each(|lease| space.remove(lease));
            !space.leases.is_empty()
        });
    }
}

impl SpaceLeases {
    fn recall(&mut self, cx: &mut Context, lane: LaneId, id: LeaseId) {
        let lease = self.leases.get_mut(&id);
        if !lease.is_some_and(|lease| std::mem::replace(&mut lease.is_recalled, true)) {
            send_recall(cx, lane, id);
        }
    }

    fn remove(&mut self, id: LeaseId) {
        for key in self.leases.remove(&id).map(|lease| lease.keys).unwrap_or_default() {
            let holders = self.holders.get_mut(&key).expect("a leased key has holders");
            holders.remove(&id);
            if holders.is_empty() {
                self.holders.remove(&key);
            }
        }
    }
}
