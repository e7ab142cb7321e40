//! How the connections of both doors begin and end.

use crate::admission::connections::{Seat, Seats};
use crate::listen;
use futures_util::FutureExt;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

/// How long a request that may be on its way is waited for, when the door closes.
pub const DRAIN_TIME: Duration = Duration::from_millis(250);
/// How long a client's further bytes are read and dropped, so that it gets its replies and no reset.
pub const LINGER_TIME: Duration = Duration::from_secs(2);

/// Serves each connection in a seat of its own, until the door closes.
pub async fn accept_all<E: Display, F: Future<Output = Result<(), E>> + Send + 'static>(
    listener: TcpListener,
    seats: &Arc<Seats>,
    mut closing: watch::Receiver<bool>,
    serve: impl Fn(Arc<Seat>, TcpStream) -> F,
) {
    let accepting = async {
        loop {
            let (stream, _) = listen::accept(&listener).await;
            let note = |error: E| tracing::debug!("a client's connection failed: {error:#}");
            seats.seat(|seat| serve(seat, stream).map(move |end| end.unwrap_or_else(note))).await;
        }
    };
    // Those that have connected by then are served.
    tokio::select! {
        biased;
        () = accepting => {}
        _ = closing.wait_for(|&is_closing| is_closing) => {}
    }
}

/// Ends a connection without losing a reply.
pub async fn close(mut stream: impl AsyncRead + AsyncWrite + Unpin, seat: &Seat) {
    let linger = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let patience = if seat.is_dismissed() { DRAIN_TIME } else { LINGER_TIME };
    _ = tokio::time::timeout(patience, linger).await;
}
