//! What the host keeps for one instance, and what all imports do with it.

use crate::bindings::types;
use crate::fault::{MAX_LOG_LINE_BYTES, clip};
use crate::memory::Allowance;
use crate::sandbox::Sandbox;
use crate::scheduler::SliceTimer;
use crate::tenant::Tenant;
use atoll_model::guest::{Origin, WorkerContext};
use atoll_model::job::LogLevel;
use atoll_model::{Code, Error};
use std::sync::Arc;

pub(crate) struct State<T> {
    /// There is none during start-up.
    pub transaction: Option<T>,
    /// The call under way. Start-up logs in the name of the call that waits for it.
    pub origin: Option<Origin>,
    /// Whether start-up is over, and the guest may know of `origin`.
    pub is_called: bool,
    pub has_drawn_random: bool,
    /// Whether the host has closed handles that the guest still has.
    pub has_lost_handles: bool,
    /// Only a job's worker has one.
    pub worker: Option<Box<dyn WorkerContext<T>>>,
    /// Whether a worker's open transaction has to run again.
    pub is_lost: bool,
    pub panic: Option<String>,
    pub wasi: Option<Box<Sandbox>>,
    pub allowance: Allowance,
    pub timer: Arc<SliceTimer>,
    pub tenant: Arc<Tenant>,
    pub label: Arc<str>,
}

/// The outer error stops the guest. The inner one is the guest's to handle.
pub(crate) type Reply<V> = wasmtime::Result<Result<V, types::Error>>;

impl<T> State<T> {
    /// The transaction, unless the guest must first give way, or has none.
    pub(crate) fn transaction_now(&mut self) -> Option<&mut T> {
        self.transaction.as_mut().filter(|_| !self.timer.is_due())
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
        self.timer.yield_if_due().await;
        self.transaction.as_mut().ok_or_else(|| {
            let message = "the guest used objects outside a transaction; only a function may, \
                           or a job that has begun one, and no start-up code";
            Error::new(Code::GuestTrap, message).into()
        })
    }

    pub(crate) fn origin(&self) -> wasmtime::Result<&Origin> {
        let message = "the guest asked for its caller, or scheduled a call, before it was called";
        let origin = self.origin.as_ref().filter(|_| self.is_called);
        Ok(origin.ok_or_else(|| Error::new(Code::GuestTrap, message))?)
    }

    pub(crate) fn has_handles(&self) -> bool {
        self.has_lost_handles || self.wasi.as_ref().is_some_and(|wasi| !wasi.table.is_empty())
    }

    pub(crate) fn write_log(&mut self, level: LogLevel, text: &str) {
        let line = clip(text, MAX_LOG_LINE_BYTES);
        let Some(worker) = &mut self.worker else {
            return self.tenant.write_log(self.origin.as_ref(), &self.label, level, &line);
        };
        let (tenant, origin, label) =
            (self.tenant.clone(), self.origin.clone(), self.label.clone());
        let copy = line.to_string();
        worker.log(
            level,
            &line,
            Box::new(move || tenant.write_log(origin.as_ref(), &label, level, &copy)),
        );
    }

    /// A function's lost attempt is stopped. A worker keeps its memory, and so is told instead.
    pub(crate) fn reply<V>(&mut self, result: atoll_model::Result<V>) -> Reply<V> {
        match result {
            Err(error) if error.code == Code::Retry && self.worker.is_some() => {
                self.is_lost = true;
                Ok(Err(Error::new(Code::Retry, "the transaction is lost; run it again").into()))
            }
            Err(error) if error.ends_attempt() => Err(error.into()),
            result => Ok(result.map_err(Into::into)),
        }
    }
}
