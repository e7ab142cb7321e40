//! The host's side of the interfaces that a guest imports.
//!
//! The transaction checks each request against the limits. Before that, wasmtime's hostcall fuel
//! has bounded what was copied out of the guest (see `instance`). Each import first yields if its
//! time slice is over, so that no run of them holds a thread.

use crate::bindings::host::{self, Level};
use crate::bindings::objects::{self, KeyRange, Metadata, Page, ScanOptions};
use crate::bindings::types::{self, Name};
use crate::bindings::{identity, jobs, locks, schedule, text};
use crate::fault::{MAX_MESSAGE_BYTES, clip};
use crate::sandbox::MAX_RANDOM_BYTES;
use crate::state::{Reply, State};
use atoll_model::job::LogLevel;
use atoll_model::{Code, Error, Objects, decode_text};
use ring::rand::{SecureRandom, SystemRandom};
use wasmtime::component::{HasSelf, Linker};

/// Defines the imports of `wit/`.
pub(crate) fn link<T: Objects + 'static>(linker: &mut Linker<State<T>>) -> wasmtime::Result<()> {
    objects::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    host::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    identity::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    schedule::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    jobs::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    locks::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    text::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    types::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    crate::packed::link(linker)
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

    async fn update(&mut self, name: Name, value: Vec<u8>) -> Reply<()> {
        let result = self.transaction().await?.update(name.borrowed(), value).await;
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
        self.timer.yield_if_due().await;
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
        self.timer.yield_if_due().await;
        Ok(self.transaction.as_ref().map_or_else(&*self.tenant.wall_clock, T::now_ms))
    }

    async fn random(&mut self, length: u32) -> wasmtime::Result<Vec<u8>> {
        self.timer.yield_if_due().await;
        if length > MAX_RANDOM_BYTES {
            let message = format!(
                "the guest asked for {length} random bytes; ask for at most {MAX_RANDOM_BYTES} at once"
            );
            return Err(Error::new(Code::LimitExceeded, message).into());
        }
        self.has_drawn_random = true;
        Ok(random(length)?)
    }

    async fn panicking(&mut self, message: String) -> wasmtime::Result<()> {
        self.timer.yield_if_due().await;
        self.panic = Some(clip(&message, MAX_MESSAGE_BYTES).into_owned());
        Ok(())
    }
}

impl<T: Send> text::Host for State<T> {
    async fn decode(&mut self, bytes: Vec<u8>) -> wasmtime::Result<Result<String, String>> {
        self.timer.yield_if_due().await;
        let decoded = decode_text(&bytes).map(String::from);
        self.allowance.cover(decoded.as_ref().map_or(0, String::len))?;
        Ok(decoded)
    }
}

pub(crate) fn random(length: u32) -> atoll_model::Result<Vec<u8>> {
    let mut bytes = vec![0; length as usize];
    let filled = SystemRandom::new().fill(&mut bytes);
    filled.map(|()| bytes).map_err(|_| Error::internal("the system gave no random bytes"))
}
