//! One attempt of an operation.
//!
//! The `txn` crate decides on which node an operation runs, and runs it again after each conflict.
//! This module is what it runs: the steps of the operation, between the look-up of its idempotency
//! key and the record of its reply.

use crate::context::Context;
use crate::modules::Loader;
use crate::profiles::Profiles;
use crate::{Call, Env, Host, Operation, Step, Work, reply, steps};
use atoll_cluster::{Forwarded, Outcome, SpaceRef};
use atoll_model::api::Isolation;
use atoll_model::guest::Origin;
use atoll_model::{CellKey, Code, Error, Format, Name, Payload, Principal, Result, codec, web};
use atoll_txn::{Detail, Effort, Executor, Site, Span, SpanIds, Transaction};
use bytes::Bytes;
use std::pin::pin;
use std::sync::Arc;

/// For fewer operations than this, to go to another thread costs more than it saves.
const LEAST_BATCH: usize = 8;

/// Runs operations, for this node's clients and for other nodes.
pub struct Operations<H: Host> {
    cx: Arc<Context<H>>,
    loader: Arc<Loader<H>>,
    profiles: Profiles,
}

impl<H: Host> Operations<H> {
    pub(crate) fn new(cx: Arc<Context<H>>, loader: Arc<Loader<H>>) -> Arc<Self> {
        Arc::new(Self { cx, loader, profiles: Profiles::default() })
    }

    /// Runs each operation as a transaction of its own, in order, and gives them back with their outcomes.
    pub async fn run(
        self: &Arc<Self>,
        space: SpaceRef,
        operations: Vec<Operation>,
    ) -> (Vec<Operation>, Vec<Outcome>) {
        let (this, count) = (self.clone(), operations.len());
        self.run_batch(space, count, async move {
            let outcomes = this.cx.cluster.for_batch().run(&*this, space, &operations).await;
            (operations, outcomes)
        })
        .await
    }

    async fn run_batch<T: Send + 'static>(
        &self,
        space: SpaceRef,
        count: usize,
        batch: impl Future<Output = T> + Send + 'static,
    ) -> T {
        match (count >= LEAST_BATCH).then(|| self.cx.tenant_of(space)).flatten() {
            Some(tenant) => Box::pin(self.cx.host.run_batch(tenant, space, count, batch)).await,
            None => batch.await,
        }
    }

    /// Runs one operation.
    pub async fn run_one(&self, space: SpaceRef, operation: Operation) -> Outcome {
        let mut outcomes = self.cx.cluster.run(self, space, &[operation]).await;
        outcomes.pop().expect("an operation has an outcome")
    }

    /// Starts what another node has forwarded. That node has admitted it, so it is not refused here.
    pub fn handle_forwarded(self: &Arc<Self>, forwarded: Forwarded) {
        let this = self.clone();
        self.cx.env.spawn(async move {
            let (space, count, server) =
                (forwarded.space, forwarded.operations.len(), this.clone());
            let batch =
                async move { server.cx.cluster.for_batch().serve(&*server, forwarded).await };
            this.cx.run_for(space, pin!(this.run_batch(space, count, batch))).await;
        });
    }

    /// Takes steps in one transaction, and gives their replies.
    pub async fn steps(
        &self,
        steps: &[Step],
        mut transaction: Transaction,
    ) -> (Transaction, Result<Vec<Bytes>>) {
        let most = self.cx.cluster.limits().max_read;
        let (mut replies, mut bytes) = (Vec::with_capacity(steps.len()), 0);
        let mut fetched_before = 0;
        for (index, step) in steps.iter().enumerate() {
            self.cx.host.give_way().await;
            // Gets that follow each other share one trip to the disk, or to each holder.
            if let (true, [Step::Get { .. }, Step::Get { .. }, ..]) =
                (index >= fetched_before, &steps[index..])
            {
                transaction.keep_hot_replicas();
                match transaction
                    .read_ahead(steps[index..].iter().map_while(Step::key_to_get))
                    .await
                {
                    Ok(count) => fetched_before = index + count,
                    Err(error) => return (transaction, Err(error)),
                }
            }
            let result;
            (transaction, result) = self.step(step, transaction).await;
            let error = match result {
                Ok(reply) if bytes + reply.len() <= most => {
                    bytes += reply.len();
                    replies.push(reply);
                    continue;
                }
                Ok(_) => Error::limit("the txn's reply", "max_read", most),
                Err(error) => {
                    Error::new(error.code, format!("operation {index}: {}", error.message))
                }
            };
            return (transaction, Err(error));
        }
        (transaction, Ok(replies))
    }

    pub(crate) fn trim(&self) {
        self.profiles.age();
    }

    async fn step(
        &self,
        step: &Step,
        mut transaction: Transaction,
    ) -> (Transaction, Result<Bytes>) {
        match step {
            Step::Call(call) => self.call(call, transaction).await,
            Step::Due { id, isolation } => {
                Box::pin(self.call_if_due(id, *isolation, transaction)).await
            }
            _ => {
                let result = match steps::take_at_once(step, &mut transaction).transpose() {
                    Some(result) => result,
                    None => Box::pin(steps::take(step, &mut transaction)).await,
                };
                (transaction, result)
            }
        }
    }

    async fn call(
        &self,
        call: &Call,
        mut transaction: Transaction,
    ) -> (Transaction, Result<Bytes>) {
        let space = transaction.space().id;
        if let Err(error) = self.cx.host.check_cpu(space) {
            return (transaction, Err(error));
        }
        transaction.keep_replicas();
        let module = match self.loader.running(&mut transaction, &call.module).await {
            Ok(module) => module,
            Err(error) => return (transaction, Err(error)),
        };
        let (mut transaction, result) = if transaction.is_on_leader() {
            self.run_guest(&module, call, transaction).await
        } else {
            let run = self.run_guest(&module, call, transaction);
            Box::pin(self.profiles.measure(&self.cx.env, space, call, run)).await
        };
        if &*call.function == web::FUNCTION
            && let Ok(Ok(web::Response { status: 500.., .. })) = result.as_ref().map(web::unpack)
        {
            transaction.discard_writes();
        }
        (transaction, result.map(reply::of_result))
    }

    async fn run_guest(
        &self,
        module: &H::Module,
        call: &Call,
        mut transaction: Transaction,
    ) -> (Transaction, Result<Payload>) {
        transaction.count_call();
        let span = Span::start("guest");
        span.set("atoll.module", Detail::Word(&call.module));
        span.set("atoll.function", Detail::Word(&call.function));
        let origin = Origin {
            space: transaction.space().id,
            module: call.module.clone(),
            function: call.function.clone(),
            principal: call.principal.clone(),
        };
        let host = &self.cx.host;
        let run = pin!(host.call(module, origin, &call.argument, call.isolation, transaction));
        let (transaction, result) = span.around(run).await;
        span.judge(&result);
        (transaction, result)
    }

    /// Makes a schedule's call, in the transaction that moves the schedule on.
    async fn call_if_due(
        &self,
        id: &str,
        isolation: Isolation,
        mut transaction: Transaction,
    ) -> (Transaction, Result<Bytes>) {
        let plan = match transaction.take_due(id).await {
            Ok(Some(plan)) => plan,
            not_due => return (transaction, not_due.map(|_| Bytes::new())),
        };
        let call = Call {
            module: plan.module.as_str().into(),
            function: plan.function.as_str().into(),
            argument: Payload { format: Format::Json, body: plan.argument.clone().into() },
            isolation,
            principal: Principal { schedule: Some(id.into()), ..plan.principal },
        };
        let (mut transaction, mut result) = self.call(&call, transaction).await;
        if result.is_ok() {
            result = transaction.check_adds().await.map(|()| Bytes::new());
        }
        let result = match result {
            Err(error) if !error.ends_attempt() || error.code == Code::Internal => {
                transaction.fail_due(id, plan, error).map(|()| Bytes::new())
            }
            result => result,
        };
        (transaction, result)
    }
}

impl<H: Host> Executor for Operations<H> {
    type Operation = Operation;

    fn site(&self, space: SpaceRef, operation: &Operation) -> Site {
        let site_of = |step: &Step| match step {
            Step::Call(call) => self.profiles.site(space.id, call),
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
        let once = operation.once.as_ref();
        if let Some(once) = once
            && let Some(earlier) = Box::pin(once.recall(&mut transaction)).await.transpose()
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
        let result = result
            .and_then(|reply| self.cx.remember(&mut transaction, once, &reply).map(|()| reply));
        (transaction, result)
    }

    fn give_way(&self) -> impl Future<Output = ()> + Send {
        self.cx.host.give_way()
    }

    fn count(&self, space: SpaceRef, effort: Effort) {
        self.cx.host.count(space.id, effort);
    }

    fn resume_trace(&self, space: SpaceRef, parent: SpanIds) -> Span {
        self.cx.host.resume_trace(space.id, parent)
    }
}
