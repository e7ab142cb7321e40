//! The routes within a cache space: single objects, and batches of them.

use super::calls::read_steps;
use super::codec::outcomes::Outcomes;
use super::conditional::ConditionalRead;
use super::objects::{expiry_of, no_object, written};
use super::request::Request;
use super::response::{self, Response};
use super::route::InSpace;
use crate::admission::{AuthorizedSpace, scheduler};
use atoll_cluster::Done;
use atoll_model::item::{
    self, Action, Add, Delete, Expiry, Get, Item, Mode, Once, Outcome, Status, Store,
};
use atoll_model::{Code, Error, Limits, Metadata, Result, Version};
use atoll_service::{Condition, IdempotencyKey, Step, Value, reply};
use atoll_txn::{Cluster, Pipeline};
use bytes::Bytes;
use hyper::{Method, StatusCode};
use std::borrow::Cow;
use std::time::Duration;

/// How often a conditional write is tried while others keep changing the item.
const TRIES: usize = 16;
/// The most operations of a batch that are under way at once.
const MAX_IN_FLIGHT: usize = 256;
/// Keeps the items that record adds apart from the tenant's own.
const ONCE_PREFIX: &[u8] = b"\0once/";

fn lacks(what: &str) -> Error {
    Error::invalid(format!("a cache space has no {what}; use a durable space for that"))
}

fn get(key: &Bytes, with_value: bool) -> item::Request {
    let action = Action::Get(Get { with_value, is_peek: !with_value, ..Get::default() });
    item::Request { key: key.clone(), action }
}

fn condition_of(step: &Step) -> Option<&Condition> {
    match step {
        Step::Set { condition, .. } | Step::Delete { condition, .. } => condition.as_deref(),
        _ => None,
    }
}

/// The request for a step. With `expected` it holds only of that version, or of a missing item.
fn request_for(step: &Step, expected: Option<Option<u64>>) -> Result<item::Request> {
    let if_version = expected.flatten();
    let (key, action) = match step {
        Step::Get { key } => return Ok(get(key, true)),
        Step::Set { key, value: Value::Whole(value), ttl_ms, expires_at_ms, .. } => {
            let mode = if expected == Some(None) { Mode::Add } else { Mode::Set };
            let expiry = ttl_ms.map(Expiry::After).or(expires_at_ms.map(Expiry::At));
            let (value, expiry) = (value.clone(), expiry.unwrap_or_default());
            (key, Action::Store(Store { value, mode, expiry, if_version, ..Store::default() }))
        }
        Step::Delete { key, .. } if expected == Some(None) => return Ok(get(key, false)),
        Step::Delete { key, .. } => {
            (key, Action::Delete(Delete { if_version, ..Delete::default() }))
        }
        Step::Add { key, delta } => (key, Action::Add(Add { delta: *delta, once: None })),
        _ => return Err(lacks("guests, checks or ranges")),
    };
    Ok(item::Request { key: key.clone(), action })
}

/// Runs a write whose condition is judged here, and is then made to hold by the item's version.
async fn write(pipeline: &mut Pipeline, step: &Step) -> Result<Outcome> {
    let request = request_for(step, None)?;
    let Some(condition) = condition_of(step) else { return pipeline.run(request).await };
    for _ in 0..TRIES {
        let version = pipeline.run(get(&request.key, false)).await?.item.map(|it| it.meta.version);
        condition.check(version.map(Version))?;
        let outcome = pipeline.run(request_for(step, Some(version))?).await?;
        let is_overtaken = match (step, version) {
            (Step::Delete { .. }, None) => outcome.status != Status::Missing,
            _ => matches!(outcome.status, Status::Missing | Status::Changed | Status::NotStored),
        };
        if !is_overtaken {
            return Ok(outcome);
        }
    }
    Err(Error::new(Code::Overloaded, "others kept changing the object; try again"))
}

pub async fn serve(
    cluster: &Cluster,
    space: AuthorizedSpace,
    part: InSpace<'_>,
    request: Request<'_>,
    idempotency_time: Duration,
) -> Result<Response> {
    let pipeline = &mut Pipeline::new(cluster.clone(), space.at.id, space.cache_regions);
    match part {
        InSpace::Object(key) => one(pipeline, key, request).await,
        InSpace::Batch => Box::pin(batch(pipeline, space, request, idempotency_time)).await,
        InSpace::Objects => Err(lacks("order of keys to list them in")),
        InSpace::Txn | InSpace::Read | InSpace::Lock(_) => Err(lacks("transactions")),
        InSpace::Watch => Err(lacks("log of changes to watch")),
        _ => Err(lacks("guests")),
    }
}

async fn one(pipeline: &mut Pipeline, encoded: &str, mut request: Request<'_>) -> Result<Response> {
    let key: Cow<'_, [u8]> = percent_encoding::percent_decode_str(encoded).into();
    let key = Bytes::from(key.into_owned());
    let condition = request.condition()?;
    if request.head.method == Method::PUT {
        let (ttl_ms, expires_at_ms) = expiry_of(&request)?;
        let value = Value::Whole(request.gather("max_item", request.limits.max_item).await?);
        let step = Step::Set { key, value, ttl_ms, condition, expires_at_ms };
        let done = done(&step, write(pipeline, &step).await?, request.limits)?;
        return Ok(written(&request, done.version));
    }
    let [] = request.query([])?;
    if request.head.method == Method::DELETE {
        write(pipeline, &Step::Delete { key, condition }).await?;
        return Ok(response::empty(StatusCode::NO_CONTENT));
    }
    let found = pipeline.run(get(&key, request.head.method == Method::GET)).await?.item;
    let Item { meta, size, value, .. } = found.ok_or_else(|| no_object(&key))?;
    let found =
        Metadata { size, version: Version(meta.version), expires_at_ms: meta.expires_at_ms };
    let read = ConditionalRead { head: request.head, condition: condition.as_deref() };
    let range = read.bytes_of(&found);
    let body = value.slice(range.start as usize..range.end as usize);
    read.answer(&found, request.account.claim_buffer(value.len())?.cover(body))
}

async fn batch(
    pipeline: &mut Pipeline,
    space: AuthorizedSpace,
    mut request: Request<'_>,
    idempotency_time: Duration,
) -> Result<Response> {
    let (steps, idempotency_key) = read_steps(space, &mut request).await?;
    let once = |index: usize| {
        let IdempotencyKey { key, fingerprint } = idempotency_key.as_ref()?;
        let key = [ONCE_PREFIX, &(index as u32).to_be_bytes(), key].concat().into();
        let ttl_ms = idempotency_time.as_millis() as u64;
        Some(Box::new(Once { key, fingerprint: fingerprint.clone(), ttl_ms }))
    };
    let (encoding, most) = (request.reply_encoding(), request.limits.max_read);
    let (mut list, mut reply_bytes) = (Outcomes::new(encoding, steps.len()), 0);
    let is_plain = |step: &Step| condition_of(step).is_none() && request_for(step, None).is_ok();
    let runs = steps.chunk_by(|a, b| is_plain(a) && is_plain(b));
    let mut indexes = 0..;
    for chunk in runs.flat_map(|run| run.chunks(MAX_IN_FLIGHT)) {
        scheduler::give_way().await;
        if reply_bytes > most {
            let error = Error::limit("the batch's reply so far", "max_read", most);
            chunk.iter().for_each(|_| list.fail(&error));
            continue;
        }
        for (step, index) in chunk.iter().zip(&mut indexes).filter(|(step, _)| is_plain(step)) {
            let mut item = request_for(step, None)?;
            if let Action::Add(add) = &mut item.action {
                add.once = once(index);
            }
            pipeline.push(item);
        }
        for step in chunk {
            let outcome = match pipeline.next().await {
                Some(outcome) => outcome,
                None => write(pipeline, step).await,
            };
            match outcome.and_then(|outcome| done(step, outcome, request.limits)) {
                Ok(done) if !done.reply.is_empty() && reply_bytes > most => {
                    list.fail(&Error::limit("the batch's reply so far", "max_read", most));
                }
                Ok(done) => {
                    reply_bytes += done.reply.len();
                    list.succeed(step, &done);
                }
                Err(error) => list.fail(&error),
            }
        }
    }
    let is_read_only = steps.iter().all(|step| matches!(step, Step::Get { .. }));
    request.reply(encoding.format(), list.finish().into(), is_read_only)
}

/// An outcome as a transaction would have given it.
fn done(step: &Step, Outcome { status, item }: Outcome, limits: &Limits) -> Result<Done> {
    let version = Version(item.as_ref().map_or(0, |item| item.meta.version));
    match (step, status, item) {
        (Step::Get { key }, _, None) => Err(no_object(key)),
        (Step::Get { .. }, _, Some(item)) => {
            Ok(Done { version, reply: reply::of_object(Some((&item.value, version))) })
        }
        (_, Status::TooLarge, _) => Err(Error::limit("the value", "max_item", limits.max_item)),
        (_, Status::NotCounter, _) => Err(Error::invalid(
            "add needs an object that holds a 64-bit integer as decimal text, and a sum that fits in one",
        )),
        _ => Ok(Done { version, reply: Bytes::new() }),
    }
}
