//! A connection's bytes, with TLS or without. One port serves both: no request in any of
//! memcached's protocols starts as a TLS handshake does.

use super::MemcacheFrontend;
use crate::admission::Slot;
use crate::tls::HANDSHAKE_TIME;
use atoll_memcache::{Decoder, Encoder};
use atoll_model::Error;
use bytes::BytesMut;
use std::io;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

/// The content type of a TLS handshake record.
const HANDSHAKE: u8 = 0x16;

pub type Transport = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// Sets up what a client's first byte asks for. There is none if the client is refused.
pub async fn open(
    frontend: &MemcacheFrontend,
    slot: &Slot,
    mut stream: TcpStream,
    first: u8,
) -> io::Result<Option<Transport>> {
    if first == HANDSHAKE {
        let missing = || io::Error::other("it asks for TLS, and `tls_cert` is not set");
        let handshake = frontend.tls.as_ref().ok_or_else(missing)?.accept(stream);
        return Ok(Some(Either::Right(Box::new(timeout(HANDSHAKE_TIME, handshake).await??))));
    }
    let Some(refusal) = frontend.admission.plaintext.refusal(&stream)? else {
        return Ok(Some(Either::Left(stream)));
    };
    tokio::select! {
        told = timeout(frontend.admission.body_timeout, refuse(&mut stream, &refusal)) => told??,
        () = slot.dismissal() => {}
    }
    slot.close(stream).await;
    Ok(None)
}

/// Gives the first command that awaits a reply this one, in the client's own protocol.
async fn refuse(stream: &mut TcpStream, refusal: &Error) -> io::Result<()> {
    // With no room for values, the decoder holds one line at most.
    let (mut decoder, mut input, mut output) = (Decoder::new(0), BytesMut::new(), Vec::new());
    while output.is_empty() {
        match decoder.decode(&mut input) {
            Some(it) => Encoder::default().encode(&it.format, Err(refusal), || 0, &mut output),
            None if stream.read_buf(&mut input).await? == 0 => return Ok(()),
            None => {}
        }
    }
    stream.write_all(&output).await
}
