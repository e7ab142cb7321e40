//! Keeps, through an update, the fields of a stored value that its type does not name.
//!
//! It is a three-way merge of JSON texts: `stored`; `before`, which is what the type made of that;
//! and `after` the change. A field that only `stored` has is unnamed, and is copied into `after`.
//!
//! | stored | before | after | result |
//! |---|---|---|---|
//! | `{"n":1,"note":"x"}` | `{"n":1}` | `{"n":2}` | `{"n":2,"note":"x"}` |
//!
//! An item of a list is followed to wherever an equal one is, and one that has changed is known by
//! its position. If positions have shifted too, its unnamed fields have no certain place, and the
//! update is refused.

use crate::{Error, Name, Result};
use serde_json::Value;
use serde_json::value::RawValue;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

type Fields<'a> = BTreeMap<String, &'a RawValue>;

/// Gives `after` with the unnamed fields. `fits` says whether the type can read a text.
pub(super) fn keep(
    name: Name<'_>,
    texts: [&[u8]; 3],
    fits: &dyn Fn(&str) -> bool,
) -> Result<String> {
    let [stored, before, after] = texts.map(str::from_utf8);
    let texts = [stored?.trim_ascii(), before?, after?];
    let with = |admit: &mut dyn FnMut(&str) -> bool| {
        merge(texts, admit).map_err(|error| {
            Error::with_code(
                error.code().to_owned(),
                format!("cannot update {name}: {}", error.message()),
            )
        })
    };
    let mut fields = BTreeSet::new();
    let merged = with(&mut |field| {
        fields.insert(field.to_owned());
        true
    })?;
    if fields.is_empty() || fits(&merged) {
        return Ok(merged);
    }
    // The type has read some field under an alias, and would now find it twice.
    fields.retain(|field| with(&mut |it| it == field).is_ok_and(|text| fits(&text)));
    with(&mut |field| fields.contains(field))
}

/// `admit` is asked about each unnamed field.
fn merge(texts: [&str; 3], admit: &mut dyn FnMut(&str) -> bool) -> Result<String> {
    let all_start_with = |bracket| texts.iter().all(|text| text.starts_with(bracket));
    if texts[0] != texts[1] && all_start_with('{') {
        let [stored, before, after] = texts.map(serde_json::from_str);
        merge_fields([stored?, before?, after?], admit)
    } else if texts[0] != texts[1] && all_start_with('[') {
        let [stored, before, after] = texts.map(items);
        merge_items([stored?, before?, after?], admit)
    } else {
        Ok(texts[2].to_owned())
    }
}

fn items(list: &str) -> Result<Vec<&str>> {
    Ok(serde_json::from_str::<Vec<&RawValue>>(list)?.into_iter().map(RawValue::get).collect())
}

fn merge_fields(
    [stored, before, after]: [Fields<'_>; 3],
    admit: &mut dyn FnMut(&str) -> bool,
) -> Result<String> {
    let mut fields = Vec::new();
    for (name, new) in &after {
        let value = match stored.get(name).zip(before.get(name)) {
            Some((stored, old)) => merge([stored.get(), old.get(), new.get()], admit)?,
            None => new.get().to_owned(),
        };
        fields.push(format!("{}:{value}", serde_json::to_string(name)?));
    }
    for (name, value) in &stored {
        if !before.contains_key(name) && !after.contains_key(name) && admit(name) {
            fields.push(format!("{}:{value}", serde_json::to_string(name)?));
        }
    }
    Ok(format!("{{{}}}", fields.join(",")))
}

fn merge_items(
    [stored, before, after]: [Vec<&str>; 3],
    admit: &mut dyn FnMut(&str) -> bool,
) -> Result<String> {
    // A set has an order of its own.
    let is_in_order = stored.len() == before.len()
        && stored.iter().zip(&before).all(|(one, other)| agree(one, other));
    let (origins, doubtful) = match is_in_order {
        true => follow(&before, &after),
        false => (vec![None; after.len()], (0..stored.len()).collect()),
    };
    for at in doubtful {
        let Some(old) = before.get(at).or(before.last()) else { break };
        let mut unnamed = None;
        merge([stored[at], old, old], &mut |field| unnamed.replace(field.to_owned()).is_some())?;
        if let Some(field) = unnamed.filter(|field| admit(field)) {
            let message = format!(
                "the items of a list have both moved and changed, so it is unclear which has the \
                 field `{field}`; name that in the type, or move and change them in two updates"
            );
            return Err(Error::with_code("invalid_value", message));
        }
    }
    let merged = after.iter().zip(origins).map(|(&new, origin)| match origin {
        Some(at) => merge([stored[at], before[at], new], admit),
        None => Ok(new.to_owned()),
    });
    Ok(format!("[{}]", merged.collect::<Result<Vec<_>>>()?.join(",")))
}

/// Whether two objects have the same text or integer in each field that is one in both.
fn agree(one: &str, other: &str) -> bool {
    let [Ok(Value::Object(one)), Ok(Value::Object(other))] = [one, other].map(serde_json::from_str)
    else {
        return true;
    };
    let is_exact = |value: &Value| value.is_string() || value.is_i64();
    one.iter().all(|(name, it)| {
        other.get(name).is_none_or(|its| !(is_exact(it) && is_exact(its)) || it == its)
    })
}

/// Where in `before` each item of `after` came from, and the items that may have been removed or
/// may have been changed.
fn follow(before: &[&str], after: &[&str]) -> (Vec<Option<usize>>, Vec<usize>) {
    let stayed = |at: usize| before.get(at) == after.get(at);
    let mut free = BTreeMap::<_, VecDeque<_>>::new();
    for at in (0..before.len()).filter(|&at| !stayed(at)) {
        free.entry(before[at]).or_default().push_back(at);
    }
    let origin = |at| if stayed(at) { Some(at) } else { free.get_mut(after[at])?.pop_front() };
    let mut origins = Vec::from_iter((0..after.len()).map(origin));
    let left = Vec::from_iter(free.into_values().flatten());
    let has_moved =
        origins.iter().enumerate().any(|(at, origin)| origin.is_some_and(|it| it != at));
    if has_moved || after.len() < before.len() {
        let doubtful = if origins.contains(&None) { left } else { Vec::new() };
        return (origins, doubtful);
    }
    left.into_iter().for_each(|at| origins[at] = Some(at));
    (origins, Vec::new())
}
