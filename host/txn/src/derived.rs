//! What the attempts of a run have made of modules' cells, which the next need not make again.
//!
//! It is dropped as soon as any module changes; see [`Snapshot::schema`](atoll_cluster::Snapshot::schema).
//! Using it counts as a read of the cell, so a call still conflicts with a deploy that overtakes it.

use crate::Transaction;
use atoll_model::{CellKey, CellKind, Result};
use std::any::Any;

/// It is searched from end to end.
const MAX_ENTRIES: usize = 16;

#[derive(Default)]
pub(crate) struct Derived(Vec<(CellKey, Box<dyn Any + Send + Sync>)>);

impl Transaction {
    /// What an earlier attempt has given to [`Self::keep_derived`], if that still holds.
    pub fn derived<T: Clone + 'static>(&mut self, key: &CellKey) -> Result<Option<T>> {
        let attempt = &mut *self.0;
        let mut entries = attempt.derived.iter().flat_map(|it| &it.0);
        let found = entries.find(|it| it.0 == *key).and_then(|it| it.1.downcast_ref::<T>());
        let Some(value) = found.filter(|_| attempt.cells.writes.get(key).is_none()) else {
            return Ok(None);
        };
        attempt.cells.reads.note(key).map(|()| Some(value.clone()))
    }

    /// Keeps what follows from the cell of a module alone, for the attempts after this one.
    pub fn keep_derived<T: Clone + Send + Sync + 'static>(&mut self, key: CellKey, value: &T) {
        assert!(key.is(CellKind::Module), "only the changes of modules are followed");
        if let Some(Derived(entries)) = &mut self.0.derived
            && entries.len() < MAX_ENTRIES
            && self.0.cells.writes.get(&key).is_none()
        {
            entries.push((key, Box::new(value.clone())));
        }
    }
}
