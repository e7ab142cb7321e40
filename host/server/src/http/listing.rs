//! Lists a space's objects. Each page is read at one snapshot.

use super::codec::outcomes::{VALUE, Value};
use super::cursors::Cursors;
use super::query;
use super::request::Request;
use super::response::Response;
use crate::admission::scheduler;
use atoll_cluster::SpaceRef;
use atoll_model::{CellKind, Error, KeyRange, Metadata, Name, Objects, Result};
use atoll_txn::{Cluster, Transaction, body};
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use std::num::NonZeroU64;

const DEFAULT_LISTED: u32 = 1_000;
const MAX_LISTED: u32 = 10_000;
/// The largest value that a listing carries.
const VALUE_BYTES: u64 = 64 << 10;
/// The most bytes of values in a page, unless `max_read` is less.
const PAGE_BYTES: usize = 4 << 20;

#[derive(Default)]
struct Page {
    objects: Vec<(Vec<u8>, Metadata)>,
    /// Those of the small objects, if they were asked for.
    values: Vec<Option<Vec<u8>>>,
    /// Where the next page starts.
    next: Option<Vec<u8>>,
}

/// An [`api::Listed`](atoll_model::api::Listed) that copies nothing, with its expiry and its value.
struct Entry<'a> {
    key: &'a [u8],
    metadata: &'a Metadata,
    value: Option<Value<'a>>,
}

impl Serialize for Entry<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Metadata { size, version, expires_at_ms } = self.metadata;
        let text = simdutf8::basic::from_utf8(self.key).ok();
        let optional = [text.is_none(), expires_at_ms.is_some(), self.value.is_some()];
        let mut map =
            serializer.serialize_map(Some(3 + optional.map(usize::from).iter().sum::<usize>()))?;
        match text {
            Some(key) => map.serialize_entry("key", key)?,
            None => {
                map.serialize_entry("key", &String::from_utf8_lossy(self.key))?;
                map.serialize_entry("key_base64", &BASE64_STANDARD.encode(self.key))?;
            }
        }
        map.serialize_entry("size", size)?;
        map.serialize_entry("version", itoa::Buffer::new().format(version.0))?;
        expires_at_ms.iter().try_for_each(|time| map.serialize_entry("expires_at_ms", time))?;
        self.value.iter().try_for_each(|value| value.add_to(&mut map, VALUE))?;
        map.end()
    }
}

#[derive(Serialize)]
struct Listing<'a> {
    objects: Vec<Entry<'a>>,
    cursor: Option<String>,
}

pub async fn list(cluster: &Cluster, space: SpaceRef, request: Request<'_>) -> Result<Response> {
    let [prefix, limit, cursor, values] = request.query(["prefix", "limit", "cursor", "values"])?;
    let prefix = prefix.unwrap_or_default();
    let cursors = Cursors::of(cluster, space)?;
    let limit = query::number::<NonZeroU64>("limit", limit.filter(|it| !it.is_empty()))?;
    let limit = limit.map_or(DEFAULT_LISTED, |it| it.get().min(MAX_LISTED.into()) as u32);
    let room = match values.as_deref() {
        None | Some(b"false") => None,
        Some(b"true") => Some(PAGE_BYTES.min(request.limits.max_read) as u64),
        Some(_) => return Err(Error::invalid("values is true or false")),
    };
    let resumed =
        BASE64_URL_SAFE_NO_PAD.decode(cursors.decode(cursor)?).map_err(|_| Cursors::malformed())?;
    let range = &KeyRange { start: resumed.max(prefix.clone()), ..KeyRange::with_prefix(&prefix) };

    let body = body!(|it| read(it, range, limit, room).await);
    let (Page { objects, values, next }, _) = cluster.transact(space, body).await?;
    scheduler::give_way().await;
    let (encoding, mut values) = (request.reply_encoding(), values.iter());
    let entries = objects.iter().map(|(key, metadata)| Entry {
        key,
        metadata,
        value: (room.filter(|&room| is_small(metadata, room)))
            .and_then(|_| values.next()?.as_deref())
            .map(|bytes| Value::new(encoding, bytes)),
    });
    let objects = entries.collect();
    let cursor = cursors.encode(next.map(|it| BASE64_URL_SAFE_NO_PAD.encode(it)));
    request.report(&Listing { objects, cursor })
}

/// With `room`, the page has the values of small objects, and ends before they pass that many bytes.
async fn read(
    transaction: &mut Transaction,
    range: &KeyRange,
    limit: u32,
    room: Option<u64>,
) -> Result<Page> {
    let (mut page, mut rest) = (Page::default(), Some(range.clone()));
    while let Some(range) = rest.take_if(|_| page.objects.len() < limit as usize) {
        let wanted = limit - page.objects.len() as u32;
        let part = transaction.list(CellKind::Key, range, wanted).await?;
        page.objects.extend(part.entries);
        rest = part.rest;
    }
    page.next = rest.map(|rest| rest.start);
    let Some(room) = room else { return Ok(page) };

    let mut bytes = 0;
    let overflows = |(_, found): &(Vec<u8>, Metadata)| {
        bytes += if is_small(found, room) { found.size } else { 0 };
        bytes > room
    };
    if let Some(end) = page.objects.iter().position(overflows) {
        page.next = page.objects.drain(end..).next().map(|(key, _)| key);
    }
    let small = page.objects.iter().filter(|(_, found)| is_small(found, room));
    let names: Vec<_> = small.map(|(key, _)| Name::Key(key)).collect();
    page.values = transaction.get_many(&names).await?;
    Ok(page)
}

fn is_small(found: &Metadata, room: u64) -> bool {
    found.size <= VALUE_BYTES.min(room)
}
