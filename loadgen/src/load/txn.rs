//! Transactions in MessagePack, which carries any bytes as they are.
//!
//! Operations are encoded straight into a buffer that is used again, and a reply is decoded only
//! if its results are asked for.

use super::driver::connect;
use super::http::{self, Requests};
use super::read_more;
use anyhow::{Context, Result, bail, ensure};
use rmp::encode::{write_array_len, write_bin, write_map_len, write_str, write_uint};
use serde::Deserialize;
use std::borrow::Cow;
use std::time::{Duration, Instant};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

/// Far less than `Retry-After`, so that a wait is the node's and not the client's.
const RETRY_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_WAIT: Duration = Duration::from_secs(300);

/// A connection to one node, with the transaction that is being put together for it.
pub struct Connection {
    stream: TcpStream,
    requests: Requests,
    path: String,
    operations: u32,
    encoded: Vec<u8>,
    request: Vec<u8>,
    reply: Vec<u8>,
    /// How often a transaction has been answered with 429, 503 or 504.
    pub refusals: u64,
}

/// The result of an operation, with the fields that its kind has.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Returned<'a> {
    /// Of a get.
    pub value: Option<&'a [u8]>,
    /// Of a scan.
    #[serde(borrow)]
    pub objects: Vec<Scanned<'a>>,
    pub next: Option<&'a [u8]>,
}

#[derive(Deserialize)]
pub struct Scanned<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl Connection {
    pub async fn open(requests: Requests, space_path: &str) -> Result<Self> {
        let (operations, encoded, request, reply, refusals) = Default::default();
        let stream = connect(&requests.address).await?;
        let (requests, path) = (requests.in_message_pack(), format!("{space_path}/txn"));
        Ok(Self { stream, requests, path, operations, encoded, request, reply, refusals })
    }

    pub fn get(&mut self, key: &[u8]) {
        self.push("get", &[("key", key)], None);
    }

    pub fn set(&mut self, key: &[u8], value: &[u8]) {
        self.push("set", &[("key", key), ("value", value)], None);
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.push("delete", &[("key", key)], None);
    }

    /// Asks for the first objects from `start` up to but without `end`.
    pub fn scan(&mut self, start: &[u8], end: &[u8], limit: u32) {
        self.push("scan", &[("start", start), ("end", end)], Some(limit));
    }

    /// A write to a vector cannot fail.
    fn push(&mut self, operation: &str, fields: &[(&str, &[u8])], limit: Option<u32>) {
        let out = &mut self.encoded;
        _ = write_map_len(out, 1 + fields.len() as u32 + u32::from(limit.is_some()));
        _ = (write_str(out, "op"), write_str(out, operation));
        for (name, bytes) in fields {
            _ = (write_str(out, name), write_bin(out, bytes));
        }
        if let Some(limit) = limit {
            _ = (write_str(out, "limit"), write_uint(out, limit.into()));
        }
        self.operations += 1;
    }

    /// Sends the transaction until it succeeds, and gives the time that all of that took. It must
    /// be one that can be applied twice.
    pub async fn commit(&mut self) -> Result<Duration> {
        let start = Instant::now();
        self.encode_request();
        while !self.exchange().await? {
            ensure!(start.elapsed() < LONGEST_WAIT, "still refused: {}", self.quote_reply());
            sleep(RETRY_PAUSE).await;
        }
        Ok(start.elapsed())
    }

    /// Sends the transaction once, and says whether it succeeded or was refused for now.
    pub async fn try_commit(&mut self) -> Result<bool> {
        self.encode_request();
        self.exchange().await
    }

    /// Shows `look` the results of the transaction that has just succeeded, in their order.
    pub fn results<T>(&self, look: impl FnOnce(Vec<Returned>) -> Result<T>) -> Result<T> {
        #[derive(Deserialize)]
        struct Outcome<'a> {
            #[serde(borrow)]
            result: Option<Returned<'a>>,
        }
        let body = self.reply_body()?;
        let outcomes: Vec<Outcome> = rmp_serde::from_slice(&body)?;
        look(outcomes.into_iter().map(|outcome| outcome.result.unwrap_or_default()).collect())
    }

    fn encode_request(&mut self) {
        let mut count = Vec::new();
        _ = write_array_len(&mut count, std::mem::take(&mut self.operations));
        let length = count.len() + self.encoded.len();
        self.request.clear();
        self.requests.write_head(&mut self.request, "POST", &[&self.path], length);
        self.request.append(&mut count);
        self.request.append(&mut self.encoded);
    }

    async fn exchange(&mut self) -> Result<bool> {
        let round_trip = async {
            self.stream.write_all(&self.request).await?;
            self.reply.clear();
            loop {
                read_more(&mut self.stream, &mut self.reply).await?;
                if let Some((status, _)) = http::parse(&self.reply)? {
                    return anyhow::Ok(status);
                }
            }
        };
        match timeout(LONGEST_WAIT, round_trip).await.context("a node does not reply")?? {
            200 => Ok(true),
            429 | 503 | 504 => {
                self.refusals += 1;
                // A node that refuses a request before it has read the body closes the connection.
                self.stream = connect(&self.requests.address).await?;
                Ok(false)
            }
            status => bail!("a transaction got {status}: {}", self.quote_reply()),
        }
    }

    fn reply_body(&self) -> Result<Cow<'_, [u8]>> {
        Ok(http::parse(&self.reply)?.context("no reply has come")?.1)
    }

    fn quote_reply(&self) -> String {
        String::from_utf8_lossy(&self.reply_body().unwrap_or_default()).into_owned()
    }
}
