//! The HTTP door. `docs/reference/http.md` is its contract.
//!
//! `connections` speaks HTTP from one of the `seats`, `route` reads the path, `access` decides who
//! may do what, and `shares` how much at once. Then the route's own module, such as `objects` or `calls`, takes the
//! `request` and makes the `response`.

mod admin;
mod backups;
mod buffering;
mod cache;
mod calls;
mod codec;
mod conditional;
mod connections;
mod console;
mod cursors;
mod headers;
mod jobs;
mod listing;
mod modules;
mod objects;
mod observation;
mod openapi;
mod request;
mod response;
pub mod route;
mod schedules;
mod snapshots;
mod starting;
mod status;
mod telemetry;
mod watch;
mod web;

pub use starting::Starting;

use crate::Settings;
use crate::admission::auth::{Caller, Entered, Need};
use crate::admission::budgets::Shares;
use crate::admission::connections::{Seat, Seats};
use crate::admission::pause::Pulse;
use crate::admission::sockets;
use crate::admission::throttle::Brake;
use crate::admission::uptime::Uptime;
use crate::backup::{self, Restores};
use crate::env::Tokio;
use crate::metrics::{Counter, Exposition, Histogram};
use crate::settings::Networks;
use crate::tls::Certificate;
use crate::work::Worker;
use atoll_cluster::catalog::TokenHash;
use atoll_model::api::SpaceKind;
use atoll_model::{Error, Result};
use atoll_service::watch::Watches;
use atoll_txn::Cluster;
use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use observation::Visit;
use request::Request;
use response::Response;
use route::{InSpace, Route};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::net::TcpListener;

/// The node's own responses, by their status.
static RESPONSES: [Counter; 600] = [const { Counter::new() }; _];
/// Those of `wasi:http` handlers, whose status says nothing of the node.
static HANDLER_RESPONSES: [Counter; 600] = [const { Counter::new() }; _];
static REQUEST_TIMES: Histogram = Histogram::new();

fn expose_responses(page: &mut Exposition) {
    for (name, help, counters) in [
        ("http_responses_total", "The node's own responses, by status", &RESPONSES),
        ("handler_responses_total", "Responses of wasi:http handlers", &HANDLER_RESPONSES),
    ] {
        let counts = counters.iter().map(Counter::get).enumerate();
        page.counters_by(name, help, "status", counts.filter(|&(_, count)| count > 0));
    }
}

pub struct Door {
    pub worker: Arc<Worker>,
    pub cluster: Cluster,
    /// This node's own admin token, which takes the place of the founder's.
    pub admin: Option<TokenHash>,
    pub shares: Arc<Shares>,
    pub body_timeout: Duration,
    pub pulse: Arc<Pulse>,
    restores: Arc<Restores>,
    seats: Arc<Seats>,
    brake: Brake,
    /// Whether clients are told to send their next requests elsewhere.
    is_draining: AtomicBool,
    /// Requests that wait for news listen to it.
    pub closing: tokio::sync::watch::Sender<bool>,
    watches: Arc<Watches<Tokio>>,
    pub is_https: bool,
    pub plaintext_from: Networks,
    this: Weak<Self>,
}

impl Door {
    pub fn open(
        settings: &Settings,
        worker: Arc<Worker>,
        admin: Option<TokenHash>,
        listener: TcpListener,
        tls: Option<Arc<Certificate>>,
    ) -> Arc<Self> {
        backup::start_schedule(settings, worker.cluster.clone());
        let shares = Arc::new(Shares::new(settings));
        let door = Arc::new_cyclic(|this| Self {
            cluster: worker.cluster.clone(),
            pulse: Pulse::start(worker.cluster.clone()),
            restores: Restores::start(worker.cluster.clone()),
            watches: watch::watches(worker.cluster.clone(), shares.clone()),
            worker,
            admin,
            shares: shares.clone(),
            body_timeout: settings.body_timeout,
            seats: Seats::start(settings.max_connections, Some(connections::IDLE_TIME)),
            brake: Brake::new(settings.max_connections),
            is_draining: AtomicBool::new(false),
            closing: tokio::sync::watch::Sender::new(false),
            is_https: tls.is_some(),
            plaintext_from: settings.plaintext_from.clone(),
            this: this.clone(),
        });
        tokio::spawn(connections::accept_all(door.clone(), listener, tls));
        door
    }

    /// Ends each connection with its next reply, and waits a moment for those that are in use. A
    /// client then has no request on its way when the door closes.
    pub async fn drain_connections(&self) {
        self.is_draining.store(true, Ordering::Relaxed);
        if self.seats.count() > 0 {
            tokio::time::sleep(sockets::DRAIN_TIME).await;
        }
    }

    /// Takes no more requests, and gives those in progress up to `patience` to end.
    pub async fn close(&self, patience: Duration) {
        self.closing.send_replace(true);
        _ = tokio::time::timeout(patience, self.seats.close()).await;
    }

    /// `refusal` is what a connection that lacks TLS and may not is told.
    async fn handle(
        &self,
        request: hyper::Request<Incoming>,
        seat: &Arc<Seat>,
        refusal: Option<&Error>,
    ) -> Response {
        let (start, busy) = (Uptime::now(), seat.begin());
        let (head, mut body) = request.into_parts();
        let mut visit = Visit::new(&self.worker.telemetry, &head);
        let span = visit.span();
        let result = span
            .around(pin!(self.dispatch(&head, &mut body, (seat, refusal, start), &mut visit)))
            .await;
        let mut response = result.unwrap_or_else(|error| response::error(&error));
        let is_from_handler = web::is_from_handler(&response);
        let counters = if is_from_handler { &HANDLER_RESPONSES } else { &RESPONSES };
        counters[usize::from(response.status().as_u16())].add(1);
        let time = start.elapsed();
        REQUEST_TIMES.record(time);
        visit.end(response.status(), time);
        drop(busy);
        let is_put_off = response.status() == StatusCode::TOO_MANY_REQUESTS && !is_from_handler;
        if is_put_off {
            Box::pin(connections::skip_body(&head, &mut body)).await;
        }
        connections::conclude(&head, body, &mut response, self.is_draining.load(Ordering::Relaxed));
        if is_put_off {
            // It would keep the buffer that it was read into.
            drop(head);
            Box::pin(self.brake.apply(seat.party())).await;
        }
        connections::keep_seat(seat, response)
    }

    async fn dispatch(
        &self,
        head: &Parts,
        body: &mut Incoming,
        (seat, refusal, start): (&Seat, Option<&Error>, Uptime),
        visit: &mut Visit<'_>,
    ) -> Result<Response> {
        let route = Route::parse(head.uri.path())?;
        // A load balancer's probes carry no secret, and may come from anywhere.
        if let Some(refusal) = refusal.filter(|_| !matches!(route, Route::Health | Route::Ready)) {
            return Err(refusal.clone());
        }
        let method = &head.method;
        if !route.takes(method.as_str()) {
            return Ok(response::method_not_allowed(method, route.methods()));
        }
        match route {
            Route::Health => return Ok(response::text(StatusCode::OK, "ok\n")),
            Route::Ready => return self.readiness(),
            Route::OpenApi => return Ok(openapi::file()),
            Route::Console(name) => return console::file(name),
            _ => {}
        }
        let caller = self.identify(head, start).await?;
        seat.assign(caller.account().0);
        visit.identified(caller, route);
        let _admitted = self.shares.admit(caller)?;
        headers::check(head, route)?;
        let mut request = Request::new(self, caller, head, body);
        if !matches!(
            route,
            Route::InSpace(_, InSpace::Objects | InSpace::Object(_) | InSpace::Jobs(_))
                | Route::InSpace(_, InSpace::Web { .. } | InSpace::Watch | InSpace::Read)
                | Route::InSpace(_, InSpace::Schedules | InSpace::Logs)
        ) {
            let [] = request.query([])?;
        }
        let (name, part) = match route {
            Route::InSpace(name, part) => (name, part),
            _ => return Box::pin(self.administer(caller, route, request)).await,
        };
        let need = match (part, method) {
            (InSpace::Batch | InSpace::Txn | InSpace::Jobs(_), _) => Need::Member,
            (InSpace::Call { .. } | InSpace::Web { .. }, _) => Need::Call,
            (InSpace::Logs | InSpace::Read, _) | (_, &Method::GET | &Method::HEAD) => Need::Read,
            (InSpace::Objects | InSpace::Object(_), _) => Need::Write,
            (InSpace::Schedules | InSpace::Schedule(_) | InSpace::Lock(_), _) => Need::Write,
            _ => Need::Owner,
        };
        let space = self.enter(caller, name, need).await?;
        visit.entered(&space, name);
        if !matches!(part, InSpace::Batch | InSpace::Txn | InSpace::Read) {
            self.charge(&space, 1)?;
        }
        if matches!(part, InSpace::Call { .. } | InSpace::Batch | InSpace::Txn) {
            request.read_early().await?;
        }
        self.worker
            .admission
            .scheduler
            .admit(space.tenant, pin!(self.serve((caller, space), part, request)))
            .await?
    }

    /// All but calls, batches and caches are boxed, so that the future of every request stays small.
    async fn serve(
        &self,
        (caller, space): (Caller, Entered),
        part: InSpace<'_>,
        request: Request<'_>,
    ) -> Result<Response> {
        if space.kind == SpaceKind::Cache {
            return self.cache(caller, space, part, request).await;
        }
        match part {
            InSpace::Call { module, function } => {
                self.call((caller, space), module, function, request).await
            }
            InSpace::Batch => self.batch(caller, space, request).await,
            InSpace::Txn => Box::pin(self.txn(caller, space, request)).await,
            InSpace::Read => Box::pin(self.read(caller, space, request)).await,
            InSpace::Lock(name) => Box::pin(self.lock(space.at, name, request)).await,
            InSpace::Objects => Box::pin(self.list(space.at, request)).await,
            InSpace::Object(key) => Box::pin(self.object(space.at, key, request)).await,
            InSpace::Jobs(route) => Box::pin(self.jobs(caller, space, route, request)).await,
            InSpace::Logs => Box::pin(self.logs(space, request)).await,
            InSpace::Web { module, rest } => {
                Box::pin(self.web((caller, space), (module, rest), request)).await
            }
            InSpace::Watch => Box::pin(self.watch(caller, space, request)).await,
            InSpace::Schedules => Box::pin(self.schedules(caller, space.at, request)).await,
            InSpace::Schedule(id) => Box::pin(self.schedule(space.at, id, request)).await,
            InSpace::History(name) => Box::pin(self.history(space.at, name, request)).await,
            InSpace::Rollback(name) => Box::pin(self.rollback(space.at, name, request)).await,
            InSpace::Modules => Box::pin(self.modules(space.at, request)).await,
            InSpace::Module(name) => Box::pin(self.module(space.at, name, request)).await,
        }
    }
}
