//! A stream that joins the parts of a short reply before it sends them.
//!
//! A plain send costs the kernel less than a vectored write. Hyper can join parts too, but would
//! copy a body of any size, and keep the buffer.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const SHORT_BYTES: usize = 4 << 10;

pub struct Joining<S> {
    stream: S,
    joined: Vec<u8>,
}

impl<S> Joining<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, joined: Vec::new() }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Joining<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Joining<S> {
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
        let Self { stream, joined } = &mut *self;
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
