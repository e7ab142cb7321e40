//! The host's side of the interfaces that a guest imports.
//!
//! The transaction checks each request against the limits. Before that, wasmtime's hostcall fuel
//! has bounded what was copied out of the guest (see `instance`). Each import first heeds the
//! alarm, so that no run of them holds a thread.

use crate::Origin;
use crate::bindings::host::{self, Level};
use crate::bindings::objects::{self, KeyRange, Metadata, Page, ScanOptions};
use crate::bindings::types::{self, Name};
use crate::bindings::{identity, jobs, locks, schedule};
use crate::fault::{MAX_MESSAGE_BYTES, clip};
use crate::jobs::Crew;
use crate::memory::Allowance;
use crate::scheduler::Alarm;
use crate::tenant::Tenant;
use crate::wasi::Wasi;
use atoll_model::job::LogLevel;
use atoll_model::{Code, Error, Objects};
use ring::rand::{SecureRandom, SystemRandom};
use std::sync::Arc;
use std::time::SystemTime;
use wasmtime::component::{HasSelf, Linker};

pub(crate) const MAX_LOG_LINE_BYTES: usize = 1024;
pub(crate) const MAX_RANDOM_BYTES: u32 = 64 << 10;

/// What the host keeps for one instance.
pub(crate) struct State<T> {
    /// There is none while start functions and `describe` run.
    pub transaction: Option<T>,
    /// Nor is there one of these.
    pub origin: Option<Origin>,
    /// Only a job's worker has one.
    pub crew: Option<Box<dyn Crew<T>>>,
    /// Whether a worker's open transaction has to run again.
    pub is_lost: bool,
    pub panic: Option<String>,
    pub wasi: Option<Box<Wasi>>,
    pub allowance: Allowance,
    pub alarm: Arc<Alarm>,
    pub tenant: Arc<Tenant>,
    pub label: Arc<str>,
}

/// The outer error stops the guest. The inner one is the guest's to handle.
pub(crate) type Reply<V> = wasmtime::Result<Result<V, types::Error>>;

/// Defines the imports of `wit/`.
pub(crate) fn link<T: Objects + 'static>(linker: &mut Linker<State<T>>) -> wasmtime::Result<()> {
    objects::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    host::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    identity::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    schedule::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    jobs::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    locks::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    types::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    crate::packed::link(linker)
}

impl<T> State<T> {
    /// The transaction, unless the guest must first give way, or has none.
    pub(crate) fn transaction_now(&mut self) -> Option<&mut T> {
        self.transaction.as_mut().filter(|_| !self.alarm.is_due())
    }

    /// Charges for a result, which the host holds for as long as the guest's allocator takes.
    pub(crate) fn cover<V>(
        &mut self,
        result: &atoll_model::Result<V>,
        bytes: impl FnOnce(&V) -> usize,
    ) -> wasmtime::Result<()> {
        self.allowance.cover(result.as_ref().map_or(0, bytes))
    }

    pub(crate) async fn transaction(&mut self) -> wasmtime::Result<&mut T> {
        self.alarm.heed().await;
        self.transaction.as_mut().ok_or_else(|| {
            let message = "the guest used objects outside a transaction; only a function may, \
                           or a job that has begun one";
            Error::new(Code::GuestTrap, message).into()
        })
    }

    pub(crate) fn origin(&self) -> wasmtime::Result<&Origin> {
        let message = "the guest asked for its caller, or scheduled a call, before it was called";
        Ok(self.origin.as_ref().ok_or_else(|| Error::new(Code::GuestTrap, message))?)
    }

    pub(crate) fn write_log(&mut self, level: LogLevel, text: &str) {
        let line = clip(text, MAX_LOG_LINE_BYTES);
        if let Some(origin) = &self.origin {
            (self.tenant.log_sink)(origin, level, &line);
        }
        if let Some(crew) = &mut self.crew {
            crew.log(level, &line);
        }
        let Some(dropped) = self.tenant.admit_log_line() else { return };
        let space = &*self.label;
        if dropped > 0 {
            tracing::warn!(target: "guest", space, "the tenant logs too fast: {dropped} lines dropped");
        }
        // `Debug` escapes the text, so that it can neither forge a line nor drive a terminal.
        match level {
            LogLevel::Debug => tracing::debug!(target: "guest", space, "{line:?}"),
            LogLevel::Info => tracing::info!(target: "guest", space, "{line:?}"),
            LogLevel::Warn => tracing::warn!(target: "guest", space, "{line:?}"),
            LogLevel::Error => tracing::error!(target: "guest", space, "{line:?}"),
        }
    }

    /// A function's lost attempt is stopped. A worker keeps its memory, and so is told instead.
    pub(crate) fn reply<V>(&mut self, result: atoll_model::Result<V>) -> Reply<V> {
        match result {
            Err(error) if error.code == Code::Retry && self.crew.is_some() => {
                self.is_lost = true;
                Ok(Err(Error::new(Code::Retry, "the transaction is lost; run it again").into()))
            }
            Err(error) if error.ends_attempt() => Err(error.into()),
            result => Ok(result.map_err(Into::into)),
        }
    }
}

impl<T> types::Host for State<T> {}

impl<T: Objects> objects::Host for State<T> {
    async fn get(&mut self, name: Name) -> Reply<Option<Vec<u8>>> {
        let result = self.transaction().await?.get(name.borrowed()).await;
        self.cover(&result, |value| value.as_ref().map_or(0, Vec::len))?;
        self.reply(result)
    }

    async fn get_many(&mut self, names: Vec<Name>) -> Reply<Vec<Option<Vec<u8>>>> {
        let names: Vec<_> = names.iter().map(Name::borrowed).collect();
        let result = self.transaction().await?.get_many(&names).await;
        self.cover(&result, |values| values.iter().flatten().map(Vec::len).sum())?;
        self.reply(result)
    }

    async fn stat(&mut self, name: Name) -> Reply<Option<Metadata>> {
        let metadata = self.transaction().await?.stat(name.borrowed()).await;
        self.reply(metadata.map(|found| found.map(Into::into)))
    }

    async fn set(&mut self, name: Name, value: Vec<u8>, ttl_ms: Option<u64>) -> Reply<()> {
        let result = self.transaction().await?.set(name.borrowed(), value, ttl_ms).await;
        self.reply(result)
    }

    async fn delete(&mut self, name: Name) -> Reply<()> {
        let result = self.transaction().await?.delete(name.borrowed()).await;
        self.reply(result)
    }

    async fn add(&mut self, name: Name, delta: i64) -> Reply<()> {
        let result = self.transaction().await?.add(name.borrowed(), delta).await;
        self.reply(result)
    }

    async fn scan(&mut self, range: KeyRange, limit: u32, options: ScanOptions) -> Reply<Page> {
        let page = self.transaction().await?.scan(range.into(), limit, options.into()).await;
        self.cover(&page, |page| page.entries.iter().map(|it| it.0.len() + it.1.len()).sum())?;
        self.reply(page.map(Into::into))
    }

    async fn allocate(&mut self, value: Vec<u8>, near: Option<Name>) -> Reply<u64> {
        let result =
            self.transaction().await?.allocate(value, near.as_ref().map(Name::borrowed)).await;
        self.reply(result)
    }

    async fn read(&mut self, name: Name, offset: u64, length: u32) -> Reply<Option<Vec<u8>>> {
        let result = self.transaction().await?.read(name.borrowed(), offset, length).await;
        self.cover(&result, |value| value.as_ref().map_or(0, Vec::len))?;
        self.reply(result)
    }

    async fn write(&mut self, name: Name, offset: u64, bytes: Vec<u8>) -> Reply<()> {
        let result = self.transaction().await?.write(name.borrowed(), offset, bytes).await;
        self.reply(result)
    }
}

impl<T: Objects> host::Host for State<T> {
    async fn log(&mut self, level: Level, message: String) -> wasmtime::Result<()> {
        self.alarm.heed().await;
        let level = match level {
            Level::Debug => LogLevel::Debug,
            Level::Info => LogLevel::Info,
            Level::Warn => LogLevel::Warn,
            Level::Error => LogLevel::Error,
        };
        self.write_log(level, &message);
        Ok(())
    }

    async fn now_ms(&mut self) -> wasmtime::Result<u64> {
        self.alarm.heed().await;
        let wall = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        Ok(self.transaction.as_ref().map_or_else(wall, T::now_ms))
    }

    async fn random(&mut self, length: u32) -> wasmtime::Result<Vec<u8>> {
        self.alarm.heed().await;
        if length > MAX_RANDOM_BYTES {
            let message = format!(
                "the guest asked for {length} random bytes; ask for at most {MAX_RANDOM_BYTES} at once"
            );
            return Err(Error::new(Code::LimitExceeded, message).into());
        }
        Ok(random(length)?)
    }

    async fn panicking(&mut self, message: String) -> wasmtime::Result<()> {
        self.alarm.heed().await;
        self.panic = Some(clip(&message, MAX_MESSAGE_BYTES).into_owned());
        Ok(())
    }
}

pub(crate) fn random(length: u32) -> atoll_model::Result<Vec<u8>> {
    let mut bytes = vec![0; length as usize];
    let filled = SystemRandom::new().fill(&mut bytes);
    filled.map(|()| bytes).map_err(|_| Error::internal("the system gave no random bytes"))
}
