//! Scheduled calls: what clients ask of them, and making those that are due.

use super::{Call, Once, Operation, Step, Work, Worker};
use crate::secret;
use atoll_cluster::SpaceRef;
use atoll_model::api::{ErrorDetail, Isolation};
use atoll_model::schedule::{NewSchedule, Plan, Schedule, Schedules, State, check_id};
use atoll_model::{Code, Error, Format, Objects, Payload, Principal, Result};
use atoll_txn::Transaction;
use bytes::Bytes;
use serde_json::value::RawValue;
use std::time::Duration;

const PAGE_SCHEDULES: u32 = 100;
/// After a round in which no call could be made, as when the tenant is out of room.
const STUCK_PAUSE: Duration = Duration::from_secs(2);

type Json = Box<RawValue>;

fn describe(id: String, plan: Plan) -> Schedule<Json> {
    let Plan { module, function, argument, at_ms, every_ms, error, .. } = plan;
    // A guest may have given anything.
    let args = serde_json::from_str(if argument.is_empty() { "null" } else { &argument });
    let args = args.or_else(|_| serde_json::value::to_raw_value(&argument));
    let state = if error.is_some() && every_ms.is_none() { State::Failed } else { State::Waiting };
    let error =
        error.map(|Error { code, message }| ErrorDetail { code: code.word().into(), message });
    let args = args.expect("a string is JSON");
    Schedule { id, module, function, args, at_ms, every_ms, state, error }
}

fn missing(id: &str) -> Error {
    Error::not_found(format!("the space has no schedule {id:?}; one that has run is deleted"))
}

impl Worker {
    /// Gives the schedule's id.
    pub async fn enqueue(
        &self,
        space: SpaceRef,
        asked: &NewSchedule<&RawValue>,
        (principal, once): (&Principal, Option<&Once>),
    ) -> Result<String> {
        if asked.at_ms.is_some() && asked.delay_ms.is_some() {
            return Err(Error::invalid("give at_ms or delay_ms, not both"));
        }
        let id = &asked.id.clone().unwrap_or_else(|| hex::encode(secret::random::<12>()));
        transact!(self.cluster, space, |transaction| {
            if let Some(Once { key, fingerprint }) = once
                && let Some(id) = transaction.recall(key, fingerprint).await?
            {
                return Ok(String::from_utf8_lossy(&id).into_owned());
            }
            let later_ms = transaction.now_ms().saturating_add(asked.delay_ms.unwrap_or(0));
            let plan = Plan {
                module: asked.module.clone(),
                function: asked.function.clone(),
                argument: asked.args.map_or("", RawValue::get).into(),
                at_ms: asked.at_ms.unwrap_or(later_ms),
                every_ms: asked.every_ms,
                principal: principal.clone(),
                error: None,
            };
            transaction.enqueue(id, &plan).await?;
            if let Some(Once { key, fingerprint }) = once {
                transaction.remember(key, fingerprint, id.as_bytes(), self.idempotency_ms)?;
            }
            Ok(id.clone())
        })
    }

    pub async fn schedule(&self, space: SpaceRef, id: &str) -> Result<Schedule<Json>> {
        check_id(id)?;
        let plan = transact!(self.cluster, space, |transaction| transaction.plan(id).await)?;
        Ok(describe(id.into(), plan.ok_or_else(|| missing(id))?))
    }

    /// The schedules from the id `first` on. The cursor is in hex.
    pub async fn schedules(&self, space: SpaceRef, first: &[u8]) -> Result<Schedules<Json>> {
        let (plans, rest) =
            transact!(self.cluster, space, |it| it.plans(first, PAGE_SCHEDULES).await)?;
        let schedules = plans.into_iter().map(|(id, plan)| describe(id, plan)).collect();
        Ok(Schedules { schedules, cursor: rest.map(hex::encode) })
    }

    pub async fn cancel_schedule(&self, space: SpaceRef, id: &str) -> Result<()> {
        let existed = transact!(self.cluster, space, |it| it.cancel(id).await)?;
        existed.then_some(()).ok_or_else(|| missing(id))
    }

    /// Makes the calls of these schedules, in order. Says whether there were many, and all are done.
    pub(super) async fn make_due(&self, space: SpaceRef, ids: Vec<String>) -> bool {
        let isolation = {
            let node = self.cluster.lock();
            let found = node.catalog().spaces.get(&space.id).map(|it| (it.tenant, it.isolation));
            let admitted = found.filter(|it| node.admit(it.0, ids.len() as u64).is_ok());
            let Some((_, isolation)) = admitted else { return false };
            isolation
        };
        let due = |id| Operation { work: Work::One(Step::Due { id, isolation }), once: None };
        let operations: Vec<_> = ids.into_iter().map(due).collect();
        let outcomes = self.run(space, &operations).await;
        if outcomes.iter().all(Result::is_err) {
            tokio::time::sleep(STUCK_PAUSE).await;
        }
        outcomes.len() > PAGE_SCHEDULES as usize && outcomes.iter().all(Result::is_ok)
    }

    /// One attempt of a schedule's call, if that is still due.
    pub(super) async fn attempt_due(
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
