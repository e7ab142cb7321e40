//! Objects as memcached's items.
//!
//! An item's CAS value is its object's version, unless the head has another among its marks. That
//! keeps it the same across a touch, which rewrites the head.
//!
//! A flush with a delay brings every item's expiry forward to its deadline. It also stores that
//! deadline, so that each write of an item until then does the same.
//!
//! The objects of the space's file system are no items: no request reaches them, and no flush.

use crate::Transaction;
use crate::cells::Live;
use atoll_model::item::{Effect, Item, Meta, Moment, Outcome, Request, Size};
use atoll_model::{
    BLOCK_BYTES, CellKey, CellKind, CellRange, Content, Error, Head, Marks, Name, Objects, Result,
    Run,
};

/// The most objects that one transaction of a flush covers.
const FLUSH_OBJECTS: u32 = 512;
/// What one of them may add to the transaction, besides its key and content.
const FLUSH_MARGIN_BYTES: usize = 128;
/// The prefix of the file system's keys, and the first key past those.
const FILES: &[u8] = b".fs/";
const FILES_END: &[u8] = b".fs0";

/// Where the objects lie that are items, in order.
fn item_ranges() -> [CellRange; 3] {
    [
        CellRange::within(CellKind::Id, b"", None),
        CellRange::within(CellKind::Key, b"", Some(FILES)),
        CellRange::within(CellKind::Key, FILES_END, None),
    ]
}

/// The key of the cell that expires at the deadline of a delayed flush. Like a reply, it belongs to
/// a request and not to the data: no backup has it, and it fits in a full space.
fn deadline_key() -> CellKey {
    CellKey::new(CellKind::Reply, b"")
}

impl Transaction {
    /// Carries out a request. In the outcome, version 0 stands for that of this commit.
    pub async fn act(&mut self, Request { key, action }: &Request) -> Result<Outcome> {
        if key.starts_with(FILES) {
            return Err(Error::invalid("keys under .fs/ hold the space's files; use another key"));
        }
        let (key, max_item) =
            (self.head_of(Name::Key(key))?, self.0.cells.cluster.limits().max_item);
        let (cell, deadline_ms) = if action.is_write() {
            let mut cells = self.0.cells.get_many(&[key.clone(), deadline_key()]).await?;
            let deadline_ms = cells.pop().flatten().and_then(|(_, head)| head.expires_at_ms);
            (cells.pop().flatten(), deadline_ms)
        } else {
            (self.0.cells.get(&key).await?, None)
        };
        let (mut found, mut content) = (None, None);
        if let Some(cell) = cell {
            let (meta, size) = (self.meta(&key, &cell).await?, cell.1.size());
            let mut item = Item { meta, size, ..Item::default() };
            if action.needs_value() {
                if size > max_item as u64 {
                    let what = format_args!("the object, of {size} bytes,");
                    return Err(Error::limit(what, "max_item", max_item));
                }
                item.value = self.content(cell.1.clone(), 0..size).await?.into();
            }
            (found, content) = (Some(item), Some(cell.1.content));
        }
        let (mut effect, outcome) =
            action.decide(found, Moment { now_ms: self.now_ms(), version: 0, max_item });
        if let Effect::Put(meta, _) | Effect::Describe(meta) = &mut effect {
            meta.expires_at_ms = meta.expires_at_ms.into_iter().chain(deadline_ms).min();
        }
        match (effect, content) {
            (Effect::Put(meta, value), _) => self.put_item(key, meta, &value)?,
            (Effect::Describe(meta), Some(content)) => self.put_head(key, meta, content)?,
            (Effect::Remove, _) => self.remove(key)?,
            (Effect::None | Effect::Describe(_), _) => {}
        }
        Ok(outcome)
    }

    /// Deletes some of the items from `start` on, or from the first, and gives the start of the
    /// rest. If `at_ms` is still to come, it makes them expire by then instead.
    pub async fn flush(
        &mut self,
        start: Option<&CellKey>,
        at_ms: Option<u64>,
    ) -> Result<Option<CellKey>> {
        let is_past = |range: &CellRange| start.is_some_and(|start| *start >= range.end);
        let mut ranges = item_ranges().into_iter().skip_while(is_past);
        let Some(mut range) = ranges.next() else { return Ok(None) };
        if let Some(start) = start.filter(|start| range.contains(start)) {
            range.start = start.clone();
        }
        let next_range = ranges.next().map(|range| range.start);
        let at_ms = at_ms.filter(|&time_ms| time_ms > self.now_ms());
        // As in memcached, a flush takes the place of one that is still to come.
        match (start, at_ms) {
            (Some(_), _) => {}
            (None, None) => self.0.cells.delete(deadline_key()),
            (None, Some(_)) => {
                self.0.cells.put(deadline_key(), Head::new(Content::Inline(Vec::new()), at_ms));
            }
        }

        let (cells, rest) = self.0.cells.scan(range, FLUSH_OBJECTS, false).await?;
        for (key, cell) in cells {
            let bytes = 2 * key.rest().len() + BLOCK_BYTES + FLUSH_MARGIN_BYTES;
            if self.has_writes() && self.0.cells.reserve(bytes).is_err() {
                return Ok(Some(key));
            }
            match at_ms {
                None => self.remove(key)?,
                Some(at_ms) if cell.1.expires_at_ms.is_some_and(|time_ms| time_ms <= at_ms) => {}
                Some(_) => {
                    let meta = Meta { expires_at_ms: at_ms, ..self.meta(&key, &cell).await? };
                    self.put_head(key, meta, cell.1.content)?;
                }
            }
        }
        Ok(rest.map(|rest| rest.start).or(next_range))
    }

    /// What the items come to, unless there are more than `most`.
    pub async fn measure_items(&mut self, most: u32) -> Result<Option<Size>> {
        self.measure(item_ranges().into(), most).await
    }

    /// The same for the objects of the file system.
    pub async fn measure_files(&mut self, most: u32) -> Result<Option<Size>> {
        self.measure(vec![CellRange::within(CellKind::Key, FILES, Some(FILES_END))], most).await
    }

    async fn measure(&mut self, mut ranges: Vec<CellRange>, most: u32) -> Result<Option<Size>> {
        let mut size = Size::default();
        while let Some(range) = ranges.pop() {
            let (cells, rest) = self.0.cells.scan(range, FLUSH_OBJECTS, false).await?;
            for (key, (_, head)) in cells {
                size += Size { items: 1, bytes: key.rest().len() as u64 + head.size() };
            }
            if size.items > most.into() {
                return Ok(None);
            }
            ranges.extend(rest);
        }
        Ok(Some(size))
    }

    async fn meta(&mut self, key: &CellKey, cell: &Live) -> Result<Meta> {
        let version = self.describe(key, cell).await?.version;
        // A write into a run leaves the head as it is, but clears the marks like any other write.
        let Marks { flags, cas, is_stale, is_claimed } =
            if version == self.public_version(cell.0)? { cell.1.marks } else { Marks::default() };
        let (version, expires_at_ms) = (cas.unwrap_or(version.0), cell.1.expires_at_ms);
        Ok(Meta { version, flags, expires_at_ms, is_stale, is_claimed })
    }

    fn put_item(&mut self, key: CellKey, meta: Meta, value: &[u8]) -> Result<()> {
        let cells = &mut self.0.cells;
        cells.cluster.limits().check_object(value.len() as u64)?;
        if value.len() <= BLOCK_BYTES {
            return self.put_head(key, meta, Content::Inline(value.to_vec()));
        }
        cells.reserve(value.len())?;
        let run = Run { size: value.len() as u64, ..cells.new_run() };
        cells.put_blocks(run.id, 0, value);
        self.put_head(key, meta, Content::Run(run))
    }

    fn put_head(&mut self, key: CellKey, meta: Meta, content: Content) -> Result<()> {
        let cells = &mut self.0.cells;
        match &content {
            Content::Inline(bytes) => cells.reserve(key.rest().len() + bytes.len())?,
            Content::Run(run) => cells.put_record(&key, *run, None),
        }
        let Meta { version, flags, expires_at_ms, is_stale, is_claimed } = meta;
        let marks = Marks { flags, cas: (version != 0).then_some(version), is_stale, is_claimed };
        let expires_at_ms = expires_at_ms.map(|time_ms| time_ms.min(u64::MAX - 1));
        cells.put(key, Head { content, expires_at_ms, marks });
        Ok(())
    }
}
