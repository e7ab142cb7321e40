//! A connection whose requests are encoded before the clock starts, and decoded after it stops.

use super::Clock;
use crate::load::http::{self, Requests};
use crate::load::{connect, read_more};
use anyhow::{Context, Result, ensure};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

pub struct Socket {
    stream: TcpStream,
    input: Vec<u8>,
}

impl Socket {
    pub async fn open(address: &str) -> Result<Self> {
        Ok(Self { stream: connect(address).await?, input: Vec::new() })
    }

    /// Sends a request, which may be empty, and reads until its reply `is_whole`.
    pub async fn exchange(
        &mut self,
        request: &[u8],
        is_whole: impl Fn(&[u8]) -> bool,
        clock: &mut Clock,
    ) -> Result<&[u8]> {
        self.input.clear();
        let round_trip = async {
            self.stream.write_all(request).await?;
            while !is_whole(&self.input) {
                read_more(&mut self.stream, &mut self.input).await?;
            }
            anyhow::Ok(())
        };
        clock.time(round_trip).await.map(|()| &self.input[..])
    }
}

pub struct HttpSocket {
    pub socket: Socket,
    pub requests: Requests,
}

impl HttpSocket {
    pub async fn open(requests: Requests) -> Result<Self> {
        Ok(Self { socket: Socket::open(&requests.address).await?, requests })
    }

    /// Gives the body of the reply, and fails unless that is a success.
    pub async fn ask(
        &mut self,
        method: &str,
        path: &str,
        body: &[u8],
        clock: &mut Clock,
    ) -> Result<Vec<u8>> {
        let mut request = Vec::new();
        self.requests.write(&mut request, method, &[path], body);
        let is_whole = |input: &[u8]| !matches!(http::parse(input), Ok(None));
        let reply = self.socket.exchange(&request, is_whole, clock).await?;
        let (status, body) = http::parse(reply)?.context("a reply is cut short")?;
        ensure!(status < 300, "{path} gave {status}: {}", String::from_utf8_lossy(&body));
        Ok(body.into_owned())
    }
}
