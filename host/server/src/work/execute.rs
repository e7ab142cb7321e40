//! One attempt of an operation.

use super::guest::observe;
use super::{Call, Condition, Expected, Operation, Step, Value, Work, Worker, leases, reply};
use crate::admission::scheduler;
use atoll_cluster::SpaceRef;
use atoll_model::{CellKey, Code, Error, Name, Objects, Result, codec, web};
use atoll_txn::{Effort, Executor, Site, Span, SpanIds, Transaction};
use bytes::Bytes;
use std::sync::atomic::Ordering;

impl Executor for Worker {
    type Operation = Operation;

    fn site(&self, space: SpaceRef, operation: &Operation) -> Site {
        let site_of = |step: &Step| match step {
            Step::Call(call) => self.sites.site(space.id, call),
            _ if step.only_reads() => Site::Either,
            _ => Site::Leader,
        };
        operation.work.steps().iter().map(site_of).max().unwrap_or(Site::Either)
    }

    fn first_read(&self, operation: &Operation) -> Option<CellKey> {
        match operation.work.steps() {
            [Step::Get { key }, ..] if operation.once.is_none() => {
                Some(CellKey::head(Name::Key(key)))
            }
            [Step::Item(request)] => Some(CellKey::head(Name::Key(&request.key))),
            _ => None,
        }
    }

    async fn attempt(
        &self,
        operation: &Operation,
        mut transaction: Transaction,
    ) -> (Transaction, Result<Bytes>) {
        if let Some(once) = &operation.once
            && let Some(earlier) =
                Box::pin(transaction.recall(&once.key, &once.fingerprint)).await.transpose()
        {
            return (transaction, earlier);
        }
        let (mut transaction, result) = match &operation.work {
            Work::One(step) => self.step(step, transaction).await,
            Work::All(steps) => {
                let (transaction, replies) = Box::pin(self.steps(steps, transaction)).await;
                (transaction, replies.map(|replies| codec::encode(&replies).into()))
            }
        };
        let result = result.and_then(|reply| {
            if let Some(once) = &operation.once {
                transaction.remember(&once.key, &once.fingerprint, &reply, self.idempotency_ms)?;
            }
            Ok(reply)
        });
        (transaction, result)
    }

    fn give_way(&self) -> impl Future<Output = ()> + Send {
        scheduler::give_way()
    }

    fn count(&self, space: SpaceRef, Effort { calls, commits, conflicts }: Effort) {
        if calls + commits + conflicts > 0
            && let Some(tenant) = self.telemetry.tenants.of_space(space.id)
        {
            tenant.meters.calls.add(calls);
            tenant.meters.commits.add(commits);
            tenant.meters.conflicts.add(conflicts);
        }
    }

    fn resume_trace(&self, space: SpaceRef, parent: SpanIds) -> Span {
        let found = self.telemetry.traces.as_ref().zip(self.telemetry.tenants.of_space(space.id));
        found.map_or(Span::NONE, |(traces, tenant)| traces.resume(tenant, parent))
    }
}

impl Worker {
    /// Takes steps in one transaction, and gives their replies.
    pub async fn steps(
        &self,
        steps: &[Step],
        mut transaction: Transaction,
    ) -> (Transaction, Result<Vec<Bytes>>) {
        let (mut replies, mut bytes, most) =
            (Vec::with_capacity(steps.len()), 0, self.cluster.limits().max_read);
        for (index, step) in steps.iter().enumerate() {
            scheduler::give_way().await;
            let result;
            (transaction, result) = self.step(step, transaction).await;
            match result {
                Ok(reply) if bytes + reply.len() > most => {
                    return (transaction, Err(Error::limit("the txn's reply", "max_read", most)));
                }
                Ok(reply) => {
                    bytes += reply.len();
                    replies.push(reply);
                }
                Err(Error { code, message }) => {
                    return (
                        transaction,
                        Err(Error::new(code, format!("operation {index}: {message}"))),
                    );
                }
            }
        }
        (transaction, Ok(replies))
    }

    async fn step(
        &self,
        step: &Step,
        mut transaction: Transaction,
    ) -> (Transaction, Result<Bytes>) {
        match step {
            Step::Call(call) => self.call(call, transaction).await,
            Step::Due { id, isolation } => {
                Box::pin(self.attempt_due(id, *isolation, transaction)).await
            }
            _ => {
                let result = Box::pin(touch(step, &mut transaction)).await;
                (transaction, result)
            }
        }
    }

    pub(super) async fn call(
        &self,
        call: &Call,
        mut transaction: Transaction,
    ) -> (Transaction, Result<Bytes>) {
        if self.is_rationing.load(Ordering::Relaxed)
            && let Err(error) = self.cluster.lock().check_cpu(transaction.space().id)
        {
            return (transaction, Err(error));
        }
        transaction.keep_replicas();
        let module = match self.module_for(&mut transaction, &call.module).await {
            Ok(module) => module,
            Err(error) => return (transaction, Err(error)),
        };
        let (space, is_on_leader) = (transaction.space().id, transaction.is_on_leader());
        let run = |transaction| {
            observe(call, transaction, |origin, transaction| {
                self.runtime.call(&module, origin, &call.argument, call.isolation, transaction)
            })
        };
        let (mut transaction, result) = if is_on_leader {
            run(transaction).await
        } else {
            Box::pin(self.sites.measure(space, call, run(transaction))).await
        };
        if &*call.function == web::FUNCTION
            && let Ok(Ok(web::Response { status: 500.., .. })) = result.as_ref().map(web::unpack)
        {
            transaction.discard_writes();
        }
        (transaction, result.map(reply::of_result))
    }
}

/// A step that runs no guest.
async fn touch(step: &Step, transaction: &mut Transaction) -> Result<Bytes> {
    match step {
        Step::Call(_) | Step::Due { .. } => {
            unreachable!("a call touches objects through its guest")
        }
        Step::Get { key } => {
            let head = transaction.head_of(Name::Key(key))?;
            let found = transaction.load_with_version(&head).await?;
            return Ok(found
                .map(|(value, version)| reply::of_object(value, version))
                .unwrap_or_default());
        }
        Step::Set { key, value, ttl_ms, condition, expires_at_ms } => {
            let head = head_if(transaction, key, condition.as_deref()).await?;
            let left_ms = expires_at_ms.map(|time_ms| time_ms.saturating_sub(transaction.now_ms()));
            let ttl_ms = left_ms.or(*ttl_ms);
            match value {
                _ if left_ms == Some(0) => transaction.remove(head)?,
                Value::Whole(value) => transaction.store(head, value.to_vec(), ttl_ms)?,
                Value::Staged(run) => transaction.publish(head, *run, ttl_ms).await?,
            }
        }
        Step::Delete { key, condition } => {
            let head = head_if(transaction, key, condition.as_deref()).await?;
            transaction.remove(head)?;
        }
        Step::Add { key, delta } => transaction.add(Name::Key(key), *delta).await?,
        Step::Check { key, expected } => check(transaction, key, expected).await?,
        Step::Ranged(ranged) => return Box::pin(ranged.take(transaction)).await,
        Step::CheckLock { name, owner } => {
            Box::pin(leases::check(transaction, name, owner)).await?
        }
        Step::Item(request) => {
            return Ok(codec::encode(&Box::pin(transaction.act(request)).await?).into());
        }
        Step::Flush { start, at_ms } => {
            let rest = Box::pin(transaction.flush(start.as_ref(), *at_ms)).await?;
            return Ok(codec::encode(&rest).into());
        }
    }
    Ok(Bytes::new())
}

async fn head_if(
    transaction: &mut Transaction,
    key: &[u8],
    condition: Option<&Condition>,
) -> Result<CellKey> {
    let head = transaction.head_of(Name::Key(key))?;
    if let Some(condition) = condition {
        condition.check(transaction.metadata(&head).await?.map(|metadata| metadata.version))?;
    }
    Ok(head)
}

async fn check(transaction: &mut Transaction, key: &[u8], expected: &Expected) -> Result<()> {
    let head = transaction.head_of(Name::Key(key))?;
    let fault = match (transaction.metadata(&head).await?, expected) {
        (None, Expected::Exists(false)) | (Some(_), Expected::Exists(true)) => return Ok(()),
        (None, _) => "does not exist".into(),
        (Some(_), Expected::Exists(false)) => "exists".into(),
        (Some(found), Expected::Version(version)) if found.version == *version => return Ok(()),
        (Some(found), Expected::Version(_)) => format!("has version {}", found.version),
        (Some(found), Expected::Value(value)) => {
            if found.size == value.len() as u64
                && transaction.load(&head).await?.is_some_and(|found| found == *value)
            {
                return Ok(());
            }
            "has another value".into()
        }
    };
    let key = String::from_utf8_lossy(key);
    Err(Error::new(Code::PreconditionFailed, format!("the check fails: {key:?} {fault}")))
}
