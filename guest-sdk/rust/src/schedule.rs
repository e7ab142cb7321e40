//! Calls that the host makes later, and who has asked for this one.

use crate::{Result, Tx};
use serde::Serialize;
use std::time::Duration;

/// Who has asked for the work that the guest is doing. In a job, whoever started it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Caller {
    /// `admin`, or the role of a tenant's token: `owner`, `write`, `read` or `call`.
    pub role: String,
    /// The id of a tenant's token, as `atoll token list` shows it.
    pub token: Option<String>,
    /// The id of the schedule, if this call is made for one. Role and token are then those of
    /// whoever enqueued it.
    pub schedule: Option<String>,
}

/// A call for the host to make later, as a transaction of its own that is applied once.
///
/// ```
/// use atoll_sdk::{Later, Result, Tx, testing::Space};
/// use std::time::Duration;
///
/// #[atoll_sdk::function]
/// fn expire(tx: &Tx, order: u64) -> Result<()> {
///     tx.set(&format!("order/{order}"), "expired")
/// }
///
/// # fn main() -> Result<()> {
/// let (space, hour) = (Space::new(), Duration::from_secs(3600));
/// space.run(|tx| Later::call("expire", &7)?.id("expire/7").after(hour).enqueue(tx))?;
/// space.advance(hour);
/// assert_eq!(space.run_due()?, 1);
/// assert_eq!(space.run(|tx| tx.get("order/7"))?.unwrap(), b"expired");
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use = "nothing is scheduled until `enqueue`"]
pub struct Later {
    pub(crate) id: Option<String>,
    pub(crate) module: Option<String>,
    pub(crate) function: String,
    pub(crate) argument: String,
    pub(crate) at_ms: Option<u64>,
    pub(crate) every_ms: Option<u64>,
    delay_ms: u64,
}

fn in_ms(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

impl Later {
    /// A call of one of this module's functions, which is due at once.
    pub fn call(function: &str, argument: &(impl Serialize + ?Sized)) -> Result<Self> {
        let json = serde_json::to_string(argument)?;
        crate::finite::check(argument, json.as_bytes())?;
        let (function, argument) = (function.into(), json);
        let (id, module, at_ms, every_ms) = Default::default();
        Ok(Self { id, module, function, argument, at_ms, every_ms, delay_ms: 0 })
    }

    /// Calls another module of the space.
    pub fn module(self, module: &str) -> Self {
        Self { module: Some(module.into()), ..self }
    }

    /// Gives it an id, by which it replaces any schedule that has the same.
    pub fn id(self, id: &str) -> Self {
        Self { id: Some(id.into()), ..self }
    }

    /// Makes it due this long after the transaction's time.
    pub fn after(self, delay: Duration) -> Self {
        Self { at_ms: None, delay_ms: in_ms(delay), ..self }
    }

    /// Makes it due at a time, in milliseconds since 1970.
    pub fn at_ms(self, at_ms: u64) -> Self {
        Self { at_ms: Some(at_ms), ..self }
    }

    /// Makes it due again this long after each time, until it is cancelled.
    pub fn every(self, period: Duration) -> Self {
        Self { every_ms: Some(in_ms(period)), ..self }
    }

    /// Schedules it, provided that the transaction commits, and gives its id.
    pub fn enqueue(self, tx: &Tx) -> Result<String> {
        let at_ms = self.at_ms.unwrap_or_else(|| tx.now_ms().saturating_add(self.delay_ms));
        tx.backend.enqueue(self, at_ms)
    }
}

impl Tx {
    /// Who has asked for this work.
    pub fn caller(&self) -> Caller {
        self.backend.caller()
    }

    /// Deletes a schedule, and says whether there was one. See [`Later`].
    pub fn cancel(&self, id: &str) -> Result<bool> {
        self.backend.cancel(id)
    }
}
