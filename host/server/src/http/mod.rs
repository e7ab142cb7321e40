//! The HTTP frontend. `docs/reference/http.md` is its contract.
//!
//! `connections` speaks the protocol. The `router` reads a request's `route`, takes it through
//! admission, and hands it to the module of that family of routes, such as `objects` or `calls`.
//! That reads the `request`, with the `codec` for structured bodies, and makes the `response`.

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
mod query;
mod request;
mod response;
mod route;
mod router;
mod schedules;
mod snapshots;
mod startup;
mod status;
mod telemetry;
mod watch;
mod web;

pub use startup::StartupResponder;

use crate::Settings;
use crate::admission::{Admission, ConnectionLimiter, DRAIN_TIME};
use crate::backup::Restores;
use crate::host::Service;
use crate::telemetry::Telemetry;
use crate::tls::Certificate;
use connections::Connection;
use router::Router;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tokio::net::TcpListener;

pub struct HttpFrontend {
    router: Router,
    /// Whether clients are told to send their next requests elsewhere.
    is_draining: AtomicBool,
}

impl HttpFrontend {
    pub fn open(
        settings: &Settings,
        admission: Arc<Admission>,
        service: Arc<Service>,
        telemetry: Arc<Telemetry>,
        listener: TcpListener,
        certificate: Option<Arc<Certificate>>,
    ) -> Arc<Self> {
        let limiter =
            ConnectionLimiter::start(settings.max_connections, Some(connections::IDLE_TIME));
        let cluster = service.cluster().clone();
        let router = Router {
            watches: watch::watches(cluster.clone(), admission.clone()),
            restores: Restores::start(cluster.clone()),
            limiter: limiter.clone(),
            is_https: certificate.is_some(),
            admission,
            cluster,
            service,
            telemetry,
        };
        let frontend = Arc::new(Self { router, is_draining: AtomicBool::new(false) });
        let (this, tls) =
            (frontend.clone(), certificate.map(|it| it.acceptor(connections::PROTOCOLS)));
        let serve =
            move |slot, stream| Connection::new(this.clone(), slot).open(stream, tls.clone());
        tokio::spawn(limiter.accept_all(listener, serve));
        frontend
    }

    /// Ends each connection with its next reply, and waits a moment for those that are in use. A
    /// client then has no request on its way when the port closes.
    pub async fn drain_connections(&self) {
        self.is_draining.store(true, Ordering::Relaxed);
        if self.router.limiter.count() > 0 {
            tokio::time::sleep(DRAIN_TIME).await;
        }
    }

    /// Takes no more requests, and gives those in progress up to `patience` to end.
    pub async fn close(&self, patience: Duration) {
        self.router.limiter.close(patience).await;
    }
}
