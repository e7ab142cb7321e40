//! Takes a request through admission, and to the module that serves its route.

use super::connections::Client;
use super::observation::Observation;
use super::request::{Request, Target};
use super::response::{self, Response};
use super::route::{InSpace, Route};
use super::{
    admin, backups, cache, calls, console, headers, jobs, listing, modules, objects, openapi,
    schedules, snapshots, status, telemetry, watch, web,
};
use crate::admission::{Admission, AuthorizedSpace, ConnectionLimiter, Permission};
use crate::backup::Restores;
use crate::env::Tokio;
use crate::host::Service;
use crate::telemetry::Telemetry;
use atoll_model::Result;
use atoll_model::api::SpaceKind;
use atoll_service::watch::Watches;
use atoll_txn::Cluster;
use hyper::StatusCode;
use hyper::body::Incoming;
use hyper::http::request::Parts;
use std::pin::pin;
use std::sync::Arc;

/// What the routes need between them. Each is given only its own part.
pub struct Router {
    pub admission: Arc<Admission>,
    pub limiter: Arc<ConnectionLimiter>,
    pub cluster: Cluster,
    pub service: Arc<Service>,
    pub telemetry: Arc<Telemetry>,
    pub restores: Arc<Restores>,
    pub watches: Arc<Watches<Tokio>>,
    pub is_https: bool,
}

impl Router {
    pub async fn dispatch(
        &self,
        client: &Client,
        head: &Parts,
        body: &mut Incoming,
        observation: &mut Observation<'_>,
    ) -> Result<Response> {
        let (route, method) = (Route::parse(head.uri.path())?, &head.method);
        // A load balancer's probes carry no secret, and may come from anywhere.
        if let Some(refusal) = client.refusal.as_deref()
            && !matches!(route, Route::Health | Route::Ready)
        {
            return Err(refusal.clone());
        }
        if !route.takes(method.as_str()) {
            return Ok(response::method_not_allowed(method, route.methods()));
        }
        match route {
            Route::Health => return Ok(response::text(StatusCode::OK, "ok\n")),
            Route::Ready => return status::readiness(&self.cluster),
            Route::OpenApi => return Ok(openapi::file()),
            Route::Console(name) => return console::file(name),
            _ => {}
        }

        let Admission { auth, accounts, .. } = &*self.admission;
        let caller = auth.authenticate(headers::token(&head.headers)?, observation.start).await?;
        let account = accounts.of(caller);
        client.slot.assign(&account);
        observation.authenticated(caller, route);
        let _in_progress = account.claim_request()?;
        headers::check(head, route)?;
        let limits = self.cluster.limits();
        let mut request = Request::new(&self.admission, limits, caller, &account, head, body);
        if !route.reads_query() {
            let [] = request.query([])?;
        }
        let Route::InSpace(name, part) = route else {
            return Box::pin(self.serve_outside_space(route, request)).await;
        };

        let space = request.authorize_space(name, part.permission(method)).await?;
        observation.authorized(&space, name);
        let owner = request.account_of(space.tenant);
        // These count as one request for each of their operations, once those have been read.
        if !matches!(part, InSpace::Batch | InSpace::Txn | InSpace::Read) {
            owner.spend_quota(1)?;
        }
        if matches!(part, InSpace::Call { .. } | InSpace::Batch | InSpace::Txn) {
            request.read_early().await?;
        }
        owner.queue.run_or_shed(pin!(self.serve_in_space(space, part, request))).await?
    }

    /// All but calls, batches and caches are boxed, so that the future of every request stays small.
    async fn serve_in_space(
        &self,
        space: AuthorizedSpace,
        part: InSpace<'_>,
        request: Request<'_>,
    ) -> Result<Response> {
        let (cluster, service, at) = (&self.cluster, &self.service, space.at);
        let closing = &self.limiter.closing;
        let target = &Target { service, space, closing };
        if space.kind == SpaceKind::Cache {
            return cache::serve(cluster, space, part, request, service.config().idempotency_time)
                .await;
        }
        match part {
            InSpace::Call { module, function } => {
                calls::call(target, module, function, request).await
            }
            InSpace::Batch => calls::batch(target, request).await,
            InSpace::Txn => Box::pin(calls::txn(target, request)).await,
            InSpace::Web { module, rest } => {
                Box::pin(web::serve(target, self.is_https, module, rest, request)).await
            }
            InSpace::Read => Box::pin(snapshots::read(target, request)).await,
            InSpace::Lock(name) => Box::pin(snapshots::lock(target, name, request)).await,
            InSpace::Objects => Box::pin(listing::list(cluster, at, request)).await,
            InSpace::Object(key) => Box::pin(objects::serve(target, key, request)).await,
            InSpace::Watch => Box::pin(watch::open(&self.watches, closing, space, request)).await,
            InSpace::Jobs(route) => Box::pin(jobs::serve(target, route, request)).await,
            InSpace::Logs => Box::pin(telemetry::logs(&self.telemetry, closing, at, request)).await,
            InSpace::Schedules => Box::pin(schedules::all(target, request)).await,
            InSpace::Schedule(id) => Box::pin(schedules::one(target, id, request)).await,
            InSpace::Modules => Box::pin(modules::all(target, request)).await,
            InSpace::Module(name) => Box::pin(modules::one(target, name, request)).await,
            InSpace::History(name) => Box::pin(modules::history(target, name, request)).await,
            InSpace::Rollback(name) => Box::pin(modules::rollback(target, name, request)).await,
        }
    }

    async fn serve_outside_space(
        &self,
        route: Route<'_>,
        request: Request<'_>,
    ) -> Result<Response> {
        let cluster = &self.cluster;
        if route.is_for_operators() {
            request.caller.require(Permission::Admin)?;
        }
        match route {
            Route::Metrics => {
                Ok(status::metrics(&self.service, &self.telemetry, &self.limiter).await)
            }
            Route::Cluster => Ok(request.respond(StatusCode::OK, &status::cluster(cluster).await)),
            Route::Node(id) => status::drain(cluster, id).await,
            Route::ResetTime => status::reset_time(cluster).await,
            Route::Stats => telemetry::stats(&self.telemetry, request).await,
            Route::Me => admin::me(cluster, request),
            Route::Tenants => admin::tenants(cluster, request).await,
            Route::Tenant(name) => admin::tenant(cluster, name, request).await,
            Route::Tokens(name) => admin::tokens(cluster, name, request).await,
            Route::Token(name, id) => admin::revoke_token(cluster, name, id, request).await,
            Route::Spaces(name) => admin::spaces(cluster, name, request).await,
            Route::Space(name) => admin::space(cluster, name, request).await,
            Route::Backup(name) => backups::backup(cluster, name, request).await,
            Route::Restore(name) => {
                backups::restore(&self.service, &self.restores, name, request).await
            }
            Route::Health
            | Route::Ready
            | Route::OpenApi
            | Route::Console(_)
            | Route::InSpace(..) => {
                unreachable!("these are served before")
            }
        }
    }
}
