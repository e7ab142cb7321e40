//! Answers at the HTTP port while the node joins its cluster and reads its log.
//!
//! Either may take any time, and a probe or a client that waited in the kernel's queue would learn
//! nothing. So `/healthz` gets 200, and all else 503. It has a thread of its own, since reading the
//! log blocks, and gives each connection one reply, so that the next request finds the frontend.

use super::connections;
use super::response::{self, Response};
use super::route::Route;
use crate::listen;
use crate::tls::Certificate;
use anyhow::Result;
use atoll_model::Error;
use hyper::StatusCode;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Builder;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

const MAX_CONNECTIONS: usize = 1_024;
const CONNECTION_TIME: Duration = Duration::from_secs(5);

pub struct StartupResponder(watch::Sender<()>);

impl StartupResponder {
    /// Answers until it is closed or dropped.
    pub fn open(
        listener: &std::net::TcpListener,
        certificate: Option<Arc<Certificate>>,
    ) -> Result<Self> {
        let tls = certificate.map(|it| it.acceptor(connections::PROTOCOLS));
        let (listener, (close, closing)) = (listener.try_clone()?, watch::channel(()));
        let runtime = Builder::new_current_thread().enable_all().build()?;
        std::thread::Builder::new().name("starting".into()).spawn(move || {
            if let Err(error) = runtime.block_on(accept_all(listener, tls, closing)) {
                tracing::warn!("cannot answer clients until the node has started: {error:#}");
            }
        })?;
        Ok(Self(close))
    }

    /// Resolves once it accepts no more connections.
    pub async fn close(self) {
        self.0.send_replace(());
        self.0.closed().await;
    }
}

async fn accept_all(
    listener: std::net::TcpListener,
    tls: Option<TlsAcceptor>,
    mut closing: watch::Receiver<()>,
) -> Result<()> {
    let (listener, mut connections) = (TcpListener::from_std(listener)?, JoinSet::new());
    loop {
        tokio::select! {
            biased;
            _ = closing.changed() => break,
            Some(_) = connections.join_next() => {}
            (stream, _) = listen::accept(&listener), if connections.len() < MAX_CONNECTIONS => {
                connections.spawn(timeout(CONNECTION_TIME, greet(stream, tls.clone())));
            }
        }
    }
    drop((listener, closing));
    connections.join_all().await;
    Ok(())
}

async fn greet(stream: TcpStream, tls: Option<TlsAcceptor>) -> Result<()> {
    match tls {
        None => answer_once(stream).await,
        Some(tls) => answer_once(tls.accept(stream).await?).await,
    }
    Ok(())
}

async fn answer_once(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
    let asked = Notify::new();
    let service = service_fn(|request| {
        asked.notify_one();
        async move { Ok::<_, Infallible>(answer(request).await) }
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().keep_alive(false);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = &mut connection => return,
        () = asked.notified() => connection.as_mut().graceful_shutdown(),
    }
    _ = connection.await;
}

async fn answer(request: hyper::Request<Incoming>) -> Response {
    let (head, mut body) = request.into_parts();
    connections::skip_body(&head, &mut body).await;
    let mut response = match Route::parse(head.uri.path()) {
        Ok(Route::Health) => response::text(StatusCode::OK, "ok\n"),
        _ => response::error(&Error::unavailable(
            "this node is joining its cluster or reading its log; nothing was done, so try again",
        )),
    };
    connections::conclude(&head, body, &mut response, true);
    response
}
