//! What is noted of a request: the node's metrics, its tenant's, and the root of its trace.
//!
//! Only requests within a space count for a tenant, and not those for its logs. So looking at a
//! tenant's figures does not change them.

use super::response::Response;
use super::route::{InSpace, Route};
use super::web;
use crate::admission::{AuthorizedSpace, Caller, SpaceName, Uptime};
use crate::metrics::{Counter, Exposition, Histogram};
use crate::telemetry::{RootSpan, Telemetry};
use atoll_model::TenantId;
use atoll_txn::{Detail, Recorder, Span};
use hyper::http::request::Parts;
use std::sync::Arc;

const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "DELETE", "PATCH", "OPTIONS"];

/// The node's own responses, by their status.
static RESPONSES: [Counter; 600] = [const { Counter::new() }; _];
/// Those of `wasi:http` handlers, whose status says nothing of the node.
static HANDLER_RESPONSES: [Counter; 600] = [const { Counter::new() }; _];
static REQUEST_TIMES: Histogram = Histogram::new();

pub fn expose(page: &mut Exposition) {
    for (name, help, counters) in [
        ("http_responses_total", "The node's own responses, by status", &RESPONSES),
        ("handler_responses_total", "Responses of wasi:http handlers", &HANDLER_RESPONSES),
    ] {
        let counts = counters.iter().map(Counter::get).enumerate();
        page.counters_by(name, help, "status", counts.filter(|&(_, count)| count > 0));
    }
    let help = "From a request's head to its response's";
    page.histogram("http_request_seconds", help, &REQUEST_TIMES);
}

pub struct Observation<'a> {
    pub start: Uptime,
    telemetry: &'a Telemetry,
    head: &'a Parts,
    is_noted: bool,
    /// Whether it takes as long as its client asked it to wait, which is no latency.
    waits: bool,
    tenant: Option<TenantId>,
    root: Option<Arc<RootSpan>>,
}

impl<'a> Observation<'a> {
    pub fn new(telemetry: &'a Telemetry, head: &'a Parts) -> Self {
        let start = Uptime::now();
        let root = telemetry.traces.as_ref().and_then(|traces| traces.sample(&head.headers));
        Self { start, telemetry, head, is_noted: false, waits: false, tenant: None, root }
    }

    pub fn span(&self) -> Span {
        self.root.clone().map_or(Span::NONE, |root| Span::new(root))
    }

    /// From here on a refusal counts against the caller's own tenant.
    pub fn authenticated(&mut self, caller: Caller, route: Route<'_>) {
        let Route::InSpace(_, part) = route else { return };
        self.is_noted = part != InSpace::Logs;
        self.waits = matches!(part, InSpace::Jobs(_))
            && self.head.uri.query().is_some_and(|query| query.contains("wait="));
        if let Caller::Tenant(grant) = caller {
            self.tenant = Some(grant.tenant);
        }
    }

    pub fn authorized(&mut self, space: &AuthorizedSpace, name: SpaceName<'_>) {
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

    pub fn end(self, response: &Response) {
        let (status, time) = (response.status(), self.start.elapsed());
        let counters = if web::is_from_handler(response) { &HANDLER_RESPONSES } else { &RESPONSES };
        counters[usize::from(status.as_u16())].add(1);
        REQUEST_TIMES.record(time);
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
