//! A space in memory, so that plain `cargo test` tests a guest with no server.
//!
//! It keeps the host's rules for objects and its default limits on keys and writes. It has no
//! conflicts, and no limit on time or memory.

mod attempt;
mod objects;

use crate::{Error, Format, Level, Payload, Result, Tx, function};
use attempt::Attempt;
use objects::Objects;
use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::Duration;

pub use serde_json::{Value, json};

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
#[derive(Default)]
pub struct Space(Rc<RefCell<Objects>>);

impl Space {
    /// A space with no objects, at the start of 2030.
    pub fn new() -> Self {
        Self::default()
    }

    /// Runs `work` as one transaction. An error rolls it back. So does a panic, which comes back
    /// as an error with the code `guest_trap`.
    pub fn run<R>(&self, work: impl FnOnce(&Tx) -> Result<R>) -> Result<R> {
        self.0.borrow_mut().begin();
        let tx = Tx::new(Attempt(self.0.clone()));
        let result = catch_unwind(AssertUnwindSafe(|| work(&tx))).unwrap_or_else(|panic| {
            let formatted = panic.downcast_ref::<String>().map(String::as_str);
            let message = formatted.or(panic.downcast_ref().copied()).unwrap_or("no message");
            Err(Error::with_code("guest_trap", format!("the guest panicked: {message}")))
        });
        self.0.borrow_mut().end(result)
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
    pub fn call_raw(&self, function: &str, argument: Payload) -> Result<Payload> {
        self.run(|tx| function::call(tx, function, argument))
    }

    /// Sets the clock, in milliseconds since 1970.
    pub fn set_now_ms(&self, now_ms: u64) {
        self.0.borrow_mut().now_ms = now_ms;
    }

    /// Moves the clock on.
    pub fn advance(&self, time: Duration) {
        self.0.borrow_mut().now_ms += time.as_millis() as u64;
    }

    /// Every line logged so far, those of failed transactions too.
    pub fn logs(&self) -> Vec<(Level, String)> {
        self.0.borrow().logs.clone()
    }
}
