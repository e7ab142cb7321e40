//! From changes of cells to changes of objects, and from prefixes to the cells that show those.

use super::Charge;
use atoll_cluster::{ReadSet, common_prefix_len, message};
use atoll_model::{CellKind, CellRange, Content, Head, KeyRange, Result, Version};
use std::collections::BTreeMap;
use std::sync::Arc;

/// The most ranges in one read of the log, and the most of a prefix that goes into one. Together
/// they keep the question small, whatever is watched.
const MAX_RANGES: usize = 64;
const MAX_BOUND_BYTES: usize = 128;

/// What one commit has made of one object.
#[derive(Clone, Copy)]
pub struct Change<'a> {
    pub key: &'a [u8],
    /// `None` if it was deleted.
    pub object: Option<&'a Object>,
}

/// What the log tells of an object that has been written.
#[derive(Default)]
pub struct Object {
    /// Its length.
    pub size: u64,
    /// When it expires, if the write has set that.
    pub expires_at_ms: Option<u64>,
    /// `None` if it is too large for one cell.
    pub value: Option<Vec<u8>>,
}

/// The changes of objects in some entries of the log. They are in key order, so that each of the
/// watches that share a page finds its own without looking at any other.
#[derive(Default)]
pub(super) struct Page {
    objects: BTreeMap<(Vec<u8>, Version), Option<Object>>,
    _charge: Option<Charge>,
}

impl Page {
    pub fn new(changes: Vec<message::Change>, is_wanted: impl Fn(&[u8]) -> bool) -> Self {
        let mut objects = BTreeMap::new();
        for message::Change { key, version, bytes, .. } in changes {
            let owner = key.as_run().map(|(_, owner)| owner);
            let object = owner.as_ref().unwrap_or(&key);
            if !object.is(CellKind::Key) || !is_wanted(object.rest()) {
                continue;
            }
            let place = (object.rest().to_vec(), version);
            match bytes.and_then(|bytes| Head::decode(bytes.into()).ok()) {
                head if owner.is_none() => _ = objects.insert(place, head.map(describe)),
                // A record that expires is of a run that is staged or replaced. Any other was
                // written with part of its object, whose head says more if it was written too.
                Some(Head { content: Content::Inline(size), expires_at_ms: None, .. }) => {
                    let size = size.try_into().map_or(0, u64::from_le_bytes);
                    objects.entry(place).or_insert(Some(Object { size, ..Object::default() }));
                }
                _ => {}
            }
        }
        Self { objects, _charge: None }
    }

    /// Counts its memory for as long as any watch has it.
    pub fn charged(self, charge: impl FnOnce(usize) -> Result<Charge>) -> Result<Arc<Self>> {
        let sizes = self.under(&[]).map(|(_, Change { key, object })| {
            let value = object.and_then(|object| object.value.as_ref());
            size_of::<(Vec<u8>, Version, Object)>() + key.len() + value.map_or(0, Vec::len)
        });
        let charge = charge(sizes.sum())?;
        Ok(Arc::new(Self { _charge: Some(charge), ..self }))
    }

    /// The changes of the keys that start with `prefix`.
    pub fn under(&self, prefix: &[u8]) -> impl Iterator<Item = (Version, Change<'_>)> {
        let later = self.objects.range((prefix.to_vec(), Version::default())..);
        later
            .take_while(move |((key, _), _)| key.starts_with(prefix))
            .map(|((key, version), object)| (*version, Change { key, object: object.as_ref() }))
    }
}

fn describe(head: Head) -> Object {
    let (size, expires_at_ms) = (head.size(), head.expires_at_ms);
    let value = if let Content::Inline(bytes) = head.content { Some(bytes) } else { None };
    Object { size, expires_at_ms, value }
}

pub(super) fn size_of_all(changes: &[message::Change]) -> usize {
    let size = |it: &message::Change| {
        it.key.as_bytes().len() + it.bytes.as_ref().map_or(0, |bytes| bytes.len())
    };
    size_of_val(changes) + changes.iter().map(size).sum::<usize>()
}

/// The heads of the objects under a prefix, or under its start if it is long.
pub(super) fn heads_under(prefix: &[u8]) -> CellRange {
    let KeyRange { start, end } =
        KeyRange::with_prefix(&prefix[..prefix.len().min(MAX_BOUND_BYTES)]);
    CellRange::within(CellKind::Key, &start, end.as_deref())
}

/// The cells that show the changes of objects under any of `prefixes`. If that would take too many
/// ranges, the closest neighbours are joined, with the keys between them.
pub(super) fn cells_under<'a>(prefixes: impl IntoIterator<Item = &'a [u8]>) -> Arc<ReadSet> {
    let ranges = prefixes.into_iter().map(heads_under).collect();
    let mut cells = ReadSet { keys: Vec::new(), ranges };
    cells.normalize();
    let closeness = |lower: &CellRange, upper: &CellRange| {
        common_prefix_len(lower.end.as_bytes(), upper.start.as_bytes())
    };
    let mut gaps: Vec<_> = cells.ranges.windows(2).map(|it| closeness(&it[0], &it[1])).collect();
    gaps.sort_unstable();
    if let Some(&too_close) = gaps.get(MAX_RANGES - 1) {
        cells.ranges.dedup_by(|upper, lower| {
            let is_joined = closeness(lower, upper) >= too_close;
            if is_joined {
                lower.end = upper.end.clone();
            }
            is_joined
        });
    }
    // A run's record is written with each change of a large object, and is not filed by its key.
    cells.ranges.push(CellRange::within(CellKind::Run, &[], None));
    cells.into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use atoll_model::CellKey;

    fn head(key: &[u8]) -> CellKey {
        CellKey::new(CellKind::Key, key)
    }

    #[test]
    fn few_ranges_cover_any_number_of_prefixes() {
        let mut rng = fastrand::Rng::with_seed(1);
        for count in [1, 60, 70, 4_000] {
            let prefix = |_| Vec::from_iter((0..rng.u8(2..6)).map(|_| rng.u8(240..)));
            let prefixes = Vec::from_iter((0..count).map(prefix));
            let cells = cells_under(prefixes.iter().map(Vec::as_slice));
            assert!(cells.ranges.len() <= MAX_RANGES + 1);
            for (prefix, rest) in prefixes.iter().zip([&[][..], &[0], &[255; 3]].iter().cycle()) {
                assert!(cells.covers(&head(&[prefix, *rest].concat())));
            }
        }
    }

    #[test]
    fn a_long_prefix_is_covered_by_a_short_range() {
        let (long, cut) = ([7; 10_000], [7; MAX_BOUND_BYTES]);
        assert_eq!(heads_under(&long), heads_under(&cut));
        assert!(heads_under(&long).contains(&head(&long)));
    }

    #[test]
    fn the_keys_between_distant_prefixes_are_left_out() {
        let prefixes = (0..4_000).map(|number| format!("{}/{number}/", ["a", "z"][number % 2]));
        let cells = cells_under(Vec::from_iter(prefixes).iter().map(String::as_bytes));
        assert!(cells.covers(&head(b"z/7/key")) && !cells.covers(&head(b"b/7/key")));
    }
}
