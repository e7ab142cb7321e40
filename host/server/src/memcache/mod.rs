//! The memcached frontend: `docs/reference/memcached.md` is its contract, `atoll_memcache` its parser.
//!
//! A `connection` reads what has come, has its `session` answer every whole command in that, and
//! sends the replies through its `wire`, over a `transport` with TLS or without. `login` decides
//! which `space` the commands reach, `stats` counts them, and `report` tells the counts.

mod connection;
mod durable;
mod login;
mod report;
mod session;
mod space;
mod stats;
mod transport;
mod wire;

use crate::Settings;
use crate::admission::{Admission, ConnectionLimiter};
use crate::host::Service;
use crate::telemetry::Telemetry;
use crate::tls::Certificate;
use atoll_txn::Cluster;
use connection::Connection;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

pub struct MemcacheFrontend {
    admission: Arc<Admission>,
    /// Clients keep idle connections and expect them to last, so one is closed only for its slot.
    limiter: Arc<ConnectionLimiter>,
    cluster: Cluster,
    service: Arc<Service>,
    telemetry: Arc<Telemetry>,
    /// The space that needs no login, as `TENANT/SPACE`.
    open_space: Option<String>,
    stats: stats::NodeStats,
    tls: Option<TlsAcceptor>,
    /// Where it listens.
    address: Option<SocketAddr>,
}

impl MemcacheFrontend {
    pub fn open(
        settings: &Settings,
        admission: Arc<Admission>,
        service: Arc<Service>,
        telemetry: Arc<Telemetry>,
        listener: TcpListener,
        certificate: Option<Arc<Certificate>>,
    ) -> Arc<Self> {
        let frontend = Arc::new(Self {
            admission,
            limiter: ConnectionLimiter::start(settings.max_connections, None),
            cluster: service.cluster().clone(),
            service,
            telemetry,
            open_space: settings.memcache_space.clone(),
            stats: stats::NodeStats::new(settings),
            tls: certificate.map(|it| it.acceptor(&[])),
            address: listener.local_addr().ok(),
        });
        let this = frontend.clone();
        let serve = move |slot, stream| Connection::accept(this.clone(), slot, stream);
        tokio::spawn(frontend.limiter.clone().accept_all(listener, serve));
        frontend
    }

    /// Takes no more requests, and gives those in progress up to `patience` to end.
    pub async fn close(&self, patience: Duration) {
        self.limiter.close(patience).await;
    }
}
