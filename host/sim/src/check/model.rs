//! A space as one map on one machine: what the cluster has to look like.

use crate::workload::{digest, filler, name_of};
use crate::{Key, Operation, Seen, Step};
use bytes::Bytes;
use std::collections::BTreeMap;

/// One life of an object that expires: its key, and when it ends.
pub(super) type Life = (Key, u64);

#[derive(Clone, Default)]
pub(super) struct Model {
    /// Each value with its expiry.
    objects: BTreeMap<Key, (Bytes, Option<u64>)>,
}

/// What a transaction sees in the model.
#[derive(Default)]
pub(super) struct View {
    pub seen: Seen,
    pub alive: Vec<Life>,
    pub expired: Vec<Life>,
}

impl Model {
    /// Runs a transaction at the time `now_ms`.
    pub fn run(&mut self, operation: &Operation, now_ms: u64) -> View {
        let id = operation.id.unwrap_or_default();
        let mut view = View { seen: Seen { now_ms, reads: Vec::new() }, ..View::default() };
        for step in &operation.steps {
            match *step {
                Step::Get(key) => self.read(key, &mut view),
                Step::GetMany(ref keys) => keys.iter().for_each(|&key| self.read(key, &mut view)),
                Step::Scan { ref keys, limit, reverse } => {
                    let mut keys: Vec<_> =
                        self.objects.range(keys.clone()).map(|it| *it.0).collect();
                    if reverse {
                        keys.reverse();
                    }
                    let found =
                        keys.into_iter().filter_map(|key| Some((key, self.get(key, &mut view)?.0)));
                    for (key, value) in found.take(limit as usize).collect::<Vec<_>>() {
                        view.seen.note(Some(&name_of(key)));
                        view.seen.note(Some(&value));
                    }
                }
                Step::Set { key, size, ttl_ms } => {
                    self.put(key, filler(id, size), ttl_ms.map(|ttl_ms| now_ms + ttl_ms));
                }
                Step::Patch { key, offset, size } => {
                    let (old, expiry) = self.get(key, &mut view).unwrap_or_default();
                    let mut value = old.to_vec();
                    value.resize(old.len().max(offset + size), 0);
                    value[offset..][..size].copy_from_slice(&filler(id, size));
                    self.put(key, value, expiry);
                }
                Step::Derive(key) => self.put(key, filler(digest((id, &view.seen.reads)), 8), None),
                Step::Delete(key) => _ = self.objects.remove(&key),
                Step::Add(key, delta) => {
                    let count = self.get(key, &mut view).map_or(0, |(text, _)| {
                        String::from_utf8_lossy(&text).parse::<i64>().expect("a counter")
                    });
                    self.put(key, (count + delta).to_string().into_bytes(), None);
                }
                Step::Hint(..) | Step::Think(_) | Step::Refuse => {}
            }
        }
        view
    }

    /// The objects that are there at `now_ms`, by name.
    pub fn objects(&self, now_ms: u64) -> BTreeMap<Vec<u8>, Vec<u8>> {
        let live = self.objects.iter().filter(|(_, it)| it.1.is_none_or(|end_ms| end_ms > now_ms));
        live.map(|(&key, (value, _))| (name_of(key), value.to_vec())).collect()
    }

    fn put(&mut self, key: Key, value: Vec<u8>, expiry: Option<u64>) {
        self.objects.insert(key, (value.into(), expiry));
    }

    fn read(&mut self, key: Key, view: &mut View) {
        let found = self.get(key, view);
        view.seen.note(found.as_ref().map(|(value, _)| &value[..]));
    }

    /// An object that has been seen to expire is gone, whatever later clocks say.
    fn get(&mut self, key: Key, view: &mut View) -> Option<(Bytes, Option<u64>)> {
        match self.objects.get(&key)?.1 {
            Some(end_ms) if end_ms <= view.seen.now_ms => {
                view.expired.push((key, end_ms));
                self.objects.remove(&key);
            }
            Some(end_ms) => view.alive.push((key, end_ms)),
            None => {}
        }
        self.objects.get(&key).cloned()
    }
}
