//! The routes for single objects, of any size.

use super::codec::steps::expiry;
use super::conditional::ConditionalRead;
use super::query;
use super::request::{Fingerprint, Request, Target};
use super::response::{self, Response};
use crate::host::Service;
use atoll_cluster::SpaceRef;
use atoll_model::{CellKey, Error, Name, Result, Version, api};
use atoll_service::{Condition, Operation, Step, Value, Work};
use atoll_txn::{CHUNK_BYTES, Cluster, Download, Upload};
use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, Either, StreamBody};
use hyper::body::Frame;
use hyper::{Method, StatusCode};

pub fn no_object(key: &[u8]) -> Error {
    Error::not_found(format!("there is no object {:?}", String::from_utf8_lossy(key)))
}

/// The time to live and the time of expiry that a PUT asks for, in milliseconds.
pub fn expiry_of(request: &Request<'_>) -> Result<(Option<u64>, Option<u64>)> {
    let [ttl, at_ms] = request.query(["ttl", "expires_at_ms"])?;
    expiry(query::number("ttl", ttl)?, query::number("expires_at_ms", at_ms)?)
}

/// The response to a PUT.
pub fn written(request: &Request<'_>, version: Version) -> Response {
    let written = api::Written { version: version.to_string() };
    response::with_version(request.respond(StatusCode::OK, &written), version)
}

pub async fn serve(target: &Target<'_>, encoded: &str, request: Request<'_>) -> Result<Response> {
    let &Target { service, space, .. } = target;
    let key = Bytes::from_iter(percent_encoding::percent_decode_str(encoded));
    request.limits.check_key(&key)?;
    let condition = request.condition()?;
    if request.head.method == Method::PUT {
        return put(service, space.at, key, condition, request).await;
    }
    let [] = request.query([])?;
    if request.head.method != Method::DELETE {
        return get(service.cluster(), space.at, &key, condition.as_deref(), request).await;
    }
    let operation =
        Operation { work: Work::One(Step::Delete { key, condition }), once: request.once(&[])? };
    service.operations.run_one(space.at, operation).await?;
    Ok(response::empty(StatusCode::NO_CONTENT))
}

async fn put(
    service: &Service,
    space: SpaceRef,
    key: Bytes,
    condition: Option<Box<Condition>>,
    mut request: Request<'_>,
) -> Result<Response> {
    let (ttl_ms, expires_at_ms) = expiry_of(&request)?;
    let mut fingerprint = request.fingerprint()?;
    let value = receive(service.cluster(), space, &key, &mut request, &mut fingerprint).await?;
    let work = Work::One(Step::Set { key, value, ttl_ms, condition, expires_at_ms });
    let operation = Operation { work, once: fingerprint.map(Fingerprint::finish) };
    let done = service.operations.run_one(space, operation).await?;
    Ok(written(&request, done.version))
}

/// Reads a body, and stages it a chunk at a time if it is too large for one transaction.
async fn receive(
    cluster: &Cluster,
    space: SpaceRef,
    key: &[u8],
    request: &mut Request<'_>,
    fingerprint: &mut Option<Fingerprint>,
) -> Result<Value> {
    let limits = request.limits;
    limits.check_object(request.announced_bytes())?;
    let (mut upload, mut staged) = (Upload::new(space, CellKey::head(Name::Key(key))), None);
    let mut buffer = BytesMut::new();
    while let Some(piece) = request.piece().await? {
        if staged.is_none() {
            request.claim_body(piece.len())?;
        }
        fingerprint.iter_mut().for_each(|fingerprint| fingerprint.update(&piece));
        buffer.extend_from_slice(&piece);
        while buffer.len() > CHUNK_BYTES {
            staged = Some(upload.push(cluster, &buffer.split_to(CHUNK_BYTES)).await?);
        }
    }
    if staged.is_none() && key.len() + buffer.len() <= limits.max_transaction {
        return Ok(Value::Whole(buffer.freeze()));
    }
    upload.push(cluster, &buffer).await.map(Value::Staged)
}

async fn get(
    cluster: &Cluster,
    space: SpaceRef,
    key: &[u8],
    condition: Option<&Condition>,
    request: Request<'_>,
) -> Result<Response> {
    let read = ConditionalRead { head: request.head, condition };
    let head = CellKey::head(Name::Key(key));
    let download = Download::start(cluster, space, &head, |found| read.bytes_of(found));
    let mut download = download.await?.ok_or_else(|| no_object(key))?;
    // One chunk may be on its way out while the next is read.
    let length = download.range.end - download.range.start;
    let claim = request.account.claim_buffer(length.min(2 * CHUNK_BYTES as u64) as usize)?;
    let first = claim.cover(download.next(cluster).await?.unwrap_or_default());
    let mut response = read.answer(&download.metadata, first.clone())?;
    let has_more = download.range.start + (first.len() as u64) < download.range.end;
    if has_more && response.status().is_success() {
        // An error from here on breaks the connection, so a short body never looks whole.
        let rest = stream::try_unfold(
            (download, cluster.clone(), claim),
            |(mut download, cluster, claim)| async {
                let chunk = download.next(&cluster).await?;
                Ok(chunk.map(|chunk| (Frame::data(claim.cover(chunk)), (download, cluster, claim))))
            },
        );
        let chunks = stream::iter([Ok(Frame::data(first))]).chain(rest);
        *response.body_mut() = Either::Right(StreamBody::new(chunks).boxed_unsync());
    }
    Ok(response)
}
