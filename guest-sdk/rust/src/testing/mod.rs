//! A space in memory, so that plain `cargo test` tests a guest with no server.
//!
//! It keeps the host's rules for objects and its default limits on keys and writes. Its transactions
//! run one at a time, and it has no limit on time or memory.
//!
//! Start-up hooks run once in a test's process. Unlike the host, it cannot reset statics, so what a
//! function puts in one is still there in the next call.

mod attempt;
mod locks;
mod objects;
mod workers;

use crate::export::{self, Run};
use crate::{Caller, Error, Format, Level, Payload, Result, Startup, Tx, bail, startup};
use attempt::Attempt;
use objects::{Planned, Shared};
use std::any::Any;
use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;
use std::time::Duration;

pub use serde_json::{Value, json};
pub use workers::Workers;

/// An empty space whose clock moves only when told to.
///
/// ```
/// use std::time::Duration;
///
/// let space = atoll_sdk::testing::Space::new();
/// space.run(|tx| tx.set_with_ttl("session", "ada", Duration::from_secs(60)))?;
/// space.advance(Duration::from_secs(60));
/// assert_eq!(space.run(|tx| tx.get("session"))?, None);
/// # atoll_sdk::Result::<()>::Ok(())
/// ```
pub struct Space(Shared);

type Logs = Vec<(Level, String)>;

/// What the start-up hooks logged, and how they ended.
static STARTED: LazyLock<(Logs, Result<()>)> = LazyLock::new(|| {
    let logs = RefCell::new(Vec::new());
    let log = |level, message: &str| logs.borrow_mut().push((level, message.to_owned()));
    let context = Startup { log: &log, now_ms: &|| Shared::default().lock().now_ms };
    let start =
        || startup::run(&context).map_err(|message| Error::with_code("guest_trap", message));
    let outcome = catch_unwind(AssertUnwindSafe(start)).unwrap_or_else(trapped);
    (logs.into_inner(), outcome)
});

impl Default for Space {
    fn default() -> Self {
        Self::new()
    }
}

impl Space {
    /// A space with no objects, at the start of 2030. Its log starts with the lines of the start-up
    /// hooks. If one of those has failed, so does all that is run in it.
    pub fn new() -> Self {
        let shared = Shared::default();
        shared.lock().logs.clone_from(&STARTED.0);
        Self(shared)
    }

    /// Runs `work` as one transaction. An error rolls it back. So does a panic, which comes back
    /// as an error with the code `guest_trap`.
    pub fn run<R>(&self, work: impl FnOnce(&Tx) -> Result<R>) -> Result<R> {
        STARTED.1.clone()?;
        self.0.lock().begin();
        let tx = Tx::new(Attempt(self.0.clone()));
        let result = catch_unwind(AssertUnwindSafe(|| work(&tx))).unwrap_or_else(trapped);
        self.0.lock().end(result)
    }

    /// Calls one of this crate's functions by name, with JSON in and out.
    pub fn call(&self, function: &str, argument: Value) -> Result<Value> {
        let argument = Payload { format: Format::Json, body: serde_json::to_vec(&argument)? };
        let result = self.call_raw(function, argument)?;
        match result.format {
            Format::Text => Ok(String::from_utf8(result.body)?.into()),
            _ => Ok(serde_json::from_slice(&result.body)?),
        }
    }

    /// Calls a function with the body and label that a request would have.
    pub fn call_raw(&self, function: &str, mut argument: Payload) -> Result<Payload> {
        let Run::Function(function) = export::find(function)? else {
            bail!(code = "invalid", "{function:?} is a job, not a function");
        };
        self.run(|tx| function(tx, &mut argument))
    }

    /// Runs one of this crate's jobs by name, with JSON in and out.
    pub fn run_job(&self, job: &str, workers: Workers, argument: Value) -> Result<Value> {
        STARTED.1.clone()?;
        let Run::Job(work) = export::find(job)? else {
            bail!(code = "invalid", "{job:?} is a function, not a job");
        };
        let argument = Payload { format: Format::Json, body: serde_json::to_vec(&argument)? };
        let result = workers.run(&self.0, |job| work(job, &mut argument.clone()))?;
        Ok(serde_json::from_slice(&result.body)?)
    }

    /// Makes each scheduled call that is due, the earliest first, and says how many it made. It
    /// stops at one that fails. Calls of other modules stay where they are.
    pub fn run_due(&self) -> Result<usize> {
        let mut count = 0;
        while let Some(Planned { later, caller, .. }) = self.take_due() {
            let argument = Payload { format: Format::Json, body: later.argument.into() };
            let caller = std::mem::replace(&mut self.0.lock().caller, caller);
            let result = self.call_raw(&later.function, argument);
            self.set_caller(caller);
            count = result.map(|_| count + 1)?;
        }
        Ok(count)
    }

    fn take_due(&self) -> Option<Planned> {
        let objects = &mut *self.0.lock();
        let own = objects.schedules.iter().filter(|(_, it)| it.later.module.is_none());
        let earliest = own.min_by_key(|(_, it)| it.at_ms);
        let id = earliest.filter(|(_, it)| it.at_ms <= objects.now_ms)?.0.clone();
        let due = objects.schedules.remove(&id)?;
        if let Some(every_ms) = due.later.every_ms {
            let at_ms = objects.now_ms + every_ms - (objects.now_ms - due.at_ms) % every_ms;
            objects.schedules.insert(id, Planned { at_ms, ..due.clone() });
        }
        Some(due)
    }

    /// Sets who makes the calls from now on. At first it is the admin.
    pub fn set_caller(&self, caller: Caller) {
        self.0.lock().caller = caller;
    }

    /// Sets the clock, in milliseconds since 1970.
    pub fn set_now_ms(&self, now_ms: u64) {
        self.0.lock().now_ms = now_ms;
    }

    /// Moves the clock on.
    pub fn advance(&self, time: Duration) {
        self.0.lock().now_ms += time.as_millis() as u64;
    }

    /// Every line logged so far, those of failed transactions too.
    pub fn logs(&self) -> Vec<(Level, String)> {
        self.0.lock().logs.clone()
    }
}

fn trapped<R>(panic: Box<dyn Any + Send>) -> Result<R> {
    let formatted = panic.downcast_ref::<String>().map(String::as_str);
    let message = formatted.or(panic.downcast_ref().copied()).unwrap_or("no message");
    Err(Error::with_code("guest_trap", format!("the guest panicked: {message}")))
}
