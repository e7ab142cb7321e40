//! The host's side of `identity` and `schedule`.

use crate::bindings::{identity, schedule};
use crate::state::{Reply, State};
use atoll_model::schedule::Plan;
use atoll_model::{Objects, Principal, token_id};

impl<T: Objects> identity::Host for State<T> {
    async fn who(&mut self) -> wasmtime::Result<identity::Caller> {
        self.timer.yield_if_due().await;
        let principal = &self.origin()?.principal;
        Ok(identity::Caller {
            role: principal.role().into(),
            token: principal.token.map(|(id, _)| token_id(id)),
            schedule: principal.schedule.as_deref().map(Into::into),
        })
    }
}

impl<T: Objects> schedule::Host for State<T> {
    async fn enqueue(&mut self, id: Option<String>, call: schedule::Call) -> Reply<String> {
        let schedule::Call { module, function, argument, at_ms, every_ms } = call;
        let origin = self.origin()?;
        let module = module.unwrap_or_else(|| origin.module.to_string());
        let principal = Principal { schedule: None, ..origin.principal };
        let plan = Plan { module, function, argument, at_ms, every_ms, principal, error: None };
        let id = match id {
            Some(id) => id,
            None => hex::encode(crate::imports::random(12)?),
        };
        let result = self.transaction().await?.enqueue(&id, &plan).await;
        self.reply(result.map(|()| id))
    }

    async fn cancel(&mut self, id: String) -> Reply<bool> {
        let result = self.transaction().await?.cancel(&id).await;
        self.reply(result)
    }
}
