//! A k-way merge of sorted runs, in which the newest row of a key hides the others.

use super::run::RowIter;
use super::table::Row;
use crate::tier::Fault;

struct Source<'a> {
    head: Row,
    /// 0 for the newest run.
    age: usize,
    rest: RowIter<'a>,
}

pub struct Merge<'a> {
    /// The one whose head comes next is last. They are boxed, so that they move cheaply.
    #[allow(clippy::vec_box)]
    sources: Vec<Box<Source<'a>>>,
    reverse: bool,
    /// The bytes of the rows so far, with the hidden ones.
    pub read_bytes: u64,
}

impl<'a> Merge<'a> {
    /// `runs` has the newest first.
    pub fn new(runs: impl Iterator<Item = RowIter<'a>>, reverse: bool) -> Result<Self, Fault> {
        let mut merge = Self { sources: Vec::new(), reverse, read_bytes: 0 };
        for (age, mut rest) in runs.enumerate() {
            if let Some(head) = merge.read(&mut rest)? {
                merge.enqueue(Box::new(Source { head, age, rest }));
            }
        }
        Ok(merge)
    }

    /// The next key of each run that has any, in the order in which they come.
    pub fn heads(&self) -> impl Iterator<Item = &[u8]> {
        self.sources.iter().rev().map(|source| &*source.head.key)
    }

    /// The newest row of the next key. It may be a tombstone.
    pub fn pop(&mut self) -> Result<Option<Row>, Fault> {
        let Some(row) = self.pop_any()? else { return Ok(None) };
        while self.heads().next() == Some(&*row.key) {
            self.pop_any()?;
        }
        Ok(Some(row))
    }

    fn pop_any(&mut self) -> Result<Option<Row>, Fault> {
        let Some(mut source) = self.sources.pop() else { return Ok(None) };
        self.read_bytes += source.head.bytes();
        let Some(next) = self.read(&mut source.rest)? else { return Ok(Some(source.head)) };
        let row = std::mem::replace(&mut source.head, next);
        self.enqueue(source);
        Ok(Some(row))
    }

    fn read(&self, rows: &mut RowIter<'a>) -> Result<Option<Row>, Fault> {
        if self.reverse { rows.next_back() } else { rows.next() }.transpose()
    }

    fn enqueue(&mut self, source: Box<Source<'a>>) {
        let comes_later = |other: &Source| {
            let order = (*other.head.key).cmp(&*source.head.key);
            if self.reverse { order.reverse() } else { order }
                .then(other.age.cmp(&source.age))
                .is_gt()
        };
        // One run is often far denser than the rest, and then stays in front.
        let at = match self.sources.last().is_none_or(|next| comes_later(next)) {
            true => self.sources.len(),
            false => self.sources.partition_point(|other| comes_later(other)),
        };
        self.sources.insert(at, source);
    }
}
