//! The guest's side of `wit/`: the imports behind a [`Tx`], and the exported handler.

use crate::backend::{Backend, JobBackend, Joined};
use crate::buffer::Buffer;
use crate::export::{self, Run};
use crate::job::Identity;
use crate::{
    Caller, Consistency, Error, Format, Hint, Job, KeyRange, Later, Level, LockMode, Metadata,
    Name, Page, Payload, Result, ScanOptions, Startup, Tx, startup,
};
use bindings::atoll::space::{host, identity, jobs, locks, objects, packed, schedule, types};
use bindings::exports::atoll::space::handler;

mod bindings {
    wit_bindgen::generate!({
        path: "../../wit",
        world: "guest",
        ownership: Borrowing { duplicate_if_necessary: false },
    });
}

/// Heap that is there already when a call starts, so that most calls need not grow the memory.
const SPARE_BYTES: usize = 96 << 10;

struct Host;

impl<'a> From<Name<'a>> for types::Name<'a> {
    fn from(name: Name<'a>) -> Self {
        match name {
            Name::Key(key) => Self::Key(key),
            Name::Id(id) => Self::Id(id),
        }
    }
}

fn refused(error: types::Error) -> Error {
    Error::with_code(error.code, error.message)
}

impl Backend for Host {
    fn get(&self, name: Name<'_>) -> Result<Option<Buffer>> {
        let Name::Key(key) = name else {
            return Ok(objects::get(name.into()).map_err(refused)?.map(Buffer::from_vec));
        };
        Ok(match packed::get(key).map_err(refused)? {
            packed::Value::Missing => None,
            packed::Value::Short((length, low, high)) => {
                let mut bytes = [0; _];
                bytes[..8].copy_from_slice(&low.to_le_bytes());
                bytes[8..16].copy_from_slice(&high.to_le_bytes());
                Some(Buffer::from_buf_and_len(bytes, length.into()))
            }
            packed::Value::Long(bytes) => Some(Buffer::from_vec(bytes)),
        })
    }

    fn get_joined(&self, keys: &mut Joined) -> Result<Joined> {
        let Joined { bytes, lengths } = std::mem::take(keys);
        let lent = packed::Joined { bytes, lengths };
        let values = packed::get_many(&lent);
        *keys = Joined { bytes: lent.bytes, lengths: lent.lengths };
        let packed::Joined { bytes, lengths } = values.map_err(refused)?;
        Ok(Joined { bytes, lengths })
    }

    fn get_many(&self, names: &[Name<'_>]) -> Result<Vec<Option<Vec<u8>>>> {
        let names: Vec<_> = names.iter().map(|&name| name.into()).collect();
        objects::get_many(&names).map_err(refused)
    }

    fn stat(&self, name: Name<'_>) -> Result<Option<Metadata>> {
        let found = objects::stat(name.into()).map_err(refused)?;
        Ok(found.map(|objects::Metadata { size, version, expires_at_ms }| Metadata {
            size,
            version,
            expires_at_ms,
        }))
    }

    fn set(&self, name: Name<'_>, value: &[u8], ttl_ms: Option<u64>) -> Result<()> {
        match (name, ttl_ms) {
            (Name::Key(key), None) => packed::set(key, value).map_err(refused),
            _ => objects::set(name.into(), value, ttl_ms).map_err(refused),
        }
    }

    fn update(&self, name: Name<'_>, value: &[u8]) -> Result<()> {
        match name {
            Name::Key(key) => packed::update(key, value).map_err(refused),
            Name::Id(_) => objects::update(name.into(), value).map_err(refused),
        }
    }

    fn delete(&self, name: Name<'_>) -> Result<()> {
        objects::delete(name.into()).map_err(refused)
    }

    fn add(&self, name: Name<'_>, delta: i64) -> Result<()> {
        objects::add(name.into(), delta).map_err(refused)
    }

    fn scan(&self, range: KeyRange, limit: u32, options: ScanOptions) -> Result<Page> {
        let range = objects::KeyRange { start: range.start, end: range.end };
        let mut flags = objects::ScanOptions::empty();
        flags.set(objects::ScanOptions::REVERSE, options.reverse);
        flags.set(objects::ScanOptions::KEYS_ONLY, options.keys_only);
        let page = objects::scan(&range, limit, flags).map_err(refused)?;
        Ok(Page {
            entries: page.entries.into_iter().map(|entry| (entry.key, entry.value)).collect(),
            rest: page.rest.map(|objects::KeyRange { start, end }| KeyRange { start, end }),
        })
    }

    fn allocate(&self, value: &[u8], near: Option<Name<'_>>) -> Result<u64> {
        objects::allocate(value, near.map(Into::into)).map_err(refused)
    }

    fn read(&self, name: Name<'_>, offset: u64, length: u32) -> Result<Option<Vec<u8>>> {
        objects::read(name.into(), offset, length).map_err(refused)
    }

    fn write(&self, name: Name<'_>, offset: u64, bytes: &[u8]) -> Result<()> {
        objects::write(name.into(), offset, bytes).map_err(refused)
    }

    fn log(&self, level: Level, message: &str) {
        let level = match level {
            Level::Debug => host::Level::Debug,
            Level::Info => host::Level::Info,
            Level::Warn => host::Level::Warn,
            Level::Error => host::Level::Error,
        };
        host::log(level, message);
    }

    fn now_ms(&self) -> u64 {
        host::now_ms()
    }

    fn random(&self, length: u32) -> Vec<u8> {
        host::random(length)
    }

    fn caller(&self) -> Caller {
        let identity::Caller { role, token, schedule } = identity::who();
        Caller { role, token, schedule }
    }

    fn enqueue(&self, later: Later, at_ms: u64) -> Result<String> {
        let Later { id, module, function, argument, every_ms, .. } = &later;
        let (module, every_ms) = (module.as_deref(), *every_ms);
        let call = schedule::Call { module, function, argument, at_ms, every_ms };
        schedule::enqueue(id.as_deref(), call).map_err(refused)
    }

    fn cancel(&self, id: &str) -> Result<bool> {
        schedule::cancel(id).map_err(refused)
    }
}

impl JobBackend for Host {
    fn allow_local_commits(&self, is_allowed: bool) {
        jobs::allow_local_commits(is_allowed);
    }

    fn begin(&self, level: Consistency) {
        jobs::begin(match level {
            Consistency::Strict => jobs::Consistency::Strict,
            Consistency::Snapshot => jobs::Consistency::Snapshot,
            Consistency::Release => jobs::Consistency::Release,
        });
    }

    fn commit(&self) -> Result<bool> {
        jobs::commit().map_err(refused)
    }

    fn abort(&self) -> bool {
        jobs::abort()
    }

    fn wait(&self, timeout_ms: Option<u64>) -> bool {
        jobs::wait(timeout_ms)
    }

    fn hint(&self, name: Name<'_>, hint: Hint) -> Result<()> {
        let audience = match hint {
            Hint::Auto => jobs::Audience::Auto,
            Hint::Mine => jobs::Audience::Mine,
            Hint::Validator => jobs::Audience::Validator,
            Hint::Everyone => jobs::Audience::Everyone,
        };
        jobs::hint(name.into(), audience).map_err(refused)
    }

    fn sync(&self) -> Result<()> {
        jobs::sync().map_err(refused)
    }

    fn barrier(&self, number: u32) -> Result<()> {
        jobs::barrier(number).map_err(refused)
    }

    fn progress(&self, done: u64, total: u64) {
        jobs::progress(done, total);
    }

    fn lock(&self, name: &[u8], mode: LockMode, timeout_ms: Option<u64>) -> Result<bool> {
        let mode = match mode {
            LockMode::Shared => locks::Mode::Shared,
            LockMode::Exclusive => locks::Mode::Exclusive,
        };
        locks::lock(name, mode, timeout_ms).map_err(refused)
    }

    fn unlock(&self, names: &[Vec<u8>]) -> Result<()> {
        locks::unlock(&Vec::from_iter(names.iter().map(Vec::as_slice))).map_err(refused)
    }
}

fn run(name: &str, mut argument: Payload) -> Result<Payload> {
    match export::find(name)? {
        Run::Function(function) => function(&Tx::new(Host), &mut argument),
        Run::Job(work) => {
            let jobs::Worker { job, index, count, incarnation, scratch } = jobs::identify();
            let identity = Identity { job, index, count, incarnation, scratch };
            work(&Job::new(identity, Tx::new(Host), Host), &mut argument)
        }
    }
}

/// Does all that must not be left to calls, each of which starts from the memory that this leaves.
fn start() {
    std::panic::set_hook(Box::new(report_panic));
    let log = |level, message: &str| Host.log(level, message);
    if let Err(message) = startup::run(&Startup { log: &log, now_ms: &host::now_ms }) {
        host::panicking(&message);
        std::process::abort();
    }
    drop(std::hint::black_box(Vec::<u8>::with_capacity(SPARE_BYTES)));
}

struct Handler;

#[cfg(target_family = "wasm")]
bindings::export!(Handler with_types_in bindings);

impl handler::Guest for Handler {
    fn describe() -> Vec<handler::EntryPoint> {
        start();
        let entry = |export: &export::Export| {
            let kind = match export.run {
                Run::Function(_) => "function",
                Run::Job(_) => "job",
            };
            handler::EntryPoint { name: export.name.into(), kind: kind.into() }
        };
        export::all().map(entry).collect()
    }

    fn call(
        name: String,
        argument: handler::Payload,
    ) -> Result<handler::Payload, handler::Failure> {
        let format = match argument.format {
            handler::Format::Json => Format::Json,
            handler::Format::MessagePack => Format::MessagePack,
            handler::Format::Text => Format::Text,
            handler::Format::Bytes => Format::Bytes,
        };
        let result = run(&name, Payload { format, body: argument.body });
        let Payload { format, body } = result.map_err(|error| handler::Failure {
            code: error.code().into(),
            message: error.message().into(),
        })?;
        let format = match format {
            Format::Json => handler::Format::Json,
            Format::MessagePack => handler::Format::MessagePack,
            Format::Text => handler::Format::Text,
            Format::Bytes => handler::Format::Bytes,
        };
        Ok(handler::Payload { format, body })
    }
}

/// This target has no stderr, so without the hook a panic would be a bare `unreachable`.
fn report_panic(panic: &std::panic::PanicHookInfo<'_>) {
    let message = panic.payload_as_str().unwrap_or("no message");
    match panic.location() {
        Some(location) => host::panicking(&format!("{message} (at {location})")),
        None => host::panicking(message),
    }
}
