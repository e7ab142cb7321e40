//! The memcached door: `docs/reference/memcached.md` is its contract, `atoll_memcache` its parser.
//!
//! A `connection` works in rounds: it reads what has come, has its `session` answer every whole
//! command in that, and sends the replies through its `wire`, over a `transport` with TLS or
//! without. `login` decides which `space` the commands reach, `stats` counts them, and `report`
//! tells the counts.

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
use crate::admission::connections::Seats;
use crate::admission::sockets;
use crate::http::Door;
use crate::tls::Certificate;
use connection::Connection;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

pub struct Memcache {
    door: Arc<Door>,
    /// The space that needs no login, as `TENANT/SPACE`.
    open_space: Option<String>,
    /// Clients keep idle connections and expect them to last, so one is closed only for its place.
    seats: Arc<Seats>,
    stats: stats::Registry,
    tls: Option<TlsAcceptor>,
    /// Where it listens.
    address: Option<SocketAddr>,
}

impl Memcache {
    pub fn open(
        settings: &Settings,
        door: Arc<Door>,
        listener: TcpListener,
        certificate: Option<Arc<Certificate>>,
    ) -> Arc<Self> {
        let this = Arc::new(Self {
            door,
            open_space: settings.memcache_space.clone(),
            seats: Seats::start(settings.max_connections, None),
            stats: stats::Registry::new(settings),
            tls: certificate.map(|it| it.acceptor(&[])),
            address: listener.local_addr().ok(),
        });
        tokio::spawn(this.clone().accept_all(listener));
        this
    }

    /// Takes no more requests, and gives those in progress up to `patience` to end.
    pub async fn close(&self, patience: Duration) {
        _ = timeout(patience, self.seats.close()).await;
    }

    async fn accept_all(self: Arc<Self>, listener: TcpListener) {
        let serve = |seat, stream| Connection::accept(self.clone(), seat, stream);
        sockets::accept_all(listener, &self.seats, self.door.closing.subscribe(), serve).await;
    }
}
