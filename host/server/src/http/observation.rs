//! What is noted of a request: its tenant's counts, and the root of its trace.
//!
//! Only requests within a space are noted, and not those for its logs. So looking at a tenant's
//! figures does not change them.

use super::route::{InSpace, Route, SpaceName};
use crate::admission::auth::{Caller, Entered};
use crate::telemetry::{Root, Telemetry};
use atoll_model::TenantId;
use atoll_txn::{Detail, Recorder, Span};
use hyper::StatusCode;
use hyper::http::request::Parts;
use std::sync::Arc;
use std::time::Duration;

const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "DELETE", "PATCH", "OPTIONS"];

pub struct Visit<'a> {
    telemetry: &'a Telemetry,
    head: &'a Parts,
    is_noted: bool,
    /// Whether it takes as long as its client asked it to wait, which is no latency.
    waits: bool,
    tenant: Option<TenantId>,
    root: Option<Arc<Root>>,
}

impl<'a> Visit<'a> {
    pub fn new(telemetry: &'a Telemetry, head: &'a Parts) -> Self {
        let root = telemetry.traces.as_ref().and_then(|traces| traces.sample(&head.headers));
        Self { telemetry, head, is_noted: false, waits: false, tenant: None, root }
    }

    pub fn span(&self) -> Span {
        self.root.clone().map_or(Span::NONE, |root| Span::new(root))
    }

    /// From here on a refusal counts against the caller's own tenant.
    pub fn identified(&mut self, caller: Caller, route: Route<'_>) {
        let Route::InSpace(_, part) = route else { return };
        self.is_noted = part != InSpace::Logs;
        self.waits = matches!(part, InSpace::Jobs(_))
            && self.head.uri.query().is_some_and(|query| query.contains("wait="));
        if let Caller::Tenant(grant) = caller {
            self.tenant = Some(grant.tenant);
        }
    }

    pub fn entered(&mut self, space: &Entered, name: SpaceName<'_>) {
        self.tenant = Some(space.tenant);
        let Some(root) = self.root.as_ref().filter(|_| self.is_noted) else { return };
        let Some(tenant) = self.telemetry.tenants.get(space.tenant) else { return };
        let method = METHODS.into_iter().find(|&it| self.head.method == it).unwrap_or("_OTHER");
        // The route has matched, so this is a word of ours. What follows may be a key.
        let part = self.head.uri.path().split('/').nth(5).unwrap_or_default();
        let route = format!("/v1/spaces/{{tenant}}/{{space}}/{part}");
        root.open(tenant, format!("{method} {route}"));
        root.set("http.request.method", Detail::Word(method));
        root.set("http.route", Detail::Word(&route));
        root.set("atoll.tenant", Detail::Word(name.tenant));
        root.set("atoll.space", Detail::Word(name.space));
    }

    pub fn end(self, status: StatusCode, time: Duration) {
        let tenant = self.tenant.filter(|_| self.is_noted);
        let Some(tenant) = tenant.and_then(|id| self.telemetry.tenants.get(id)) else { return };
        tenant.meters.count_requests(status.as_u16(), 1);
        if !self.waits {
            tenant.meters.times.record(time);
        }
        if let Some(root) = self.root {
            root.set("http.response.status_code", Detail::Number(status.as_u16().into()));
            if status.is_server_error() {
                root.fail(status.as_str());
            }
        }
    }
}
