//! What clients ask of scheduled calls.
//!
//! `atoll_txn` keeps a schedule as a plan and a timer. The `sweeper` finds the timer once it has
//! expired, and the `executor` makes the call in the transaction that moves the timer on. So however
//! many nodes try, the call applies once.

use crate::context::Context;
use crate::{Env, Host, IdempotencyKey};
use atoll_cluster::SpaceRef;
use atoll_model::api::ErrorDetail;
use atoll_model::schedule::{self, NewSchedule, Plan, Schedule, State, check_id};
use atoll_model::{Error, Objects, Principal, Result};
use serde_json::value::RawValue;
use std::sync::Arc;

const PAGE_SCHEDULES: u32 = 100;

type Json = Box<RawValue>;

/// Makes, shows and cancels schedules.
pub struct Schedules<H: Host> {
    cx: Arc<Context<H>>,
}

impl<H: Host> Schedules<H> {
    pub(crate) fn new(cx: Arc<Context<H>>) -> Self {
        Self { cx }
    }

    /// Stores a schedule, and gives its id.
    pub async fn enqueue(
        &self,
        space: SpaceRef,
        asked: &NewSchedule<&RawValue>,
        principal: &Principal,
        once: Option<&IdempotencyKey>,
    ) -> Result<String> {
        if asked.at_ms.is_some() && asked.delay_ms.is_some() {
            return Err(Error::invalid("give at_ms or delay_ms, not both"));
        }
        let id = &asked.id.clone().unwrap_or_else(|| hex::encode(self.cx.env.random::<12>()));
        transact!(self.cx.cluster, space, |transaction| {
            if let Some(once) = once
                && let Some(id) = once.recall(transaction).await?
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
            self.cx.remember(transaction, once, id.as_bytes()).map(|()| id.clone())
        })
    }

    /// A schedule that is waiting, or has failed.
    pub async fn get(&self, space: SpaceRef, id: &str) -> Result<Schedule<Json>> {
        check_id(id)?;
        let plan = transact!(self.cx.cluster, space, |transaction| transaction.plan(id).await)?;
        Ok(describe(id.into(), plan.ok_or_else(|| missing(id))?))
    }

    /// A page of schedules from the id `first` on. The cursor is in hex.
    pub async fn list(&self, space: SpaceRef, first: &[u8]) -> Result<schedule::Schedules<Json>> {
        let (plans, rest) =
            transact!(self.cx.cluster, space, |it| it.plans(first, PAGE_SCHEDULES).await)?;
        let schedules = plans.into_iter().map(|(id, plan)| describe(id, plan)).collect();
        Ok(schedule::Schedules { schedules, cursor: rest.map(hex::encode) })
    }

    /// Deletes a schedule. No call of it commits after this.
    pub async fn cancel(&self, space: SpaceRef, id: &str) -> Result<()> {
        let existed = transact!(self.cx.cluster, space, |it| it.cancel(id).await)?;
        existed.then_some(()).ok_or_else(|| missing(id))
    }
}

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
