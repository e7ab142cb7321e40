//! Reads at a snapshot: from the validator's window, this node's regions, its replicas, or a holder.

use super::Shard;

use crate::message::{Found, Query};
use crate::replicas::Keeping;
use crate::requester::SHORT_SCAN_CELLS;
use crate::table::{Region, Table};
use crate::{Commit, Pending, Snapshot, SpaceRef, Write};
use atoll_model::{Cell, CellKey, CellRange, CellRef, NodeId, Result, Version};
use atoll_store::{Scan, ScanPage};
use bytes::Bytes;
use std::collections::BTreeMap;

/// The most reads that are looked at to tell whether an attempt is doomed: the latest.
const CHECKED_READS: usize = 4_096;

/// A read of several cells that is under way.
pub struct Reading {
    /// The cells that were at hand, in the order asked for.
    pub cells: Vec<Option<Cell>>,
    /// For each holder that was asked, the places in `cells` that its answer fills.
    pub fetches: Vec<(Vec<usize>, Pending<Found>)>,
}

/// One step of a scan that is under way.
pub struct Scanning {
    /// Tentative writes in the range, which take the place of what the holders have.
    pub overlay: BTreeMap<CellKey, Option<Cell>>,
    /// The page of this node's own regions, if they are all in memory.
    pub local: Option<ScanPage>,
    /// The pages of the others.
    pub fetches: Vec<Pending<Found>>,
}

impl Shard {
    /// Shows `see` a cell, if this node can read it without asking another.
    #[inline]
    pub fn get<V>(
        &mut self,
        snapshot: &Snapshot,
        key: &CellKey,
        see: impl FnOnce(Option<CellRef<'_>>) -> V,
    ) -> Result<Option<V>> {
        let Snapshot { space, version, .. } = *snapshot;
        let (mut at, mut origin) = (version, Some(self.cx.me));
        if snapshot.is_tentative() {
            let (leader, log) = self.lanes.leader_in(space.lane, snapshot.term)?;
            if let Some(write) = leader.validator.window.find(space.id, key, version) {
                return Ok(Some(see(write.cell())));
            }
            // The lane's load already counts this transaction.
            (at, origin) = (version.min(log.applied_version()), None);
        }
        if let Some(cell) = self.holder.get(space, key, at, origin) {
            return Ok(Some(see(cell)));
        }
        let copy = self.replicas.get(&self.cx, space.id, key, at);
        Ok(copy.map(|cell| see(cell.as_ref().map(Cell::borrowed))))
    }

    /// Readies the processor's cache for reads of these cells.
    pub fn prefetch(&self, space: SpaceRef, keys: &[CellKey]) {
        self.holder.prefetch(space.id, keys);
    }

    /// Reads cells, asking each holder at most once.
    pub fn read(&mut self, snapshot: &Snapshot, keys: &[CellKey]) -> Result<Reading> {
        let (table, at) = self.committed_view(snapshot)?;
        let mut cells = Vec::with_capacity(keys.len());
        self.prefetch(snapshot.space, keys);
        let mut missing = BTreeMap::<NodeId, Vec<usize>>::new();
        for (place, key) in keys.iter().enumerate() {
            let local = self.get(snapshot, key, CellRef::copied)?;
            if local.is_none() {
                let holder = self.holder_to_ask(table.region_of(key), Some(key));
                missing.entry(holder).or_default().push(place);
            }
            cells.push(local.flatten());
        }
        let fetch = |(holder, places): (NodeId, Vec<usize>)| {
            let keys: Vec<_> = places.iter().map(|&place| keys[place].clone()).collect();
            let is_kept = keys.iter().all(|key| self.may_replicate(&table, at, key))
                && self.replicas.admits(snapshot.keeping, snapshot.space.id, &keys);
            let kept = is_kept.then(|| keys.clone());
            let (id, found) = self.fetch(holder, snapshot.space, at, keys);
            if let Some(keys) = kept {
                let catalog = &self.catalog;
                self.replicas.await_fetch(&self.cx, catalog, snapshot.space, id, at, keys);
            }
            (places, found)
        };
        Ok(Reading { cells, fetches: missing.into_iter().map(fetch).collect() })
    }

    /// Starts one step of a scan over all regions, with up to `limit` cells from each holder.
    pub fn scan(
        &mut self,
        snapshot: &Snapshot,
        range: &CellRange,
        limit: u32,
        reverse: bool,
    ) -> Result<Scanning> {
        let (space, (table, at)) = (snapshot.space, self.committed_view(snapshot)?);
        let mut scanning = Scanning { overlay: BTreeMap::new(), local: None, fetches: Vec::new() };
        if snapshot.is_tentative() {
            let (leader, _) = self.lanes.leader_in(space.lane, snapshot.term)?;
            scanning.overlay =
                leader.validator.window.overlay(space.id, range, at, snapshot.version);
        }
        let mut shares = BTreeMap::<Option<NodeId>, Vec<_>>::new();
        for region in &table.regions {
            let is_local = self.holder.has_region(space, region.prefix, at);
            shares
                .entry((!is_local).then(|| self.holder_to_ask(region, None)))
                .or_default()
                .push(region.prefix);
        }
        for (holder, regions) in shares {
            let scan = Scan { range: range.clone(), regions, limit, reverse };
            scanning.local = scanning
                .local
                .or_else(|| holder.is_none().then(|| self.holder.scan(space, &scan, at)).flatten());
            if holder.is_some() || scanning.local.is_none() {
                let holder = holder.unwrap_or(self.cx.me);
                scanning.fetches.push(self.fetch_page(holder, space, at, scan));
            }
        }
        Ok(scanning)
    }

    /// Whether this node knows that any of `keys` has been written since `snapshot`, so that an
    /// attempt which has read them cannot commit. It counts as an early restart.
    pub fn is_overtaken(&mut self, snapshot: &Snapshot, keys: &[CellKey]) -> bool {
        let Snapshot { space, version: at, .. } = *snapshot;
        let mut keys = keys.iter().rev().take(CHECKED_READS);
        let is_overtaken = match self.lanes.leader_in(space.lane, snapshot.term) {
            Ok((leader, _)) => {
                let newest = |key| leader.validator.window.find(space.id, key, Version::MAX);
                keys.filter_map(newest).any(|write| write.version > at)
            }
            Err(_) => keys.any(|key| {
                self.holder.has_changed(space.id, key, at)
                    || self.replicas.has_changed(space.id, key, at)
            }),
        };
        self.replicas.counts.early_restarts += u64::from(is_overtaken);
        is_overtaken
    }

    /// What the replicas are to keep of a commit, and the committed state that it was made on.
    pub(super) fn replicas_of(
        &mut self,
        snapshot: &Snapshot,
        commit: &Commit,
    ) -> Option<(Version, Vec<(CellKey, Bytes)>)> {
        (snapshot.keeping == Keeping::All && self.replicas.follows(commit.space)).then_some(())?;
        let (table, at) = self.committed_view(snapshot).ok()?;
        let kept = commit.writes.iter().filter_map(|(key, write)| match write {
            Write::Put(bytes) if self.may_replicate(&table, at, key) => {
                Some((key.clone(), Bytes::copy_from_slice(bytes)))
            }
            _ => None,
        });
        Some((at, kept.collect()))
    }

    /// Whether this node is sent notices of a cell's changes from `at` on, if it follows the space.
    fn may_replicate(&self, table: &Table, at: Version, key: &CellKey) -> bool {
        table.changed_at <= at.index()
            && table.region_of(key).holder_nodes().all(|it| it != self.cx.me)
    }

    /// This node if it is a holder, else the cell's home, else the primary, else a backup. If
    /// all are in doubt, the one that has gone longest without failing.
    fn holder_to_ask(&mut self, region: &Region, key: Option<&CellKey>) -> NodeId {
        let preferred = key.and_then(|key| region.preferred(&mut self.cx, || key.place()));
        let cost = |&node: &NodeId| {
            let is_lost = self.catalog.is_lost(node);
            let doubt = (is_lost || self.cx.is_suspect(node), self.cx.failed_ms(node), is_lost);
            (doubt, node != self.cx.me, Some(node) != preferred)
        };
        region.holder_nodes().min_by_key(cost).expect("a region has a holder")
    }

    fn fetch(
        &mut self,
        holder: NodeId,
        space: SpaceRef,
        at: Version,
        keys: Vec<CellKey>,
    ) -> (u64, Pending<Found>) {
        self.feed_before_fetch(holder, space, at);
        let hosted = self.victims.find(&self.cx, space.id, &keys);
        self.requester.fetch(&mut self.cx, holder, space, at, Query::Cells(keys), hosted)
    }

    fn fetch_page(
        &mut self,
        holder: NodeId,
        space: SpaceRef,
        at: Version,
        scan: Scan,
    ) -> Pending<Found> {
        self.feed_before_fetch(holder, space, at);
        let (cx, found) = (&mut self.cx, self.catalog.spaces.get(&space.id));
        match found.filter(|_| holder != cx.me && scan.limit > SHORT_SCAN_CELLS) {
            Some(found) => {
                self.requester.fetch_in_queue(cx, (holder, found.tenant), space, at, scan)
            }
            None => self.requester.fetch(cx, holder, space, at, Query::Scan(scan), Vec::new()).1,
        }
    }

    fn feed_before_fetch(&mut self, holder: NodeId, space: SpaceRef, at: Version) {
        if let Some((leader, log)) = self.lanes.leading(space.lane) {
            leader.feed_before_fetch(&mut self.cx, log, holder, at);
        }
    }
}
