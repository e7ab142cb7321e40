//! The memcached door: `docs/reference/memcached.md` is its contract, `atoll_memcache` its parser.
//!
//! A `connection` works in rounds: it reads what has come, has its `session` answer every whole
//! command in that, and sends the replies through its `wire`. `login` decides which `space` the
//! commands reach, and `stats` counts them.

mod connection;
mod durable;
mod login;
mod session;
mod space;
mod stats;
mod wire;

use super::Door;
use crate::{Settings, listen};
use connection::Connection;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::timeout;

/// How often idle connections are asked to make room for one that waits.
const NUDGE_INTERVAL: Duration = Duration::from_secs(1);

pub struct Memcache {
    door: Arc<Door>,
    /// The space that needs no login, as `TENANT/SPACE`.
    open_space: Option<String>,
    max_connections: usize,
    stats: stats::Registry,
    /// Each connection listens to it. It is also sent unchanged, to wake those that are idle.
    closing: watch::Sender<bool>,
    /// Whether a client waits for the place of a connection that has long been idle.
    is_room_wanted: AtomicBool,
}

impl Memcache {
    pub fn open(settings: &Settings, door: Arc<Door>, listener: TcpListener) -> Arc<Self> {
        let this = Arc::new(Self {
            door,
            open_space: settings.memcache_space.clone(),
            max_connections: settings.max_connections,
            stats: stats::Registry::new(settings),
            closing: watch::Sender::new(false),
            is_room_wanted: AtomicBool::new(false),
        });
        tokio::spawn(this.clone().accept_all(listener));
        this
    }

    /// Takes no more requests, and gives those in progress up to `patience` to end.
    pub async fn close(&self, patience: Duration) {
        self.closing.send_replace(true);
        _ = timeout(patience, self.closing.closed()).await;
    }

    async fn accept_all(self: Arc<Self>, listener: TcpListener) {
        let (slots, mut closing) =
            (Arc::new(Semaphore::new(self.max_connections)), self.closing.subscribe());
        let accepting = async {
            loop {
                let (stream, _) = listen::accept(&listener).await;
                let slot = self.take_slot(&slots).await;
                let connection = Connection::new(self.clone(), stream);
                tokio::spawn(async move {
                    if let Err(error) = connection.serve().await {
                        tracing::debug!(%error, "a memcached client's connection failed");
                    }
                    drop(slot);
                });
            }
        };
        tokio::select! {
            () = accepting => {}
            _ = closing.wait_for(|&is_closing| is_closing) => {}
        }
    }

    /// Clients keep idle connections and expect them to last, so one is closed only for its place.
    async fn take_slot(&self, slots: &Arc<Semaphore>) -> OwnedSemaphorePermit {
        loop {
            if let Ok(Ok(slot)) = timeout(NUDGE_INTERVAL, slots.clone().acquire_owned()).await {
                self.is_room_wanted.store(false, Ordering::Relaxed);
                return slot;
            }
            self.is_room_wanted.store(true, Ordering::Relaxed);
            self.closing.send_modify(|_| ());
        }
    }
}
