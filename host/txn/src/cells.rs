//! One attempt's view of a space's cells: its snapshot, with its own writes on top.

use crate::local::Chain;
use crate::reads::Reads;
use crate::writes::Writes;
use crate::{Cluster, Detail, Span, yield_once};
use atoll_cluster::message::Found;
use atoll_cluster::{Commit, Done, Pending, Shard, Snapshot, Write};
use atoll_model::{
    Cell, CellKey, CellKind, CellRange, CellRef, Error, Head, Result, RunId, Version,
};
use std::borrow::Cow;
use std::collections::VecDeque;

/// The most cells in one round of fetches, which bounds a reply to about 4 MiB.
pub(crate) const FETCH_CELLS: usize = 1_024;
/// A scan lets other work run each time that it has dealt with this many cells.
const STEP_CELLS: usize = 512;
const SHORT_REPLY_BYTES: usize = 256;

/// A cell that is there, with its version; 0 if this attempt wrote it.
pub(crate) type Live = (Version, Head);

pub(crate) struct Cells {
    pub cluster: Cluster,
    pub snapshot: Snapshot,
    pub reads: Reads,
    pub writes: Writes,
    /// The runs that it has started.
    pub made_runs: Vec<RunId>,
    /// Whether it is the host's own cleaning up, which goes on when there is no room.
    pub is_cleanup: bool,
    /// Whether a read has failed, so that it must start over.
    pub is_lost: bool,
    /// Whether that is because what it has read has been overwritten.
    pub is_doomed: bool,
    /// Whether an overwritten read keeps it from committing.
    pub is_strict: bool,
    /// The tick at which it last looked for one.
    checked_ms: Option<u64>,
    /// Whether its snapshot may lack commits that were acknowledged before it began.
    pub is_unconfirmed: bool,
    /// Where it reads in place of its snapshot, if it may commit locally.
    pub chain: Option<Chain>,
    /// Cells at the snapshot that are about to be read, in this order.
    ahead: VecDeque<(CellKey, Option<Cell>)>,
}

/// A short reply takes none, so that a delete with an idempotency key works when all is full.
pub(crate) fn takes_room(key: &CellKey, write: &Write) -> bool {
    match write {
        Write::Put(bytes) => !key.is(CellKind::Reply) || bytes.len() > SHORT_REPLY_BYTES,
        Write::Add { .. } => true,
        Write::Delete => false,
    }
}

/// The span of a wait for other nodes or the disk, if there is one.
fn fetch_span(fetches: usize) -> Span {
    let span = if fetches > 0 { Span::start("fetch") } else { Span::NONE };
    span.set("atoll.fetches", Detail::Number(fetches as u64));
    span
}

/// What ascending lists have within `range`, as one. Of those that have a key, the first counts.
fn merge<V>(mut lists: Vec<Vec<(CellKey, V)>>, range: &CellRange) -> Vec<(CellKey, V)> {
    lists.retain(|list| !list.is_empty());
    let mut lists = lists.into_iter();
    let mut merged = lists.next().unwrap_or_default();
    if lists.len() > 0 {
        merged.extend(lists.flatten());
        merged.sort_by(|one, other| one.0.cmp(&other.0));
        merged.dedup_by(|later, first| later.0 == first.0);
    }
    merged.truncate(merged.partition_point(|(key, _)| *key < range.end));
    merged.drain(..merged.partition_point(|(key, _)| *key < range.start));
    merged
}

impl Cells {
    pub fn new(cluster: Cluster, snapshot: Snapshot) -> Self {
        Self {
            reads: Reads::new(cluster.limits().max_read),
            cluster,
            snapshot,
            writes: Writes::default(),
            made_runs: Vec::new(),
            is_cleanup: false,
            is_lost: false,
            is_doomed: false,
            is_strict: true,
            checked_ms: None,
            is_unconfirmed: false,
            chain: None,
            ahead: VecDeque::new(),
        }
    }

    pub fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    pub async fn get(&mut self, key: &CellKey) -> Result<Option<Live>> {
        let stored = if self.needs_stored(key) { self.get_stored(key).await? } else { None };
        self.view(key, stored)
    }

    /// Shows `see` the objects with these heads, for as long as they are small and take no other
    /// node and no disk. Gives how many it has shown. Nothing is copied or waited for.
    pub fn show_at_hand(
        &mut self,
        keys: &[CellKey],
        mut see: impl FnMut(Option<CellRef<'_>>),
    ) -> Result<usize> {
        if self.chain.is_some() {
            return Ok(0);
        }
        let keys = &keys[..keys.len().min(FETCH_CELLS)];
        let mut show = |cell: Option<CellRef<'_>>| {
            let object = cell.map(|it| Some(CellRef { bytes: Head::value_of(it.bytes)?, ..it }));
            let is_small = !matches!(object, Some(None));
            is_small.then(|| see(object.flatten())).is_some()
        };
        self.read_with(|shard, snapshot, reads, writes| {
            if keys.len() > 1 {
                shard.prefetch(snapshot.space, keys);
                reads.set.keys.reserve(keys.len());
            }
            for (count, key) in keys.iter().enumerate() {
                let is_shown = match writes.get(key) {
                    Some(Write::Put(bytes)) => {
                        show(Some(CellRef { version: Version::default(), bytes }))
                    }
                    Some(Write::Delete) => show(None),
                    Some(Write::Add { .. }) => false,
                    None => {
                        let show_alive = |cell: Option<CellRef<'_>>| {
                            show(cell.filter(|it| reads.is_alive(it.bytes, snapshot)))
                        };
                        let is_shown = shard.get(snapshot, key, show_alive)? == Some(true);
                        if is_shown && let Err(refusal) = reads.note(key) {
                            return Ok(Err(refusal));
                        }
                        is_shown
                    }
                };
                if !is_shown {
                    return Ok(Ok(count));
                }
            }
            Ok(Ok(keys.len()))
        })?
    }

    pub async fn get_many(&mut self, keys: &[CellKey]) -> Result<Vec<Option<Live>>> {
        let (mut cells, mut bytes) = (Vec::with_capacity(keys.len()), 0);
        for keys in keys.chunks(FETCH_CELLS) {
            let needed: Cow<'_, [CellKey]> = match self.has_writes() {
                true => keys.iter().filter(|key| self.needs_stored(key)).cloned().collect(),
                false => keys.into(),
            };
            self.reads.set.keys.reserve(needed.len());
            needed.iter().try_for_each(|key| self.reads.note(key))?;
            let mut stored = self.peek_many(&needed).await?.into_iter();
            for key in keys {
                let stored = self.needs_stored(key).then(|| stored.next().flatten()).flatten();
                let cell = self.view(key, stored)?;
                bytes +=
                    cell.as_ref().filter(|it| it.1.run().is_none()).map_or(0, |it| it.1.size());
                cells.push(cell);
            }
            self.check_read(bytes)?;
        }
        Ok(cells)
    }

    /// A cell at the snapshot, whether or not it has expired or this attempt has written it.
    pub async fn get_stored(&mut self, key: &CellKey) -> Result<Option<Cell>> {
        self.reads.note(key)?;
        self.peek(key).await
    }

    /// As [`Self::get_stored`], but a later write of the cell is no conflict.
    pub async fn peek(&mut self, key: &CellKey) -> Result<Option<Cell>> {
        if self.chain.is_some() {
            return self.peek_leased(key);
        }
        if let Some((_, cell)) = self.ahead.pop_front_if(|(next, _)| next == key) {
            return Ok(cell);
        }
        match self.read_with(|shard, snapshot, _, _| shard.get(snapshot, key, CellRef::copied))? {
            Some(cell) => Ok(cell),
            None => self.fetch(key).await,
        }
    }

    /// Whether [`Self::read_ahead`] has left cells that are yet to be read.
    pub fn has_read_ahead(&self) -> bool {
        !self.ahead.is_empty()
    }

    /// Fetches in one round the cells that are about to be read one by one, in this order.
    pub async fn read_ahead(&mut self, mut keys: Vec<CellKey>) -> Result<()> {
        keys.retain(|key| self.needs_stored(key));
        let cells = self.peek_many(&keys).await?;
        self.ahead = keys.into_iter().zip(cells).collect();
        Ok(())
    }

    /// Boxed, because it is rare and would triple the size of every read's future.
    async fn fetch(&mut self, key: &CellKey) -> Result<Option<Cell>> {
        Ok(Box::pin(self.peek_many(std::slice::from_ref(key))).await?.pop().flatten())
    }

    /// Up to `limit` cells of `range` in order, and the part of it that is left.
    pub async fn scan(
        &mut self,
        range: CellRange,
        limit: u32,
        reverse: bool,
    ) -> Result<(Vec<(CellKey, Live)>, Option<CellRange>)> {
        if range.is_empty() || limit == 0 {
            return Ok((Vec::new(), Some(range).filter(|range| !range.is_empty())));
        }
        self.refuse_if_local()?;
        self.reads.charge(range.start.as_bytes().len() + range.end.as_bytes().len())?;
        let scanning = self.cluster.drive(self.snapshot.space.lane, |shard| {
            shard.scan(&self.snapshot, &range, limit, reverse)
        });
        let scanning = self.unless_lost(scanning)?;
        let mut pages = Vec::from_iter(scanning.local);
        let span = fetch_span(scanning.fetches.len());
        for fetch in scanning.fetches {
            let Found::Page(page) = self.unless_lost(fetch.await)? else {
                return Err(Error::retry());
            };
            pages.push(page);
        }
        drop(span);
        if pages.iter().any(|page| page.cells.len() > STEP_CELLS) {
            yield_once().await;
        }

        // Past the first place where any holder stopped, cells may be missing.
        let stops = pages.iter().filter_map(|page| page.stopped_at.as_ref());
        let mut stop = if reverse { stops.max() } else { stops.min() }.cloned();
        let known = stop.as_ref().map_or(range.clone(), |stop| range.cut_after(stop, reverse).0);
        let written = self.writes.keys_in(&known).map(|key| (key.clone(), None));
        let mut sources = vec![Vec::from_iter(scanning.overlay)];
        for mut page in pages {
            if reverse {
                page.cells.reverse();
            }
            sources.push(page.cells.into_iter().map(|(key, cell)| (key, Some(cell))).collect());
        }
        sources.push(written.collect());
        let mut merged = merge(sources, &known).into_iter();
        let mut cells = Vec::with_capacity(merged.len().min(limit as usize));
        while let Some((key, stored)) = if reverse { merged.next_back() } else { merged.next() } {
            if cells.len() == limit as usize {
                stop = cells.last().map(|(key, _): &(CellKey, Live)| key.clone());
                break;
            }
            if let Some(cell) = self.view(&key, stored)? {
                cells.push((key, cell));
                if cells.len().is_multiple_of(STEP_CELLS) {
                    yield_once().await;
                }
            }
        }

        let (covered, rest) = stop.map(|stop| range.cut_after(&stop, reverse)).unzip();
        self.reads.set.ranges.push(covered.unwrap_or(range));
        Ok((cells, rest.filter(|rest| !rest.is_empty())))
    }

    /// Refuses unless `bytes` more may be written. Callers ask first, so that a refused operation
    /// has changed nothing.
    pub fn reserve(&self, bytes: usize) -> Result<()> {
        let (total, most) = (self.writes.bytes() + bytes, self.cluster.limits().max_transaction);
        if total > most {
            return Err(Error::limit(
                format_args!("writing {total} bytes in one transaction"),
                "max_transaction",
                most,
            ));
        }
        Ok(())
    }

    /// Refuses a read that would give `bytes` at once.
    pub fn check_read(&self, bytes: u64) -> Result<()> {
        let most = self.cluster.limits().max_read;
        if bytes > most as u64 {
            return Err(Error::limit(
                format_args!("reading {bytes} bytes at once"),
                "max_read",
                most,
            ));
        }
        Ok(())
    }

    pub fn put(&mut self, key: CellKey, head: Head) {
        let head = head.with_time_offset(self.snapshot.time_offset_ms);
        self.writes.insert(key, Write::Put(head.encode()));
    }

    pub fn delete(&mut self, key: CellKey) {
        self.writes.insert(key, Write::Delete);
    }

    pub fn add(&mut self, key: CellKey, delta: i64) -> Result<()> {
        self.writes.add(key, delta, self.snapshot.time_ms)
    }

    /// Makes each add a read and a write of its counter, which then conflict like any other.
    pub async fn resolve_adds(&mut self) -> Result<()> {
        let is_add = |(_, write): &(&CellKey, &Write)| matches!(write, Write::Add { .. });
        let keys: Vec<_> = self.writes.iter().filter(is_add).map(|(key, _)| key.clone()).collect();
        let sums = self.get_many(&keys).await?;
        for (key, (_, sum)) in keys.into_iter().zip(sums.into_iter().flatten()) {
            self.put(key, sum);
        }
        Ok(())
    }

    /// Everything that it has read and written, for the validator.
    pub async fn take_commit(&mut self) -> Result<Commit> {
        let mut commit = Commit::at(&self.snapshot);
        commit.writes = std::mem::take(&mut self.writes).into_list();
        commit.takes_room =
            !self.is_cleanup && commit.writes.iter().any(|(key, write)| takes_room(key, write));
        if commit.writes.iter().any(|(_, write)| matches!(write, Write::Add { .. })) {
            Box::pin(self.find_bases(&mut commit.writes)).await?;
        }
        (commit.reads, commit.valid_until_ms) = (self.reads.take(), self.reads.valid_until_ms);
        Ok(commit)
    }

    /// Gives each add the cell that it adds to.
    async fn find_bases(&mut self, writes: &mut [(CellKey, Write)]) -> Result<()> {
        let mut adds: Vec<_> = (writes.iter_mut())
            .filter_map(|(key, write)| match write {
                Write::Add { base, .. } => Some((&*key, base)),
                Write::Put(_) | Write::Delete => None,
            })
            .collect();
        for adds in adds.chunks_mut(FETCH_CELLS) {
            let keys: Vec<_> = adds.iter().map(|(key, _)| (*key).clone()).collect();
            for ((_, base), cell) in adds.iter_mut().zip(self.peek_many(&keys).await?) {
                **base = cell.map(|cell| Head::base_for_add(cell.bytes));
            }
        }
        Ok(())
    }

    /// Waits until what it has read may be relied on.
    pub async fn confirm(&self) -> Result<()> {
        if !self.snapshot.is_tentative() {
            return Ok(());
        }
        let Snapshot { space, term, version, .. } = self.snapshot;
        self.cluster.drive(space.lane, |shard| shard.confirm(space.lane, term, version))?.await
    }

    /// The same for an unconfirmed snapshot. It fails as a commit would if any of that has changed.
    pub async fn validate(&self) -> Result<()> {
        let (reads, valid_until_ms) = (self.reads.to_set(), self.reads.valid_until_ms);
        let (lane, commit) = (
            self.snapshot.space.lane,
            Commit { reads, valid_until_ms, ..Commit::at(&self.snapshot) },
        );
        self.cluster.drive(lane, |shard| shard.validate(lane, commit)).await.map(drop)
    }

    /// Submits a commit that only puts the snapshot's time in the log.
    pub fn log_time(&self) -> Result<Pending<Done>> {
        let (snapshot, commit) = (&self.snapshot, Commit::at(&self.snapshot));
        self.cluster.drive(snapshot.space.lane, |shard| shard.commit(snapshot, commit))
    }

    fn needs_stored(&self, key: &CellKey) -> bool {
        self.writes.get(key).is_none_or(|write| matches!(write, Write::Add { .. }))
    }

    /// What this attempt sees of a cell, given what the snapshot has.
    fn view(&mut self, key: &CellKey, stored: Option<Cell>) -> Result<Option<Live>> {
        let bytes = match self.writes.get(key) {
            Some(Write::Delete) => return Ok(None),
            Some(Write::Put(bytes)) => bytes.clone(),
            Some(&Write::Add { delta, .. }) => {
                let base = self.unless_expired(stored).map(|cell| cell.bytes);
                Head::add(base.as_deref(), delta, self.snapshot.time_ms)?
            }
            None => {
                let live = self.unless_expired(stored);
                return live.map(|cell| Ok((cell.version, self.decode(cell.bytes)?))).transpose();
            }
        };
        Ok(Some((Version::default(), self.decode(bytes)?)))
    }

    /// A stored cell, with its expiry as users see it.
    pub fn decode(&self, bytes: Vec<u8>) -> Result<Head> {
        Ok(Head::decode(bytes)?.without_time_offset(self.snapshot.time_offset_ms))
    }

    /// The snapshot's time as users see it.
    pub fn now_ms(&self) -> u64 {
        self.snapshot.time_ms.saturating_sub(self.snapshot.time_offset_ms)
    }

    fn unless_expired(&mut self, cell: Option<Cell>) -> Option<Cell> {
        cell.filter(|cell| self.reads.is_alive(&cell.bytes, &self.snapshot))
    }

    fn unless_lost<T>(&mut self, result: Result<T>) -> Result<T> {
        self.is_lost |= result.is_err();
        result
    }

    /// Reads, unless it is a writer that can no longer commit. That is looked at once in a tick.
    fn read_with<T>(
        &mut self,
        read: impl FnOnce(&mut Shard, &Snapshot, &mut Reads, &Writes) -> Result<T>,
    ) -> Result<T> {
        let mut shard = self.cluster.shard(self.snapshot.space.lane);
        let now_ms = shard.now().steady_ms;
        if self.checked_ms.replace(now_ms).is_some_and(|checked_ms| checked_ms != now_ms) {
            self.is_doomed = self.is_doomed
                || (self.is_strict
                    && self.has_writes()
                    && shard.is_overtaken(&self.snapshot, &self.reads.set.keys));
        }
        let result = if self.is_doomed {
            Err(Error::retry())
        } else {
            read(&mut shard, &self.snapshot, &mut self.reads, &self.writes)
        };
        drop(shard);
        self.unless_lost(result)
    }

    /// Loses a transaction of local commits, which then runs again as an ordinary one.
    pub fn refuse_if_local(&mut self) -> Result<()> {
        self.unless_lost(if self.chain.is_some() { Err(Error::retry()) } else { Ok(()) })
    }

    fn peek_leased(&mut self, key: &CellKey) -> Result<Option<Cell>> {
        let cell = self.chain.as_ref().and_then(|chain| chain.get(key));
        self.unless_lost(cell.ok_or_else(Error::retry))
    }

    pub async fn peek_many(&mut self, keys: &[CellKey]) -> Result<Vec<Option<Cell>>> {
        if self.chain.is_some() {
            return keys.iter().map(|key| self.peek_leased(key)).collect();
        }
        let mut reading = self.read_with(|shard, snapshot, _, _| shard.read(snapshot, keys))?;
        let _span = fetch_span(reading.fetches.len());
        if !reading.fetches.is_empty() {
            self.cluster.wake(self.cluster.part_of(self.snapshot.space.lane));
        }
        for (places, fetch) in reading.fetches {
            let Found::Cells(cells) = self.unless_lost(fetch.await)? else {
                return Err(Error::retry());
            };
            places.into_iter().zip(cells).for_each(|(place, cell)| reading.cells[place] = cell);
        }
        Ok(reading.cells)
    }
}
