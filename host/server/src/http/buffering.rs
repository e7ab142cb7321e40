//! A stream under hyper that makes a connection cheaper, in system calls and in memory.
//!
//! It joins the parts of a short reply, as a plain send costs the kernel less than a vectored write.
//! Hyper can join parts too, but would copy a body of any size, and keep the buffer.
//!
//! Hyper also doubles a connection's read buffer whenever a read fills it, and keeps that. So the
//! reads of a request stop short of filling it, until the request has proved to be large.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

const SHORT_BYTES: usize = 4 << 10;
/// Just under the first size of hyper's buffer.
const SMALL_READ_BYTES: u64 = (8 << 10) - 1;
const LARGE_REQUEST_BYTES: usize = 64 << 10;

pub struct TunedStream<S> {
    stream: S,
    joined: Vec<u8>,
    /// What has been read since the last reply.
    request_bytes: usize,
}

impl<S> TunedStream<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, joined: Vec::new(), request_bytes: 0 }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for TunedStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let is_large = self.request_bytes >= LARGE_REQUEST_BYTES;
        let (most, before) =
            (if is_large { u64::MAX } else { SMALL_READ_BYTES }, buffer.filled().len());
        let poll = Pin::new(&mut (&mut self.stream).take(most)).poll_read(context, buffer);
        self.request_bytes = self.request_bytes.saturating_add(buffer.filled().len() - before);
        poll
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for TunedStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, joined, request_bytes } = &mut *self;
        *request_bytes = 0;
        if parts.iter().map(|part| part.len()).sum::<usize>() > SHORT_BYTES {
            return Pin::new(stream).poll_write_vectored(context, parts);
        }
        joined.clear();
        parts.iter().for_each(|part| joined.extend_from_slice(part));
        Pin::new(stream).poll_write(context, joined)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio::io::AsyncWriteExt;

    #[tokio::test]
    async fn reads_are_small_until_a_request_is_large_and_again_after_its_reply() {
        let (ours, mut theirs) = tokio::io::duplex(1 << 20);
        theirs.write_all(&[1; 1 << 19]).await.unwrap();
        let (mut stream, mut buffer) = (TunedStream::new(ours), vec![0; 100_000]);
        for _ in 0..2 {
            let mut sizes = Vec::new();
            for _ in 0..10 {
                sizes.push(stream.read(&mut buffer).await.unwrap());
            }
            assert_eq!(sizes, [[8_191; 9].as_slice(), &[100_000]].concat());
            let reply = [IoSlice::new(b"head"), IoSlice::new(b"body")];
            assert_eq!(stream.write_vectored(&reply).await.unwrap(), 8);
        }
    }
}
