//! Makes server-sent events of commits.

use crate::http::codec::encoding::Encoding;
use crate::http::codec::outcomes::text;
use atoll_cluster::message::Change;
use atoll_model::watch::{self, Event};
use atoll_model::{CellKind, Content, Head, Version, VersionOffset};
use base64::prelude::{BASE64_STANDARD, Engine};
use std::collections::BTreeMap;
use std::io::Write;

/// Appends the event of one commit's changes, if any is under `prefix`.
pub fn commit(out: &mut Vec<u8>, commit: &[Change], prefix: &[u8], offset: VersionOffset) {
    let mut changes = BTreeMap::new();
    for Change { key, bytes, .. } in commit {
        let owner = key.as_run().map(|(_, owner)| owner);
        let object = owner.as_ref().unwrap_or(key);
        if !object.is(CellKind::Key) || !object.rest().starts_with(prefix) {
            continue;
        }
        let head = bytes.as_ref().and_then(|bytes| Head::decode(bytes.to_vec()).ok());
        if owner.is_none() {
            changes.insert(object.rest().to_vec(), describe(head));
        // A record that expires is of a run that is staged or replaced. Any other was written with
        // part of its object, whose head says more if it was written too.
        } else if let Some(Head { content: Content::Inline(size), expires_at_ms: None, .. }) = head
        {
            let size = size.try_into().ok().map(u64::from_le_bytes);
            let change = watch::Change { size, ..Default::default() };
            changes.entry(object.rest().to_vec()).or_insert(change);
        }
    }
    let Some(Change { version, .. }) = commit.first().filter(|_| !changes.is_empty()) else {
        return;
    };
    let version = offset.to_public(*version);
    let named = |(key, change): (Vec<u8>, _)| watch::Change {
        key: String::from_utf8_lossy(&key).into_owned(),
        key_base64: str::from_utf8(&key).is_err().then(|| BASE64_STANDARD.encode(&key)),
        ..change
    };
    let event =
        Event { version: version.to_string(), changes: changes.into_iter().map(named).collect() };
    _ = write!(out, "id: {version}\ndata: ");
    serde_json::to_writer(&mut *out, &event).expect("an event encodes");
    out.extend_from_slice(b"\n\n");
}

/// An event with no data, which only moves the place from which a reader would resume.
pub fn progress(version: Version) -> Vec<u8> {
    format!("id: {version}\n\n").into_bytes()
}

fn describe(head: Option<Head>) -> watch::Change {
    let Some(head) = head else { return watch::Change { deleted: true, ..Default::default() } };
    let (size, expires_at_ms) = (Some(head.size()), head.expires_at_ms);
    let mut change = watch::Change { size, expires_at_ms, ..Default::default() };
    if let Content::Inline(bytes) = head.content {
        match text(Encoding::Json, &bytes) {
            Some(text) => change.value = Some(text.into()),
            None => change.value_base64 = Some(BASE64_STANDARD.encode(bytes)),
        }
    }
    change
}
