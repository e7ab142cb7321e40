//! The objects of a test's space. Writes go in place, and an undo list takes them back.

use crate::{Caller, Error, Later, Level, Name, Result, ensure};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

const MAX_KEY: usize = 1 << 10;
const MAX_TRANSACTION: usize = 16 << 20;
const START_OF_2030_MS: u64 = 1_893_456_000_000;

/// An owned [`Name`]. Keys sort before ids, so a scan is one range.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    Key(Vec<u8>),
    Id(u64),
}

impl Place {
    pub(super) fn of(name: Name<'_>) -> Result<Self> {
        let key = match name {
            Name::Id(id) => return Ok(Self::Id(id)),
            Name::Key(key) => key,
        };
        let length = key.len();
        ensure!(length > 0, code = "invalid", "a key must have at least one byte");
        ensure!(
            length <= MAX_KEY,
            code = "limit_exceeded",
            "a key of {length} bytes is over the limit: max_key is {MAX_KEY}"
        );
        Ok(Self::Key(key.to_vec()))
    }
}

#[derive(Clone, Default)]
pub(super) struct Object {
    pub value: Vec<u8>,
    /// 0 until the write has committed.
    pub version: u64,
    pub expires_at_ms: Option<u64>,
    /// An add that did not work out. The host finds that only when it reads or commits the object.
    pub failed_add: Option<Error>,
}

/// A scheduled call.
#[derive(Clone)]
pub(super) struct Planned {
    pub later: Later,
    pub at_ms: u64,
    pub caller: Caller,
}

/// The objects, as all workers of a job reach them.
#[derive(Clone, Default)]
pub(super) struct Shared(Arc<Mutex<Objects>>);

impl Shared {
    pub(super) fn lock(&self) -> MutexGuard<'_, Objects> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) struct Objects {
    pub now_ms: u64,
    pub logs: Vec<(Level, String)>,
    pub caller: Caller,
    pub schedules: BTreeMap<String, Planned>,
    /// The schedules at the start, if the transaction has changed them.
    old_schedules: Option<BTreeMap<String, Planned>>,
    pub last_id: u64,
    pub all: BTreeMap<Place, Object>,
    version: u64,
    /// What each written place held at the start, and what has been written in all.
    undo: BTreeMap<Place, Option<Object>>,
    written_bytes: usize,
    open: bool,
}

impl Default for Objects {
    fn default() -> Self {
        Self {
            now_ms: START_OF_2030_MS,
            logs: Vec::new(),
            caller: Caller { role: "admin".into(), token: None, schedule: None },
            schedules: BTreeMap::new(),
            old_schedules: None,
            // Real ids are large too, so a test notices one that is squeezed through a float.
            last_id: 1 << 60,
            all: BTreeMap::new(),
            version: 0,
            undo: BTreeMap::new(),
            written_bytes: 0,
            open: false,
        }
    }
}

impl Objects {
    pub(super) fn begin(&mut self) {
        assert!(!self.open, "transactions do not nest: pass the `Tx` on instead");
        self.open = true;
        self.written_bytes = 0;
    }

    pub(super) fn has_writes(&self) -> bool {
        !self.undo.is_empty() || self.old_schedules.is_some()
    }

    pub(super) fn change_schedules(&mut self) -> &mut BTreeMap<String, Planned> {
        self.old_schedules.get_or_insert_with(|| self.schedules.clone());
        &mut self.schedules
    }

    pub(super) fn end<R>(&mut self, result: Result<R>) -> Result<R> {
        self.open = false;
        self.version += 1;
        let failed_add = self.undo.keys().find_map(|place| self.all.get(place)?.failed_add.clone());
        let result = result.and_then(|value| failed_add.map_or(Ok(value), Err));
        if let Some(before) = self.old_schedules.take().filter(|_| result.is_err()) {
            self.schedules = before;
        }
        for (place, before) in std::mem::take(&mut self.undo) {
            if result.is_err() {
                self.replace(place, before);
            } else if let Some(object) = self.all.get_mut(&place) {
                object.version = self.version;
            }
        }
        result
    }

    /// The object, unless it has expired.
    pub(super) fn live(&self, place: &Place) -> Option<&Object> {
        self.all.get(place).filter(|object| object.expires_at_ms.is_none_or(|at| at > self.now_ms))
    }

    pub(super) fn read(&self, place: &Place) -> Result<Option<&Object>> {
        match self.live(place) {
            Some(Object { failed_add: Some(error), .. }) => Err(error.clone()),
            object => Ok(object),
        }
    }

    /// Stores or removes an object, at the cost of its key and `bytes` more.
    pub(super) fn write(
        &mut self,
        place: Place,
        object: Option<Object>,
        bytes: usize,
    ) -> Result<()> {
        let key_bytes = if let Place::Key(key) = &place { key.len() } else { size_of::<u64>() };
        let total = self.written_bytes + key_bytes + bytes;
        ensure!(
            total <= MAX_TRANSACTION,
            code = "limit_exceeded",
            "writing {total} bytes is over the limit: max_transaction is {MAX_TRANSACTION}"
        );
        self.written_bytes = total;
        let before = self.replace(place.clone(), object.map(|new| Object { version: 0, ..new }));
        self.undo.entry(place).or_insert(before);
        Ok(())
    }

    fn replace(&mut self, place: Place, object: Option<Object>) -> Option<Object> {
        match object {
            Some(object) => self.all.insert(place, object),
            None => self.all.remove(&place),
        }
    }
}
