//! The routes by which a client runs transactions of its own: reads at a snapshot, and locks.

use super::calls::read_steps;
use super::codec::outcomes::Outcomes;
use super::query;
use super::request::{Request, Target};
use super::response::{self, Response};
use atoll_cluster::Done;
use atoll_model::{Error, Result, Version, lock};
use std::time::Duration;

/// No longer than a function may keep old versions from being collected.
const MAX_HOLD_MS: u64 = 5_000;

pub async fn read(target: &Target<'_>, mut request: Request<'_>) -> Result<Response> {
    let &Target { service, space, .. } = target;
    let [at, hold] = request.query(["at", "hold_ms"])?;
    let at = query::number("at", at)?.map(Version);
    let hold_ms = query::number("hold_ms", hold)?.unwrap_or(0);
    if hold_ms > MAX_HOLD_MS || (hold_ms > 0 && at.is_some()) {
        let message = format!("hold_ms is at most {MAX_HOLD_MS}, and only for a new snapshot");
        return Err(Error::invalid(message));
    }
    let (steps, _) = read_steps(space, &mut request).await?;
    if let Some(index) = steps.iter().position(|step| !step.only_reads()) {
        let message = format!("operation {index}: a read takes only get, read, scan and check");
        return Err(Error::invalid(message));
    }
    let body = |transaction| service.operations.steps(&steps, transaction);
    let (replies, version, snapshot) = service.cluster().view(space.at, at, body).await?;
    let encoding = request.reply_encoding();
    if hold_ms > 0 {
        tokio::spawn(async move {
            tokio::time::sleep(Duration::from_millis(hold_ms)).await;
            drop(snapshot);
        });
    }
    let mut list = Outcomes::new(encoding, replies.len());
    list.reserve(&replies);
    for (step, reply) in steps.iter().zip(replies) {
        list.succeed(step, &Done { version, reply });
    }
    let response = request.reply(encoding.format(), list.finish().into(), true)?;
    Ok(response::with_version(response, version))
}

pub async fn lock(
    target: &Target<'_>,
    encoded: &str,
    mut request: Request<'_>,
) -> Result<Response> {
    let &Target { service, closing, space } = target;
    let name = Vec::from_iter(percent_encoding::percent_decode_str(encoded));
    let asked: lock::Request = (request.options().await?)
        .ok_or_else(|| Error::invalid("the body needs at least \"owner\" and \"mode\""))?;
    let reply = closing.run_until_cancelled(service.leases.request(space.at, &name, &asked)).await;
    let stopping = || Error::unavailable("this node is stopping; ask another for the lock");
    request.report(&reply.ok_or_else(stopping)??)
}
