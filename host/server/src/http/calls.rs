//! The routes that run guests.

use super::codec::encoding::{Encoding, without_mark};
use super::codec::outcomes::Outcomes;
use super::codec::steps::Parser;
use super::codec::transcode::transcode;
use super::request::{Request, Target};
use super::response::Response;
use crate::admission::{AuthorizedSpace, Permission};
use atoll_cluster::Done;
use atoll_model::{Code, Error, Format, Payload, Result, codec};
use atoll_service::{Call, IdempotencyKey, Operation, Step, Work, reply};
use bytes::Bytes;

/// A range check has no reply for `max_read` to bound.
const MAX_CHECKED: u64 = 100_000;

pub async fn call(
    target: &Target<'_>,
    module: &str,
    function: &str,
    mut request: Request<'_>,
) -> Result<Response> {
    let &Target { service, space, .. } = target;
    let (limits, format) = (request.limits, request.format());
    let mut body = request.gather("max_transaction", limits.max_transaction).await?;
    let once = request.once(&body)?;
    if matches!(format, Format::Json | Format::MessagePack) {
        request.body_encoding().check_nesting(&body, limits)?;
    }
    if format == Format::Json && without_mark(&body).len() < body.len() {
        body = body.slice_ref(without_mark(&body));
    }
    let call = Call {
        module: module.into(),
        function: function.into(),
        argument: Payload { format, body },
        isolation: space.isolation,
        principal: request.caller.principal(),
    };
    // The other requests that have come are parsed first. Each kind of code then runs for
    // several in a row, from the processor's cache.
    atoll_txn::yield_once().await;
    let operation = Operation { work: Work::One(Step::Call(call)), once };
    let done = service.operations.run_one(space.at, operation).await?;
    let Payload { format, body } = reply::result(&done.reply);
    let mut packed = Vec::new();
    if format == Format::Json
        && request.reply_encoding() == Encoding::MessagePack
        && transcode(&body, Encoding::MessagePack, &mut packed, limits.max_transaction).is_ok()
    {
        return request.reply(Format::MessagePack, packed.into(), false);
    }
    request.reply(format, body, false)
}

pub async fn batch(target: &Target<'_>, mut request: Request<'_>) -> Result<Response> {
    let &Target { service, space, .. } = target;
    let (steps, once) = read_steps(space, &mut request).await?;
    let operation = |(index, step)| Operation {
        work: Work::One(step),
        once: once.as_ref().map(|once| nth(once, index)),
    };
    let operations: Vec<_> = steps.into_iter().enumerate().map(operation).collect();
    let encoding = request.reply_encoding();
    let mut list = Outcomes::new(encoding, operations.len());
    let (operations, outcomes) = service.operations.run(space.at, operations).await;
    list.reserve(outcomes.iter().flatten().map(|done| &done.reply));
    for (operation, outcome) in operations.iter().zip(outcomes) {
        match (&operation.work.steps()[0], outcome) {
            (Step::Get { key }, Ok(done)) if done.reply.is_empty() => {
                list.fail(&super::objects::no_object(key))
            }
            (step, Ok(done)) => list.succeed(step, &done),
            (_, Err(error)) => list.fail(&error),
        }
    }
    request.reply(encoding.format(), list.finish().into(), is_read_only(&operations))
}

pub async fn txn(target: &Target<'_>, mut request: Request<'_>) -> Result<Response> {
    let &Target { service, space, .. } = target;
    let (steps, once) = read_steps(space, &mut request).await?;
    let operation = Operation { work: Work::All(steps), once };
    let (operations, mut outcomes) = service.operations.run(space.at, vec![operation]).await;
    let Done { version, reply } = outcomes.remove(0)?;
    let replies: Vec<Bytes> =
        codec::decode(&reply).map_err(|_| Error::internal("a txn's reply is damaged"))?;
    let encoding = request.reply_encoding();
    let mut list = Outcomes::new(encoding, replies.len());
    list.reserve(&replies);
    for (step, reply) in operations[0].work.steps().iter().zip(replies) {
        list.succeed(step, &Done { version, reply });
    }
    request.reply(encoding.format(), list.finish().into(), is_read_only(&operations))
}

/// The steps in the body, if the caller may take every one of them.
pub async fn read_steps(
    space: AuthorizedSpace,
    request: &mut Request<'_>,
) -> Result<(Vec<Step>, Option<IdempotencyKey>)> {
    let (caller, limits) = (request.caller, request.limits);
    let body = &request.gather("max_transaction", limits.max_transaction).await?;
    let parser =
        Parser::new(body, request.body_encoding(), limits, space.isolation, caller.principal());
    let steps = parser.steps()?;
    request.claim_body(parser.transcoded_bytes())?;
    for step in &steps {
        caller.require(match step {
            Step::Call(_) | Step::Due { .. } => Permission::Call,
            _ if step.only_reads() => Permission::Read,
            _ => Permission::Write,
        })?;
    }
    if steps.iter().map(Step::objects_checked).fold(0, u64::saturating_add) > MAX_CHECKED {
        let message =
            format!("the counts of a request's range checks add up to over {MAX_CHECKED}");
        return Err(Error::new(Code::LimitExceeded, message));
    }
    request.account_of(space.tenant).spend_quota(steps.len().max(1))?;
    Ok((steps, request.once(body)?))
}

fn is_read_only(operations: &[Operation]) -> bool {
    let mut steps = operations.iter().flat_map(|operation| operation.work.steps());
    steps.all(Step::only_reads)
}

/// The key of one operation of a batch. No header has a zero byte, so no client can send it.
fn nth(once: &IdempotencyKey, index: usize) -> IdempotencyKey {
    match index as u32 {
        0 => once.clone(),
        index => IdempotencyKey {
            key: [&once.key[..], &[0], &index.to_be_bytes()].concat().into(),
            ..once.clone()
        },
    }
}
