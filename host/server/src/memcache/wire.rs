//! What a connection sends and receives.

use super::transport::Transport;
use crate::admission::{Account, FREE_BYTES, MemoryClaim, MinRate};
use atoll_model::Result;
use bytes::BytesMut;
use std::io;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// Replies are sent once they are this long, so the buffer holds at most this and one value.
const SEND_BYTES: usize = 32 << 10;

/// The bytes of requests and of replies.
#[derive(Default)]
pub struct Traffic {
    pub read: usize,
    pub written: usize,
}

pub struct Wire {
    pub transport: Transport,
    /// What has not been counted for a space yet.
    pub traffic: Traffic,
    /// Replies that have not been sent.
    pub output: Vec<u8>,
    /// Covers the large values among them.
    memory: Option<MemoryClaim>,
    patience: Duration,
}

impl Wire {
    pub fn new(transport: Transport, patience: Duration) -> Self {
        Self { transport, traffic: Traffic::default(), output: Vec::new(), memory: None, patience }
    }

    /// Appends what has come, and says how much that is.
    pub async fn receive(&mut self, input: &mut BytesMut) -> io::Result<usize> {
        self.transport.read_buf(input).await.inspect(|bytes| self.traffic.read += bytes)
    }

    /// Claims memory for a value until it has been sent.
    pub fn cover(&mut self, account: &Account, bytes: usize) -> Result<()> {
        if bytes <= FREE_BYTES {
            return Ok(());
        }
        self.memory.get_or_insert_with(|| account.claim_memory()).grow(bytes)
    }

    pub fn is_full(&self) -> bool {
        self.output.len() >= SEND_BYTES
    }

    pub async fn send(&mut self) -> io::Result<()> {
        if self.output.is_empty() {
            return Ok(());
        }
        // What can go at once needs no timer. A failure comes again when the rest is sent.
        let sent = match &self.transport {
            Transport::Left(plain) => plain.try_write(&self.output).unwrap_or(0),
            Transport::Right(_) => 0,
        };
        if sent < self.output.len() {
            Box::pin(self.send_slowly(sent)).await?;
        }
        self.traffic.written += self.output.len();
        self.output.clear();
        self.output.shrink_to(2 * SEND_BYTES);
        self.memory = None;
        Ok(())
    }

    async fn send_slowly(&mut self, mut sent: usize) -> io::Result<()> {
        let mut rate = MinRate::new(self.patience);
        while sent < self.output.len() {
            let bytes = rate.wait(self.transport.write(&self.output[sent..])).await??;
            // None may stay in a buffer of TLS.
            rate.wait(self.transport.flush()).await??;
            rate.credit(bytes);
            sent += bytes;
        }
        Ok(())
    }
}
