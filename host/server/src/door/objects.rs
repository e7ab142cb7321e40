//! The routes for single objects, of any size, and for listing them.

use super::Door;
use super::request::{Fingerprint, Request};
use super::response::{self, Response};
use super::steps::ttl_ms;
use super::wish::Wish;
use crate::work::{Condition, Operation, Step, Value, Work};
use atoll_cluster::SpaceRef;
use atoll_model::{CellKey, CellKind, Error, KeyRange, Metadata, Name, Result, Version, api};
use atoll_txn::{CHUNK_BYTES, Download, Transaction, Upload};
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, Either, StreamBody};
use hyper::body::Frame;
use hyper::{Method, StatusCode};

const DEFAULT_LISTED: u32 = 1_000;
const MAX_LISTED: u32 = 10_000;

pub(super) fn no_object(key: &[u8]) -> Error {
    Error::not_found(format!("there is no object {:?}", String::from_utf8_lossy(key)))
}

fn number<T: std::str::FromStr>(name: &str, text: &[u8]) -> Result<T> {
    let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    number.ok_or_else(|| Error::invalid(format!("{name} must be a whole number above 0")))
}

pub(super) fn ttl_ms_of(request: &Request<'_>) -> Result<Option<u64>> {
    let [ttl] = request.query(["ttl"])?;
    ttl.map(|text| number("ttl", &text).and_then(ttl_ms)).transpose()
}

/// The response to a PUT.
pub(super) fn written(request: &Request<'_>, version: Version) -> Response {
    let written = api::Written { version: version.to_string() };
    let response = response::structured(StatusCode::OK, request.reply_encoding(), &written);
    response::with_version(response, version)
}

impl Door {
    pub(super) async fn object(
        &self,
        space: SpaceRef,
        encoded: &str,
        request: Request<'_>,
    ) -> Result<Response> {
        let key = Bytes::from_iter(percent_encoding::percent_decode_str(encoded));
        self.cluster.limits().check_key(&key)?;
        let condition = request.condition()?;
        if request.head.method == Method::PUT {
            return self.put(space, key, condition, request).await;
        }
        let [] = request.query([])?;
        if request.head.method != Method::DELETE {
            return self.get(space, &key, condition.as_deref(), request).await;
        }
        let operation = Operation {
            work: Work::One(Step::Delete { key, condition }),
            once: request.once(&[])?,
        };
        self.worker.run_one(space, operation).await?;
        Ok(response::empty(StatusCode::NO_CONTENT))
    }

    async fn put(
        &self,
        space: SpaceRef,
        key: Bytes,
        condition: Option<Box<Condition>>,
        mut request: Request<'_>,
    ) -> Result<Response> {
        let ttl_ms = ttl_ms_of(&request)?;
        let mut fingerprint = request.fingerprint()?;
        let value = self.receive(space, &key, &mut request, &mut fingerprint).await?;
        let work = Work::One(Step::Set { key, value, ttl_ms, condition });
        let done = self
            .worker
            .run_one(space, Operation { work, once: fingerprint.map(Fingerprint::finish) })
            .await?;
        Ok(written(&request, done.version))
    }

    /// Reads a body, and stages it a chunk at a time if it is too large for one transaction.
    async fn receive(
        &self,
        space: SpaceRef,
        key: &[u8],
        request: &mut Request<'_>,
        fingerprint: &mut Option<Fingerprint>,
    ) -> Result<Value> {
        let limits = self.cluster.limits();
        limits.check_object(request.announced_bytes())?;
        let (mut upload, mut staged) = (Upload::new(space, CellKey::head(Name::Key(key))), None);
        let mut buffer = BytesMut::new();
        while let Some(piece) = request.piece().await? {
            if staged.is_none() {
                request.charge(piece.len())?;
            }
            fingerprint.iter_mut().for_each(|fingerprint| fingerprint.update(&piece));
            buffer.extend_from_slice(&piece);
            while buffer.len() > CHUNK_BYTES {
                staged = Some(upload.push(&self.cluster, &buffer.split_to(CHUNK_BYTES)).await?);
            }
        }
        if staged.is_none() && key.len() + buffer.len() <= limits.max_transaction {
            return Ok(Value::Whole(buffer.freeze()));
        }
        upload.push(&self.cluster, &buffer).await.map(Value::Staged)
    }

    async fn get(
        &self,
        space: SpaceRef,
        key: &[u8],
        condition: Option<&Condition>,
        request: Request<'_>,
    ) -> Result<Response> {
        let wish = Wish { head: request.head, condition };
        let head = CellKey::head(Name::Key(key));
        let download = Download::start(&self.cluster, space, &head, |found| wish.bytes_of(found));
        let mut download = download.await?.ok_or_else(|| no_object(key))?;
        // One chunk may be on its way out while the next is read.
        let length = download.range.end - download.range.start;
        let lease = request.lease(length.min(2 * CHUNK_BYTES as u64) as usize)?;
        let first = lease.cover(download.next(&self.cluster).await?.unwrap_or_default());
        let mut response = wish.answer(&download.metadata, first.clone())?;
        let has_more = download.range.start + (first.len() as u64) < download.range.end;
        if has_more && response.status().is_success() {
            // An error from here on breaks the connection, so a short body never looks whole.
            let rest = stream::try_unfold(
                (download, self.cluster.clone(), lease),
                |(mut download, cluster, lease)| async {
                    let chunk = download.next(&cluster).await?;
                    Ok(chunk
                        .map(|chunk| (Frame::data(lease.cover(chunk)), (download, cluster, lease))))
                },
            );
            let chunks = stream::iter([Ok(Frame::data(first))]).chain(rest);
            *response.body_mut() = Either::Right(StreamBody::new(chunks).boxed_unsync());
        }
        Ok(response)
    }

    pub(super) async fn list(&self, space: SpaceRef, request: Request<'_>) -> Result<Response> {
        let [prefix, limit, cursor] =
            request.query(["prefix", "limit", "cursor"])?.map(Option::unwrap_or_default);
        let limit = if limit.is_empty() {
            DEFAULT_LISTED
        } else {
            number::<std::num::NonZeroU64>("limit", &limit)?.get().min(MAX_LISTED.into()) as u32
        };
        let resumed = BASE64_URL_SAFE_NO_PAD
            .decode(cursor)
            .map_err(|_| Error::invalid("the cursor is not one that a listing gave"))?;
        let range =
            &KeyRange { start: resumed.max(prefix.clone()), ..KeyRange::with_prefix(&prefix) };

        let body = |mut transaction: Transaction| async move {
            let (mut objects, mut rest) = (Vec::new(), Some(range.clone()));
            while let Some(range) = rest.take_if(|_| objects.len() < limit as usize) {
                match transaction.list(CellKind::Key, range, limit - objects.len() as u32).await {
                    Ok(page) => {
                        (_, rest) =
                            (objects.extend(page.entries.into_iter().map(listed)), page.rest)
                    }
                    Err(error) => return (transaction, Err(error)),
                }
            }
            let cursor = rest.map(|rest| BASE64_URL_SAFE_NO_PAD.encode(rest.start));
            (transaction, Ok(api::Listing { objects, cursor }))
        };
        let (listing, _) = self.cluster.transact(space, body).await?;
        request.report(&listing)
    }
}

fn listed((key, found): (Vec<u8>, Metadata)) -> api::Listed {
    api::Listed {
        key: String::from_utf8_lossy(&key).into_owned(),
        key_base64: str::from_utf8(&key).is_err().then(|| BASE64_STANDARD.encode(&key)),
        size: found.size,
        version: found.version.to_string(),
    }
}
