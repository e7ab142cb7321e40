//! Guests: the probe in each language, which use their SDKs, and `standards`, which uses WASI.
//!
//! The probes have the same functions for documents, and `documents.lua` has them too.

use super::node::Target;
use super::sample::{Object, Sample};
use super::socket::HttpSocket;
use super::table::{Content, Language, Operation};
use super::{Clock, Driver};
use anyhow::{Result, bail};
use atoll_client::schedule::NewSchedule;
use serde::Serialize;
use serde_json::Value;
use serde_json::value::RawValue;

pub const STANDARDS: &str = "standards";
const HOUR_MS: u64 = 3_600_000;

pub fn module(language: Language) -> &'static str {
    match language {
        Language::Rust => "probe",
        Language::Python => "probe-python",
        Language::JavaScript => "probe-js",
        Language::C => "probe-c",
    }
}

/// A call of the Rust probe, with no id or time yet.
pub fn call<A>(function: &str, argument: A) -> NewSchedule<A> {
    let (module, function, args) = (module(Language::Rust).into(), function.into(), Some(argument));
    NewSchedule { id: None, module, function, args, at_ms: None, delay_ms: None, every_ms: None }
}

/// What [`Operation::Enqueue`] schedules.
pub fn echo_later(object: &Object) -> Result<NewSchedule<Value>> {
    let id = Some(object.key.clone());
    Ok(NewSchedule { id, delay_ms: Some(HOUR_MS), ..call("echo", object.parse()?) })
}

/// What the functions for documents take. Keys are without the prefix.
#[derive(Default, Serialize)]
pub struct Argument<'a> {
    prefix: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<&'a RawValue>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    entries: Vec<(&'a str, &'a RawValue)>,
}

impl<'a> Argument<'a> {
    /// With one object's key and value.
    pub fn of(sample: &'a Sample, object: &'a Object) -> Result<Self> {
        let (key, value) = (Some(sample.name(object)), Some(object.document()?));
        Ok(Self { prefix: &sample.prefix, key, value, entries: Vec::new() })
    }
}

/// The function that does an operation, and its argument.
pub fn request(operation: Operation, sample: &Sample) -> Result<(&'static str, Vec<u8>)> {
    let (object, prefix) =
        (sample.first(), Argument { prefix: &sample.prefix, ..Argument::default() });
    let (function, argument) = match (operation, sample.content) {
        (Operation::Get, Content::Blob) => return Ok(("get_blob", Vec::new())),
        (Operation::Set, Content::Blob) => return Ok(("set_blob", object.value.clone())),
        (Operation::Call, _) => return Ok(("echo", object.value.clone())),
        (Operation::Get, _) => {
            ("get_document", Argument { key: Some(sample.name(object)), ..prefix })
        }
        (Operation::Set, _) => ("set_document", Argument::of(sample, object)?),
        (Operation::Txn, _) => {
            let entries = sample.objects.iter().map(|it| Ok((sample.name(it), it.document()?)));
            ("swap_documents", Argument { entries: entries.collect::<Result<_>>()?, ..prefix })
        }
        (Operation::Scan, _) => ("scan_documents", prefix),
        (Operation::List, _) => ("list_documents", prefix),
        (Operation::Enqueue, _) => ("enqueue_document", Argument::of(sample, object)?),
        _ => bail!("the probes have no {operation:?}"),
    };
    Ok((function, serde_json::to_vec(&argument)?))
}

/// The objects in that function's result.
pub fn returned(operation: Operation, sample: &Sample, result: &[u8]) -> Result<Vec<Object>> {
    Ok(match operation {
        Operation::Txn => {
            let documents: Vec<&RawValue> = serde_json::from_slice(result)?;
            sample.with_values(documents.into_iter().map(RawValue::get))
        }
        Operation::Scan => {
            let entries: Vec<(String, &RawValue)> = serde_json::from_slice(result)?;
            entries.iter().map(|(name, value)| sample.named(name, value.get().as_bytes())).collect()
        }
        Operation::List => {
            let names: Vec<String> = serde_json::from_slice(result)?;
            names.iter().map(|name| sample.named(name, &[])).collect()
        }
        _ => sample.with_values([result]),
    })
}

pub struct Sdk {
    http: HttpSocket,
    module_path: String,
}

impl Sdk {
    pub async fn open(target: &Target, language: Language, sample: &Sample) -> Result<Self> {
        let mut requests = target.tenant.requests(0)?;
        if sample.content == Content::Blob {
            requests = requests.with_content_type("application/octet-stream");
        }
        let module_path = format!("{}/call/{}", target.space().path(), module(language));
        Ok(Self { http: HttpSocket::open(requests).await?, module_path })
    }
}

impl Driver for Sdk {
    async fn run(
        &mut self,
        operation: Operation,
        sample: &Sample,
        clock: &mut Clock,
    ) -> Result<Vec<Object>> {
        let (function, argument) = request(operation, sample)?;
        let path = format!("{}/{function}", self.module_path);
        returned(operation, sample, &self.http.ask("POST", &path, &argument, clock).await?)
    }
}

/// A `wasi:http` handler, which works on a bucket of `wasi:keyvalue` for all but a call.
pub struct Wasi {
    http: HttpSocket,
    path: String,
}

impl Wasi {
    pub async fn open(target: &Target) -> Result<Self> {
        let path = format!("{}/http/{STANDARDS}/bucket", target.space().path());
        Ok(Self { http: HttpSocket::open(target.tenant.requests(0)?).await?, path })
    }
}

impl Driver for Wasi {
    async fn run(
        &mut self,
        operation: Operation,
        sample: &Sample,
        clock: &mut Clock,
    ) -> Result<Vec<Object>> {
        let entries = sample.objects.iter().flat_map(|it| [sample.name(it).as_bytes(), &it.value]);
        let (verb, lines) = match operation {
            Operation::Get => ("get", entries.take(1).collect()),
            Operation::Set => ("set", entries.collect()),
            Operation::Txn => ("swap", entries.collect()),
            Operation::List => ("list", Vec::new()),
            Operation::Call => ("echo", vec![&sample.first().value[..]]),
            _ => bail!("wasi:keyvalue has no {operation:?}"),
        };
        let path = format!("{}/{}{verb}", self.path, sample.prefix);
        let reply = self.http.ask("POST", &path, &lines.join(&b'\n'), clock).await?;
        Ok(match operation {
            Operation::Txn => sample.with_values(reply.split(|&byte| byte == b'\n')),
            Operation::List => {
                str::from_utf8(&reply)?.lines().map(|name| sample.named(name, &[])).collect()
            }
            _ => sample.with_values([reply]),
        })
    }
}
