//! One start of one worker: it claims its post, runs the guest, and records how that ended.

use super::Worker;
use super::crew::Member;
use super::locks::{self, Owner};
use super::records::{self, Keys, Post, Record};
use super::stints::Notes;
use atoll_cluster::SpaceRef;
use atoll_model::{Code, Error, Format, Objects, Payload, Result, codec};
use atoll_runtime::{Identity, Origin, Shift};
use atoll_txn::Session;
use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;
use serde_json::value::RawValue;
use std::sync::Arc;

/// A worker that takes its node down each time must not go round the cluster for ever.
const MAX_STARTS: u32 = 100;

/// A post that this node has taken up.
struct Claim {
    post: Post,
    record: Record,
    argument: Payload,
}

impl Worker {
    /// If this ends with the post still open, the next order starts the worker again.
    pub(super) async fn shift(
        self: Arc<Self>,
        space: SpaceRef,
        job: String,
        index: u32,
        notes: Arc<Mutex<Notes>>,
    ) {
        let work = async {
            let Some(claim) = self.claim(space, &job, index).await? else { return Ok(()) };
            let outcome = match self.perform(space, &job, index, &claim, notes).await {
                Err(error) if is_passing(&error) => return Err(error),
                outcome => outcome.map(|result| (index == 0).then(|| as_json(&result))),
            };
            match self.conclude(space, &job, index, &claim, &outcome).await {
                // There is no room for the result.
                Err(error) if !is_passing(&error) => {
                    self.conclude(space, &job, index, &claim, &Err(error)).await
                }
                concluded => concluded,
            }
        };
        match work.await {
            Ok(()) => self.summon(space),
            Err(error) => tracing::info!(job, index, %error, "a worker stopped, to start again"),
        }
    }

    async fn claim(&self, space: SpaceRef, job: &str, index: u32) -> Result<Option<Claim>> {
        let (me, keys) = (self.cluster.lock().id(), Keys(job));
        transact!(self.cluster, space, |transaction| {
            let post = records::load::<Post>(transaction, keys.post(index)).await?;
            let Some(mut post) = post.filter(|it| it.node == me && it.outcome.is_none()) else {
                return Ok(None);
            };
            post.incarnation += 1;
            transaction.waive_room();
            records::store(transaction, keys.post(index), &post)?;
            locks::forfeit(transaction, &Owner::new(job, index)).await?;
            let body = transaction.load(&keys.argument()).await?.unwrap_or_default().into();
            let record = records::record(transaction, job).await?;
            Ok(Some(Claim { post, record, argument: Payload { format: Format::Json, body } }))
        })
    }

    async fn perform(
        &self,
        space: SpaceRef,
        job: &str,
        index: u32,
        Claim { post, record, argument }: &Claim,
        notes: Arc<Mutex<Notes>>,
    ) -> Result<Payload> {
        if post.incarnation > MAX_STARTS {
            return Err(Error::limit("another start", "the most starts of a worker", MAX_STARTS));
        }
        let module = self.module_at(space, &record.module, record.digest).await?;
        let fence = (Keys(job).post(index), codec::encode(post));
        let identity = Identity {
            job: job.into(),
            index,
            count: record.workers,
            incarnation: post.incarnation,
            scratch: Keys(job).scratch(),
        };
        let session = Session::new(self.cluster.clone(), space, Some(fence));
        let tenant = self.telemetry.tenants.of_space(space.id);
        let tenant = tenant.ok_or_else(|| Error::not_found("the space has been deleted"))?;
        tenant.meters.calls.add(1);
        let crew = Box::new(Member::new(identity, session, notes, tenant));
        let origin = Origin {
            space: space.id,
            module: record.module.as_str().into(),
            function: record.function.as_str().into(),
            principal: record.principal.clone(),
        };
        let shift = Shift { origin, argument, memory: self.jobs.memory, crew };
        self.runtime.work(&module, shift).await
    }

    /// Closes the post, unless it has been taken away.
    async fn conclude(
        &self,
        space: SpaceRef,
        job: &str,
        index: u32,
        Claim { post, record, .. }: &Claim,
        outcome: &Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        let keys = Keys(job);
        transact!(self.cluster, space, |transaction| {
            if records::load(transaction, keys.post(index)).await?.as_ref() != Some(post) {
                return Ok(());
            }
            if let Ok(Some(result)) = outcome {
                let left_ms = record.deadline_ms.saturating_sub(transaction.now_ms());
                transaction.store(keys.result(), result.clone(), Some(left_ms + record.keep_ms))?;
            } else {
                transaction.waive_room();
            }
            locks::forfeit(transaction, &Owner::new(job, index)).await?;
            if outcome.is_ok() {
                records::store(transaction, keys.mark(index), &u32::MAX)?;
            }
            let outcome = Some(outcome.as_ref().map(drop).map_err(Error::clone));
            records::store(transaction, keys.post(index), &Post { outcome, ..*post })
        })
    }
}

/// Whether an error is the cluster's trouble, and no verdict on the worker.
fn is_passing(error: &Error) -> bool {
    matches!(error.code, Code::Retry | Code::Unavailable | Code::OutcomeUnknown)
}

/// A result as it stands in the job's description.
fn as_json(Payload { format, body }: &Payload) -> Vec<u8> {
    let value = match (format, str::from_utf8(body)) {
        (Format::Json, Ok("")) => serde_json::Value::Null,
        (Format::Json, Ok(text)) if serde_json::from_str::<&RawValue>(text).is_ok() => {
            return body.to_vec();
        }
        (Format::Text, Ok(text)) => text.into(),
        _ => serde_json::json!({"value_base64": BASE64_STANDARD.encode(body)}),
    };
    value.to_string().into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_a_worker_returns_becomes_json() {
        let cases: [(_, &[u8], _); 5] = [
            (Format::Json, b"[1]", "[1]"),
            (Format::Json, b"", "null"),
            (Format::Json, b"[1", r#"{"value_base64":"WzE="}"#),
            (Format::Text, b"a\"", r#""a\"""#),
            (Format::Text, b"\xff", r#"{"value_base64":"/w=="}"#),
        ];
        for (format, body, json) in cases {
            assert_eq!(as_json(&Payload { format, body: body.into() }), json.as_bytes());
        }
    }
}
