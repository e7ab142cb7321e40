//! A transaction: objects of any size, by key or by id.

use crate::cells::{Cells, FETCH_CELLS, Live};
use crate::derived::Derived;
use atoll_cluster::replicas::Keeping;
use atoll_cluster::{Snapshot, SpaceRef};
use atoll_model::schedule::Plan;
use atoll_model::{
    BLOCK_BYTES, CellKey, CellKind, CellRange, CellRef, Content, Error, Head, Hint, KeyRange,
    Metadata, Name, Objects, Page, Result, Run, ScanOptions, Version, VersionOffset,
};
use std::ops::Range;

/// The most entries in one page of a scan.
const PAGE_ENTRIES: u32 = 4_096;
/// A page ends with the large object that takes it past this.
const PAGE_BYTES: usize = 4 << 20;
const MAX_HINTS: usize = 1_024;

/// One attempt of a transaction. It is a pointer, so that it moves cheaply into a guest and back.
pub struct Transaction(pub(crate) Box<Attempt>);

pub(crate) struct Attempt {
    pub cells: Cells,
    /// The version to report if it writes nothing, when that is not its snapshot's.
    pub reported: Option<Version>,
    /// For heads. They take effect with the commit.
    pub hints: Vec<(CellKey, Hint)>,
    /// How many guests have run in it.
    pub calls: usize,
    /// The space's, once it has been needed.
    pub version_offset: Option<VersionOffset>,
    /// The lane's latest version, if the attempt reads at an earlier one.
    pub reached: Version,
    /// Only the attempts that follow another in a run have it.
    pub derived: Option<Derived>,
}

impl Attempt {
    fn new(cells: Cells) -> Self {
        let (reported, hints, calls, version_offset, reached, derived) = Default::default();
        Self { cells, reported, hints, calls, version_offset, reached, derived }
    }
}

impl Transaction {
    pub(crate) fn new(cells: Cells) -> Self {
        Self(Box::new(Attempt::new(cells)))
    }

    /// The next attempt of a run, in the place of the `last`, and with what still holds of that.
    pub(crate) fn after(mut last: Box<Attempt>, snapshot: Snapshot) -> Self {
        let Attempt { cells, version_offset, derived, .. } = *last;
        let is_same =
            (cells.snapshot.term, cells.snapshot.schema) == (snapshot.term, snapshot.schema);
        let derived = snapshot.schema.map(|_| derived.filter(|_| is_same).unwrap_or_default());
        let mut new = Cells::new(cells.cluster, snapshot);
        new.reads.reuse(cells.reads);
        *last = Attempt { version_offset, derived, ..Attempt::new(new) };
        Self(last)
    }

    /// The space that it runs in.
    pub fn space(&self) -> SpaceRef {
        self.0.cells.snapshot.space
    }

    /// Whether it runs on its lane's leader.
    pub fn is_on_leader(&self) -> bool {
        self.0.cells.snapshot.is_tentative()
    }

    /// Has this node keep replicas of what it fetches from now on.
    pub fn keep_replicas(&mut self) {
        self.0.cells.snapshot.keeping = Keeping::All;
    }

    /// The same, but only of what it has fetched lately too.
    pub fn keep_hot_replicas(&mut self) {
        let keeping = &mut self.0.cells.snapshot.keeping;
        *keeping = Keeping::Hot.max(*keeping);
    }

    /// Notes that a guest runs in it, for [`Executor::count`](crate::Executor::count).
    pub fn count_call(&mut self) {
        self.0.calls += 1;
    }

    /// How far the space's time has been set back, in all.
    pub fn time_offset_ms(&self) -> u64 {
        self.0.cells.snapshot.time_offset_ms
    }

    /// Whether it has written anything.
    pub fn has_writes(&self) -> bool {
        self.0.cells.has_writes()
    }

    /// Fails as its commit would, if it has added to what is no counter. Those adds then conflict.
    pub async fn check_adds(&mut self) -> Result<()> {
        self.0.cells.resolve_adds().await
    }

    /// Forgets what it has written. What it has read still counts.
    pub fn discard_writes(&mut self) {
        self.0.cells.writes = Default::default();
    }

    /// The head of a tenant's object.
    pub fn head_of(&self, name: Name<'_>) -> Result<CellKey> {
        if let Name::Key(key) = name {
            self.0.cells.cluster.limits().check_key(key)?;
        }
        Ok(CellKey::head(name))
    }

    /// Says who is to be sent an object's new bytes, once this transaction has committed and for as
    /// long as this node works in the space.
    pub async fn hint(&mut self, name: Name<'_>, hint: Hint) -> Result<()> {
        let key = self.head_of(name)?;
        if self.0.hints.len() >= MAX_HINTS {
            return Err(Error::limit("another hint", "the most hints of a transaction", MAX_HINTS));
        }
        self.0.hints.push((key, hint));
        Ok(())
    }

    /// Fetches the first of these objects together, for reads of each in turn. Gives how many.
    pub async fn read_ahead(&mut self, keys: impl Iterator<Item = &[u8]>) -> Result<usize> {
        let heads = keys.take(FETCH_CELLS).map_while(|key| self.head_of(Name::Key(key)).ok());
        let heads: Vec<_> = heads.collect();
        let count = heads.len();
        self.0.cells.read_ahead(heads).await.map(|()| count)
    }

    /// Reads all of the object with this head.
    pub async fn load(&mut self, key: &CellKey) -> Result<Option<Vec<u8>>> {
        match self.0.cells.get(key).await? {
            None => Ok(None),
            Some((_, Head { content: Content::Inline(bytes), .. })) => Ok(Some(bytes)),
            Some((_, head)) => Box::pin(self.content(head, 0..u64::MAX)).await.map(Some),
        }
    }

    /// Shows `see` the object with this head if it is small and at hand, and gives what comes of that.
    pub fn try_load<V>(
        &mut self,
        key: &CellKey,
        mut see: impl FnMut(Option<&[u8]>) -> V,
    ) -> Result<Option<V>> {
        let mut seen = None;
        let show = |object: Option<CellRef<'_>>| seen = Some(see(object.map(|it| it.bytes)));
        self.0.cells.show_at_hand(std::slice::from_ref(key), show)?;
        Ok(seen)
    }

    /// As [`Self::try_load`], with the object's version.
    pub fn try_load_with_version<V>(
        &mut self,
        key: &CellKey,
        mut see: impl FnMut(Option<(&[u8], Version)>) -> V,
    ) -> Result<Option<V>> {
        if self.0.cells.has_read_ahead() {
            return Ok(None);
        }
        let (offset, mut seen) = (self.version_offset()?, None);
        self.0.cells.show_at_hand(std::slice::from_ref(key), |object| {
            seen = Some(see(object.map(|it| (it.bytes, offset.to_public(it.version)))));
        })?;
        Ok(seen)
    }

    /// As [`Self::load`], with the object's version.
    pub async fn load_with_version(&mut self, key: &CellKey) -> Result<Option<(Vec<u8>, Version)>> {
        let Some(cell) = self.0.cells.get(key).await? else { return Ok(None) };
        let version = self.describe(key, &cell).await?.version;
        Ok(Some((self.content(cell.1, 0..u64::MAX).await?, version)))
    }

    /// The metadata of the object with this head.
    pub async fn metadata(&mut self, key: &CellKey) -> Result<Option<Metadata>> {
        let Some(cell) = self.0.cells.get(key).await? else { return Ok(None) };
        self.describe(key, &cell).await.map(Some)
    }

    /// Replaces the object with this head.
    pub fn store(&mut self, key: CellKey, value: Vec<u8>, ttl_ms: Option<u64>) -> Result<()> {
        self.store_until(key, value, self.expiry(ttl_ms)?)
    }

    fn store_until(
        &mut self,
        key: CellKey,
        value: Vec<u8>,
        expires_at_ms: Option<u64>,
    ) -> Result<()> {
        let cells = &mut self.0.cells;
        cells.cluster.limits().check_object(value.len() as u64)?;
        cells.reserve(key.rest().len() + value.len())?;
        if value.len() <= BLOCK_BYTES {
            cells.put(key, Head::new(Content::Inline(value), expires_at_ms));
        } else {
            let run = Run { size: value.len() as u64, ..cells.new_run() };
            cells.put_blocks(run.id, 0, &value);
            cells.put_run(key, run, expires_at_ms);
        }
        Ok(())
    }

    /// Deletes the object with this head. The sweeper finds its blocks.
    pub fn remove(&mut self, key: CellKey) -> Result<()> {
        self.0.cells.reserve(key.rest().len())?;
        self.0.cells.delete(key);
        Ok(())
    }

    /// Up to `limit` objects of one kind, in order, with their metadata.
    pub async fn list(
        &mut self,
        kind: CellKind,
        range: KeyRange,
        limit: u32,
    ) -> Result<Page<Metadata>> {
        let range = self.cell_range(kind, &range)?;
        let (cells, rest) = self.0.cells.scan(range, limit.min(PAGE_ENTRIES), false).await?;
        let mut entries = Vec::with_capacity(cells.len());
        for (key, cell) in cells {
            entries.push((key.rest().to_vec(), self.describe(&key, &cell).await?));
        }
        Ok(Page { entries, rest: rest.map(|rest| key_range(kind, &rest)) })
    }

    /// The greatest key among the objects of one kind in a range.
    pub async fn last_key(&mut self, kind: CellKind, range: KeyRange) -> Result<Option<Vec<u8>>> {
        let mut rest = Some(self.cell_range(kind, &range)?);
        while let Some(range) = rest {
            let cells;
            (cells, rest) = self.0.cells.scan(range, 1, true).await?;
            if let Some((key, _)) = cells.first() {
                return Ok(Some(key.rest().to_vec()));
            }
        }
        Ok(None)
    }

    pub(crate) fn expiry(&self, ttl_ms: Option<u64>) -> Result<Option<u64>> {
        if ttl_ms == Some(0) {
            return Err(Error::invalid(
                "a time to live must be above 0; leave it out for an object that stays",
            ));
        }
        Ok(ttl_ms.map(|ttl_ms| self.now_ms().saturating_add(ttl_ms).min(u64::MAX - 1)))
    }

    pub(crate) async fn describe(
        &mut self,
        key: &CellKey,
        (version, head): &Live,
    ) -> Result<Metadata> {
        let version = match head.run() {
            None => *version,
            Some(run) => {
                self.0.cells.get(&CellKey::run(run.id, key)).await?.map_or(*version, |it| it.0)
            }
        };
        if version == Version::default() {
            self.0.cells.refuse_if_local()?;
        }
        let version = self.public_version(version)?;
        Ok(Metadata { size: head.size(), version, expires_at_ms: head.expires_at_ms })
    }

    /// The part of `range` that the object has.
    pub(crate) async fn content(&mut self, head: Head, range: Range<u64>) -> Result<Vec<u8>> {
        let range = range.start.min(head.size())..range.end.min(head.size());
        match head.content {
            Content::Run(run) => Ok(self.0.cells.read_run(run.id, range).await?.0),
            Content::Inline(mut bytes) => {
                bytes.truncate(range.end as usize);
                bytes.drain(..range.start as usize);
                Ok(bytes)
            }
        }
    }

    fn cell_range(&self, kind: CellKind, range: &KeyRange) -> Result<CellRange> {
        // The rest of a scan starts one byte past a key.
        let longest = range.end.as_ref().map_or(0, Vec::len).max(range.start.len());
        let most = self.0.cells.cluster.limits().max_key;
        if longest > most + 1 {
            return Err(Error::limit(format_args!("a bound of {longest} bytes"), "max_key", most));
        }
        Ok(CellRange::within(kind, &range.start, range.end.as_deref()))
    }
}

fn key_range(kind: CellKind, range: &CellRange) -> KeyRange {
    KeyRange {
        start: range.start.rest().to_vec(),
        end: range.end.is(kind).then(|| range.end.rest().to_vec()),
    }
}

fn no_such_id(id: u64) -> Error {
    Error::not_found(format!("no object has the id {id}; ids come from allocate"))
}

impl Objects for Transaction {
    fn now_ms(&self) -> u64 {
        self.0.cells.now_ms()
    }

    async fn get(&mut self, name: Name<'_>) -> Result<Option<Vec<u8>>> {
        let key = self.head_of(name)?;
        self.load(&key).await
    }

    fn try_get<V>(&mut self, key: &[u8], see: impl FnMut(Option<&[u8]>) -> V) -> Result<Option<V>> {
        self.try_load(&self.head_of(Name::Key(key))?, see)
    }

    fn put(&mut self, key: &[u8], value: Vec<u8>) -> Result<()> {
        self.store(self.head_of(Name::Key(key))?, value, None)
    }

    async fn get_each(
        &mut self,
        names: &[Name<'_>],
        mut see: impl FnMut(Option<&[u8]>) + Send,
    ) -> Result<()> {
        let (mut keys, mut bytes) = (Vec::with_capacity(names.len()), 0);
        for &name in names {
            keys.push(self.head_of(name)?);
        }
        let shown = self.0.cells.show_at_hand(&keys, |object| {
            let value = object.map(|it| it.bytes);
            bytes += value.map_or(0, <[u8]>::len) as u64;
            see(value);
        })?;
        let rest = self.0.cells.get_many(&keys[shown..]).await?;
        self.0.cells.check_read(rest.iter().flatten().fold(bytes, |sum, it| sum + it.1.size()))?;
        for cell in rest {
            match cell {
                Some((_, Head { content: Content::Inline(value), .. })) => see(Some(&value)),
                Some((_, head)) => see(Some(&Box::pin(self.content(head, 0..u64::MAX)).await?)),
                None => see(None),
            }
        }
        Ok(())
    }

    async fn stat(&mut self, name: Name<'_>) -> Result<Option<Metadata>> {
        let key = self.head_of(name)?;
        self.metadata(&key).await
    }

    async fn set(&mut self, name: Name<'_>, value: Vec<u8>, ttl_ms: Option<u64>) -> Result<()> {
        let key = self.head_of(name)?;
        if let Name::Id(id) = name {
            self.0.cells.get(&key).await?.ok_or_else(|| no_such_id(id))?;
        }
        self.store(key, value, ttl_ms)
    }

    async fn update(&mut self, name: Name<'_>, value: Vec<u8>) -> Result<()> {
        let key = self.head_of(name)?;
        let expires_at_ms = match (self.0.cells.get(&key).await?, name) {
            (Some((_, head)), _) => head.expires_at_ms,
            (None, Name::Key(_)) => None,
            (None, Name::Id(id)) => return Err(no_such_id(id)),
        };
        self.store_until(key, value, expires_at_ms)
    }

    async fn delete(&mut self, name: Name<'_>) -> Result<()> {
        self.remove(self.head_of(name)?)
    }

    async fn add(&mut self, name: Name<'_>, delta: i64) -> Result<()> {
        let key = self.head_of(name)?;
        let cells = &mut self.0.cells;
        // Looking without depending on what is seen keeps adds to one id from conflicting. But an
        // unconfirmed snapshot may have an object whose deletion was acknowledged long ago.
        if let Name::Id(id) = name
            && (cells.is_unconfirmed || cells.peek(&key).await?.is_none())
        {
            cells.get(&key).await?.ok_or_else(|| no_such_id(id))?;
        }
        cells.reserve(key.rest().len())?;
        cells.add(key, delta)
    }

    async fn scan(&mut self, range: KeyRange, limit: u32, options: ScanOptions) -> Result<Page> {
        let range = self.cell_range(CellKind::Key, &range)?;
        let (cells, mut rest) =
            self.0.cells.scan(range.clone(), limit.min(PAGE_ENTRIES), options.reverse).await?;
        let (mut entries, mut bytes) = (Vec::with_capacity(cells.len()), 0);
        for (key, (_, head)) in cells {
            let value = if options.keys_only {
                Vec::new()
            } else {
                self.content(head, 0..u64::MAX).await?
            };
            bytes += value.len();
            entries.push((key.rest().to_vec(), value));
            if bytes > PAGE_BYTES {
                rest =
                    Some(range.cut_after(&key, options.reverse).1).filter(|rest| !rest.is_empty());
                break;
            }
        }
        Ok(Page { entries, rest: rest.map(|rest| key_range(CellKind::Key, &rest)) })
    }

    async fn allocate(&mut self, value: Vec<u8>, near: Option<Name<'_>>) -> Result<u64> {
        let near = near.map(|name| self.head_of(name)).transpose()?.map(|key| key.place());
        loop {
            let cells = &mut self.0.cells;
            // No region is so deep that ids with the same upper half could be in different ones.
            let id = match near {
                Some(place) => {
                    place >> 32 << 32
                        | u64::from(cells.cluster.shard(cells.snapshot.space.lane).random() as u32)
                }
                None => {
                    cells.cluster.shard(cells.snapshot.space.lane).place_nearby(&cells.snapshot)?
                }
            };
            let key = CellKey::head(Name::Id(id));
            if cells.get(&key).await?.is_none() {
                return self.store(key, value, None).map(|()| id);
            }
        }
    }

    async fn read(&mut self, name: Name<'_>, offset: u64, length: u32) -> Result<Option<Vec<u8>>> {
        let key = self.head_of(name)?;
        let Some((_, head)) = self.0.cells.get(&key).await? else { return Ok(None) };
        self.content(head, offset..offset.saturating_add(length.into())).await.map(Some)
    }

    async fn write(&mut self, name: Name<'_>, offset: u64, bytes: Vec<u8>) -> Result<()> {
        let key = self.head_of(name)?;
        let cells = &mut self.0.cells;
        let end = offset.saturating_add(bytes.len() as u64);
        cells.cluster.limits().check_object(end)?;
        cells.reserve(key.rest().len() + bytes.len())?;
        let Head { content, expires_at_ms, .. } = match (cells.get(&key).await?, name) {
            (Some((_, head)), _) => head,
            (None, Name::Key(_)) => Head::plain(Vec::new()),
            (None, Name::Id(id)) => return Err(no_such_id(id)),
        };
        match content {
            Content::Run(old) => {
                let (start, blocks) = cells.widen(old, offset, &bytes).await?;
                cells.put_blocks(old.id, start, &blocks);
                if end > old.size {
                    cells.put_run(key, Run { size: end, ..old }, expires_at_ms);
                } else {
                    cells.put_record(&key, old, None);
                }
            }
            // The write is so far from the old bytes that there may be a hole between them.
            Content::Inline(old) if offset > BLOCK_BYTES as u64 => {
                let run = Run { size: end, ..cells.new_run() };
                let gap = offset % BLOCK_BYTES as u64;
                cells.put_blocks(run.id, 0, &old);
                cells.put_blocks(
                    run.id,
                    offset - gap,
                    &[&vec![0; gap as usize], &bytes[..]].concat(),
                );
                cells.put_run(key, run, expires_at_ms);
            }
            Content::Inline(mut whole) => {
                whole.resize(whole.len().max(end as usize), 0);
                whole[offset as usize..end as usize].copy_from_slice(&bytes);
                self.store_until(key, whole, expires_at_ms)?;
            }
        }
        Ok(())
    }

    async fn enqueue(&mut self, id: &str, plan: &Plan) -> Result<()> {
        Box::pin(self.add_plan(id, plan)).await
    }

    async fn cancel(&mut self, id: &str) -> Result<bool> {
        self.remove_plan(id).await
    }
}
