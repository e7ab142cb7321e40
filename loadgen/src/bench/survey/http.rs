//! The HTTP API, with no client library.

use super::node::{self, COPY, Target};
use super::sample::{Object, Sample};
use super::socket::HttpSocket;
use super::table::{Format, Language, Operation};
use super::{Clock, Driver, guests, peers};
use crate::load::txn::Connection;
use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use memchr::memmem;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};
use serde_json::Value;

/// An event's blank line, and the end of the chunk that has it.
const EVENT_END: &[u8] = b"\n\n\r\n";

/// The routes whose bodies are plain bytes or streams.
pub struct Plain<'a> {
    target: &'a Target,
    http: HttpSocket,
    /// What writes, once the socket carries a watch.
    writer: Option<Connection>,
}

impl<'a> Plain<'a> {
    pub async fn open(target: &'a Target) -> Result<Self> {
        Ok(Self { target, http: HttpSocket::open(target.tenant.requests(0)?).await?, writer: None })
    }

    async fn watch(&mut self, sample: &Sample, clock: &mut Clock) -> Result<Vec<Object>> {
        let HttpSocket { socket, requests } = &mut self.http;
        let writer = match &mut self.writer {
            Some(writer) => writer,
            None => {
                let (mut request, prefix) = (Vec::new(), escape(&sample.prefix));
                let path = [self.target.space().path(), "/watch?prefix=", &prefix];
                requests.write(&mut request, "GET", &path, &[]);
                // A refusal is JSON, and the commit's event then never comes.
                let has_begun = |it: &[u8]| it.ends_with(EVENT_END) || it.ends_with(b"}");
                let start = socket.exchange(&request, has_begun, clock).await?;
                ensure!(start.ends_with(EVENT_END), "{}", String::from_utf8_lossy(start));
                self.writer.insert(self.target.connect().await?)
            }
        };
        clock.0 += node::store(writer, sample).await?;
        let has_data = |it: &[u8]| it.ends_with(EVENT_END) && memmem::find(it, b"data: ").is_some();
        // Events have no CRLF of their own, so every other piece is a chunk's size.
        let chunks = str::from_utf8(socket.exchange(&[], has_data, clock).await?)?.split("\r\n");
        let events = String::from_iter(chunks.skip(1).step_by(2));
        let data = events.lines().find_map(|line| line.strip_prefix("data: "));
        serde_json::from_str::<Found>(data.context("an event has no data")?)?.into_objects()
    }
}

impl Driver for Plain<'_> {
    async fn run(
        &mut self,
        operation: Operation,
        sample: &Sample,
        clock: &mut Clock,
    ) -> Result<Vec<Object>> {
        let (Self { target, http, .. }, Object { key, value }) = (&mut *self, sample.first());
        let space = target.space().path();
        let object = format!("{space}/objects/{}", escape(key));
        match operation {
            Operation::Get => {
                return Ok(sample.with_values([http.ask("GET", &object, &[], clock).await?]));
            }
            Operation::Set => _ = http.ask("PUT", &object, value, clock).await?,
            Operation::Watch => return self.watch(sample, clock).await,
            Operation::Backup => {
                let backup = http.ask("GET", &format!("{space}/backup"), &[], clock).await?;
                clock.time(async { peers::write_and_sync(&target.file, &backup) }).await?;
            }
            Operation::Restore => {
                let path = format!("{}/restore", target.vacate(COPY).await?.path());
                let backup = clock.time(async { std::fs::read(&target.file) }).await?;
                http.ask("POST", &path, &backup, clock).await?;
            }
            _ => bail!("no plain route does {operation:?}"),
        }
        Ok(Vec::new())
    }
}

/// The routes whose bodies are JSON or MessagePack.
pub struct Encoded<'a> {
    target: &'a Target,
    http: HttpSocket,
    format: Format,
}

impl<'a> Encoded<'a> {
    pub async fn open(target: &'a Target, format: Format) -> Result<Self> {
        let requests = match format {
            Format::Json => target.tenant.requests(0)?,
            Format::MessagePack => target.tenant.requests(0)?.in_message_pack(),
        };
        Ok(Self { target, http: HttpSocket::open(requests).await?, format })
    }

    async fn post<T: DeserializeOwned>(
        &mut self,
        route: &str,
        body: &impl Serialize,
        clock: &mut Clock,
    ) -> Result<T> {
        let body = match self.format {
            Format::Json => serde_json::to_vec(body)?,
            Format::MessagePack => rmp_serde::to_vec_named(body)?,
        };
        self.ask("POST", route, &body, clock).await
    }

    async fn ask<T: DeserializeOwned>(
        &mut self,
        method: &str,
        route: &str,
        body: &[u8],
        clock: &mut Clock,
    ) -> Result<T> {
        let path = format!("{}/{route}", self.target.space().path());
        let reply = self.http.ask(method, &path, body, clock).await?;
        Ok(match self.format {
            Format::Json => serde_json::from_slice(&reply)?,
            Format::MessagePack => rmp_serde::from_slice(&reply)?,
        })
    }
}

impl Driver for Encoded<'_> {
    async fn run(
        &mut self,
        operation: Operation,
        sample: &Sample,
        clock: &mut Clock,
    ) -> Result<Vec<Object>> {
        let route = match operation {
            Operation::Get | Operation::Set => "batch",
            Operation::Txn => "txn",
            Operation::Scan => "read",
            Operation::List => {
                let route = format!("objects?prefix={}", escape(&sample.prefix));
                return self.ask::<Found>("GET", &route, &[], clock).await?.into_objects();
            }
            Operation::Call => {
                let route = format!("call/{}/echo", guests::module(Language::Rust));
                let echo: Value = self.post(&route, &sample.first().parse()?, clock).await?;
                return Ok(sample.with_values([echo.to_string()]));
            }
            Operation::Enqueue => {
                let call = guests::echo_later(sample.first())?;
                return self.post::<Value>("schedules", &call, clock).await.map(|_| Vec::new());
            }
            _ => bail!("no structured route does {operation:?}"),
        };
        let outcomes = self.post(route, &steps(operation, sample, self.format), clock).await?;
        returned(operation, sample, outcomes)
    }
}

fn escape(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

#[derive(Serialize)]
#[serde(tag = "op", rename_all = "lowercase")]
pub enum Step<'a> {
    Get {
        key: &'a str,
    },
    Set {
        key: &'a str,
        value: &'a str,
    },
    #[serde(rename = "set")]
    SetBinary {
        key: &'a str,
        value: &'a Bytes,
    },
    #[serde(rename = "set")]
    SetBase64 {
        key: &'a str,
        value_base64: String,
    },
    Scan {
        start: &'a str,
        end: String,
        limit: usize,
    },
}

/// The list that does a get, a set, a txn or a scan.
pub fn steps(operation: Operation, sample: &Sample, format: Format) -> Vec<Step<'_>> {
    if operation == Operation::Scan {
        let limit = sample.objects.len();
        return vec![Step::Scan { start: &sample.prefix, end: sample.end(), limit }];
    }
    let mut steps = Vec::new();
    for Object { key, value } in &sample.objects {
        steps.extend((operation != Operation::Set).then_some(Step::Get { key }));
        steps.extend((operation != Operation::Get).then(|| {
            match (str::from_utf8(value), format) {
                (_, Format::MessagePack) => Step::SetBinary { key, value: Bytes::new(value) },
                (Ok(value), _) => Step::Set { key, value },
                _ => Step::SetBase64 { key, value_base64: BASE64_STANDARD.encode(value) },
            }
        }));
    }
    steps
}

#[derive(Deserialize)]
pub struct Outcome {
    /// A step that has failed has none, and so fails the decoding.
    pub result: Found,
}

/// The objects in the reply to [`steps`].
pub fn returned(
    operation: Operation,
    sample: &Sample,
    outcomes: Vec<Outcome>,
) -> Result<Vec<Object>> {
    let mut results = outcomes.into_iter().map(|outcome| outcome.result);
    if operation == Operation::Scan {
        return results.next().context("a scan has no result")?.into_objects();
    }
    let values = results.step_by(2).map(|found| Ok(found.into_object()?.value));
    Ok(sample.with_values(values.collect::<Result<Vec<_>>>()?))
}

/// An object in any of the API's replies, or a list of them.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Found {
    key: ByteBuf,
    value: ByteBuf,
    value_base64: Option<String>,
    #[serde(alias = "changes")]
    objects: Vec<Found>,
}

impl Found {
    pub fn into_object(self) -> Result<Object> {
        let decoded = self.value_base64.map(|text| BASE64_STANDARD.decode(text)).transpose()?;
        let value = decoded.unwrap_or(self.value.into_vec());
        Ok(Object { key: String::from_utf8(self.key.into_vec())?, value })
    }

    pub fn into_objects(self) -> Result<Vec<Object>> {
        self.objects.into_iter().map(Self::into_object).collect()
    }
}
