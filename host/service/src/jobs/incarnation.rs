//! One start of one worker: it claims its assignment, runs the guest, and records how that ended.

use super::agent::Notes;
use super::cells::{self, Assignment, JobKeys, Record};
use super::outputs::Outputs;
use super::worker::{Worker, restart_if_passing};
use crate::context::Context;
use crate::locks::{self, WorkerId};
use crate::modules::Loader;
use crate::{Host, records};
use atoll_cluster::SpaceRef;
use atoll_model::guest::{Origin, WorkerIdentity};
use atoll_model::{Code, Error, Format, Objects, Payload, Result, codec};
use atoll_txn::{Effort, Fence, Session};
use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;
use serde_json::value::RawValue;
use std::sync::Arc;

/// A worker that takes its node down each time must not go round the cluster for ever.
const MAX_STARTS: u32 = 100;

pub struct Incarnation<H: Host> {
    pub cx: Arc<Context<H>>,
    pub loader: Arc<Loader<H>>,
    pub space: SpaceRef,
    pub id: WorkerId,
    pub notes: Arc<Mutex<Notes>>,
}

/// An assignment that this node has taken up, with what the worker needs to run.
struct Claimed {
    assignment: Assignment,
    record: Record,
    argument: Payload,
}

impl<H: Host> Incarnation<H> {
    /// If this ends with the assignment still open, the next order starts the worker again.
    pub async fn run(self) {
        match self.try_run().await {
            Ok(()) => self.cx.announce_jobs(self.space),
            Err(error) => {
                let WorkerId { job, index } = &self.id;
                tracing::info!(job, index, %error, "a worker stopped, to start again");
            }
        }
    }

    async fn try_run(&self) -> Result<()> {
        let Some(claimed) = self.claim().await? else { return Ok(()) };
        let outcome = match self.run_guest(&claimed).await {
            Err(error) if is_passing(&error) => return Err(error),
            outcome => outcome.map(|result| (self.id.index == 0).then(|| as_json(&result))),
        };
        match self.close(&claimed, &outcome).await.map_err(restart_if_passing) {
            // There is no room for the result.
            Err(error) if !is_passing(&error) => self.close(&claimed, &Err(error)).await,
            closed => closed,
        }
    }

    async fn claim(&self) -> Result<Option<Claimed>> {
        let (me, keys, index) = (self.cx.me(), JobKeys(&self.id.job), self.id.index);
        transact!(self.cx.cluster, self.space, |transaction| {
            let found = records::load::<Assignment>(transaction, keys.assignment(index)).await?;
            let Some(mut assignment) = found.filter(|it| it.is_open_on(me)) else {
                return Ok(None);
            };
            assignment.incarnation += 1;
            transaction.waive_room();
            records::store(transaction, keys.assignment(index), &assignment)?;
            locks::workers::revoke(transaction, &self.id).await?;
            let body = transaction.load(&keys.argument()).await?.unwrap_or_default().into();
            let argument = Payload { format: Format::Json, body };
            let record = cells::record(transaction, &self.id.job).await?;
            Ok(Some(Claimed { assignment, record, argument }))
        })
    }

    async fn run_guest(
        &self,
        Claimed { assignment, record, argument }: &Claimed,
    ) -> Result<Payload> {
        if assignment.incarnation > MAX_STARTS {
            return Err(Error::limit("another start", "the most starts of a worker", MAX_STARTS));
        }
        let (space, keys) = (self.space, JobKeys(&self.id.job));
        let module = self.loader.pinned(space, &record.module, record.digest).await?;
        let fence = Fence { key: keys.assignment(self.id.index), bytes: codec::encode(assignment) };
        let session = Session::new(self.cx.cluster.clone(), space, Some(fence));
        let identity = WorkerIdentity {
            job: self.id.job.clone(),
            index: self.id.index,
            count: record.workers,
            incarnation: assignment.incarnation,
            scratch: keys.scratch(),
        };
        let origin = Origin {
            space: space.id,
            module: record.module.as_str().into(),
            function: record.function.as_str().into(),
            principal: record.principal.clone(),
        };
        let outputs =
            Arc::new(Outputs::new(session.publisher(), self.id.index, self.notes.clone()));
        let worker = Worker::new(self.cx.clone(), space.id, identity, session, outputs.clone());
        self.cx.host.count(space.id, Effort { calls: 1, ..Effort::default() });
        outputs.run(self.cx.host.work(&module, origin, argument, Box::new(worker))).await
    }

    /// Records the worker's outcome in its assignment, unless that has been taken away.
    async fn close(&self, claimed: &Claimed, outcome: &Result<Option<Vec<u8>>>) -> Result<()> {
        let Claimed { assignment, record, .. } = claimed;
        let (keys, index) = (JobKeys(&self.id.job), self.id.index);
        transact!(self.cx.cluster, self.space, |transaction| {
            let found = records::load::<Assignment>(transaction, keys.assignment(index)).await?;
            if found.as_ref() != Some(assignment) {
                return Ok(());
            }
            if let Ok(Some(result)) = outcome {
                let left_ms = record.deadline_ms.saturating_sub(transaction.now_ms());
                transaction.store(keys.result(), result.clone(), Some(left_ms + record.keep_ms))?;
            } else {
                transaction.waive_room();
            }
            locks::workers::revoke(transaction, &self.id).await?;
            if outcome.is_ok() {
                records::store(transaction, keys.arrival(index), &u32::MAX)?;
            }
            let outcome = Some(outcome.as_ref().map(drop).map_err(Error::clone));
            records::store(
                transaction,
                keys.assignment(index),
                &Assignment { outcome, ..*assignment },
            )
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
