//! Answers a connection's commands, in order.

use super::MemcacheFrontend;
use super::login::Login;
use super::report::report;
use super::space::Space;
use super::stats::Kind;
use super::wire::Wire;
use crate::admission::{MemoryClaim, Permission, Uptime};
use crate::telemetry::Meters;
use atoll_memcache::{Command, Encoder, Op, Reply, ReplyFormat};
use atoll_model::Result;
use atoll_model::item::{Action, Delete, Request};
use std::io;
use std::sync::Arc;

pub struct Session {
    frontend: Arc<MemcacheFrontend>,
    pub login: Login,
    encoder: Encoder,
    /// The commands of a batch, between being queued and being answered.
    plans: Vec<(ReplyFormat, Plan)>,
    has_quit: bool,
}

/// Where a command's answer comes from.
enum Plan {
    Queued(Kind),
    Ready(Result<()>),
    /// It runs alone, after all that came before it.
    Alone(Box<Op>),
}

impl Session {
    pub fn new(frontend: Arc<MemcacheFrontend>) -> Self {
        let (login, encoder) = (Login::new(&frontend), Encoder::default());
        Self { frontend, login, encoder, plans: Vec::new(), has_quit: false }
    }

    /// Whether the connection is to be closed.
    pub fn is_over(&self) -> bool {
        self.has_quit || self.login.is_revoked
    }

    /// Claims memory for a value that is on its way.
    pub async fn claim(&mut self, bytes: usize) -> Result<MemoryClaim> {
        let space = self.login.enter(&self.frontend, Uptime::now()).await?;
        space.caller.require(Permission::Write)?;
        let mut memory = space.account.claim_memory();
        memory.grow(bytes).map(|()| memory)
    }

    /// Empties `batch`, of which only the last command may be one that runs alone.
    pub async fn answer(
        &mut self,
        batch: &mut Vec<Command>,
        wire: &mut Wire,
        now: Uptime,
    ) -> io::Result<()> {
        let mut plans = std::mem::take(&mut self.plans);
        let requests = batch.iter().filter(|command| matches!(command.op, Op::Item(_))).count();
        let mut space = if requests > 0 { Some(self.admit(requests, now).await) } else { None };
        plans.extend(
            batch.drain(..).map(|Command { op, format }| (format, plan(op, space.as_mut()))),
        );

        // What asks for nothing, such as the end of a `get`, is no request.
        let count = plans.iter().filter(|(_, plan)| !matches!(plan, Plan::Ready(Ok(())))).count();
        let mut failed = 0;
        for (format, plan) in plans.drain(..) {
            let answer = match plan {
                Plan::Queued(kind) => self.next(kind, wire).await,
                Plan::Ready(result) => result.map(|()| Reply::Done),
                Plan::Alone(op) => Box::pin(self.run_alone(*op)).await,
            };
            if let Err(error) = &answer {
                failed += 1;
                self.meter(|meters| meters.count_requests(error.code.status(), 1));
            }
            let now_ms = || self.frontend.cluster.now().wall_ms;
            self.encoder.encode(&format, answer.as_ref(), now_ms, &mut wire.output);
            if wire.is_full() {
                drop(answer);
                Box::pin(self.send_early(wire)).await?;
            }
        }
        self.plans = plans;
        self.meter(|meters| {
            meters.count_requests(200, count - failed);
            meters.times.record_many(now.elapsed(), count);
        });
        Ok(())
    }

    /// Counts what has passed over the wire toward the space that the connection is in.
    pub fn count_traffic(&mut self, wire: &mut Wire) {
        if let Some(space) = self.login.space() {
            space.stats.count_traffic(std::mem::take(&mut wire.traffic));
        }
    }

    fn meter(&mut self, count: impl FnOnce(&Meters)) {
        if let Some(tenant) = self.login.space().and_then(|space| space.tenant.as_ref()) {
            count(&tenant.meters);
        }
    }

    /// Sends replies in the middle of a batch, which takes as long as the client likes.
    async fn send_early(&mut self, wire: &mut Wire) -> io::Result<()> {
        wire.send().await?;
        // A client that takes its replies as fast as they come must not keep the thread.
        tokio::task::coop::consume_budget().await;
        let Some(before) = self.login.space().map(|space| space.authorized.at) else {
            return Ok(());
        };
        match self.login.enter(&self.frontend, Uptime::now()).await {
            Ok(space) if space.authorized.at == before => Ok(()),
            _ => Err(io::Error::other("the client lost its space with requests under way")),
        }
    }

    /// The space, if the connection may make this many more requests of it.
    async fn admit(&mut self, requests: usize, now: Uptime) -> Result<&mut Space> {
        let space = self.login.enter(&self.frontend, now).await?;
        space.owner.spend_quota(requests).map(|()| space)
    }

    async fn next(&mut self, kind: Kind, wire: &mut Wire) -> Result<Reply> {
        let space = self.login.space().expect("a request is queued in a space");
        let outcome = space.next().await.inspect_err(|it| space.stats.count_error(kind, it))?;
        space.stats.count(kind, outcome.status);
        let bytes = outcome.item.as_ref().map_or(0, |item| item.value.len());
        wire.cover(&space.account, bytes).map(|()| Reply::Item(outcome))
    }

    async fn run_alone(&mut self, op: Op) -> Result<Reply> {
        let (frontend, now) = (self.frontend.clone(), Uptime::now());
        match op {
            Op::Close => self.has_quit = true,
            Op::Login(credentials) => {
                let result = self.login.log_in(&frontend, credentials).await;
                frontend.stats.count_login(result.is_ok());
                result?;
            }
            Op::Flush(delay) => {
                let space = self.admit(1, now).await?;
                let now_ms = frontend.cluster.now().wall_ms;
                space.flush(delay.time_ms(now_ms)).await?;
                space.stats.count_flush();
            }
            Op::Stats(group) => {
                let space = self.admit(1, now).await?;
                return report(&frontend, space, group).await.map(Reply::Stats);
            }
            Op::ResetStats => {
                let space = self.admit(1, now).await?;
                space.caller.require(Permission::Write)?;
                space.stats.reset(frontend.cluster.evictions(space.authorized.at.id));
            }
            Op::Refuse { error, outdated } => {
                // The client has a newer value than the cache can take, so the old one must go.
                // In a durable space, what is refused changes nothing.
                let space = self.admit(1, now).await?;
                space.stats.count_error(Kind::Set, &error);
                if let Some(key) = outdated.filter(|_| space.is_cache()) {
                    space.push(Request { key, action: Action::Delete(Delete::default()) })?;
                    space.next().await?;
                }
                return Err(error);
            }
            Op::Item(_) | Op::Nothing => unreachable!("it is part of a batch"),
        }
        Ok(Reply::Done)
    }
}

/// Queues what can be queued. `space` is given if the batch has any such command.
fn plan(op: Op, space: Option<&mut Result<&mut Space>>) -> Plan {
    match (op, space) {
        (Op::Item(request), Some(Ok(space))) => {
            let kind = Kind::of(&request.action);
            space
                .push(request)
                .map_or_else(|error| Plan::Ready(Err(error)), |()| Plan::Queued(kind))
        }
        (Op::Item(_), Some(Err(error))) => Plan::Ready(Err(error.clone())),
        (Op::Nothing, _) => Plan::Ready(Ok(())),
        (op, _) => Plan::Alone(Box::new(op)),
    }
}
