//! Calls that the host makes later: what is stored, and the shapes of their routes.

use crate::api::ErrorDetail;
use crate::{Error, Principal, Result, check_name};
use serde::{Deserialize, Serialize};

/// The longest id, in bytes.
pub const MAX_ID_BYTES: usize = 256;
/// The longest argument, in bytes.
pub const MAX_ARGUMENT_BYTES: usize = 64 << 10;
/// After a restart or a move, a call that is due may take this long to be found.
const MIN_EVERY_MS: u64 = 250;
/// The start of the year 10000.
const MAX_TIME_MS: u64 = 253_402_300_800_000;

/// A call that is to be made, or one that has failed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub module: String,
    pub function: String,
    /// JSON.
    pub argument: String,
    /// When it is next due, in milliseconds since 1970.
    pub at_ms: u64,
    pub every_ms: Option<u64>,
    /// Who enqueued it.
    pub principal: Principal,
    /// Why its last call failed.
    pub error: Option<Error>,
}

impl Plan {
    /// Refuses a plan that could never be carried out.
    pub fn check(&self) -> Result<()> {
        check_name("module", &self.module).and(check_name("function", &self.function))?;
        if self.argument.len() > MAX_ARGUMENT_BYTES {
            let what = format_args!("an argument of {} bytes", self.argument.len());
            return Err(Error::limit(what, "that of a scheduled call", MAX_ARGUMENT_BYTES));
        }
        if self.at_ms > MAX_TIME_MS {
            return Err(Error::invalid(format!(
                "{} is after the year 9999; give the time in milliseconds since 1970",
                self.at_ms
            )));
        }
        if let Some(every_ms) = self.every_ms.filter(|it| !(MIN_EVERY_MS..MAX_TIME_MS).contains(it))
        {
            return Err(Error::invalid(format!(
                "a call cannot repeat every {every_ms} ms; the least is {MIN_EVERY_MS}"
            )));
        }
        Ok(())
    }

    /// The first of its times that is after `now_ms`, if it repeats. Those between are skipped.
    pub fn next_ms(&self, now_ms: u64) -> Option<u64> {
        let every_ms = self.every_ms?;
        let periods = now_ms.saturating_sub(self.at_ms).checked_div(every_ms)? + 1;
        self.at_ms.checked_add(periods.checked_mul(every_ms)?).filter(|&it| it <= MAX_TIME_MS)
    }
}

/// Refuses what cannot name a schedule.
pub fn check_id(id: &str) -> Result<()> {
    if (1..=MAX_ID_BYTES).contains(&id.len()) && !id.contains(char::is_control) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "a schedule's id is 1 to {MAX_ID_BYTES} bytes of text, with no control characters"
    )))
}

/// The body of `POST S/schedules`. `A` is the argument's JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewSchedule<A> {
    pub id: Option<String>,
    pub module: String,
    pub function: String,
    pub args: Option<A>,
    pub at_ms: Option<u64>,
    pub delay_ms: Option<u64>,
    pub every_ms: Option<u64>,
}

/// Whether a schedule has a call to come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Waiting,
    Failed,
}

/// A schedule, as its routes show it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Schedule<A> {
    pub id: String,
    pub module: String,
    pub function: String,
    pub args: A,
    pub at_ms: u64,
    pub every_ms: Option<u64>,
    pub state: State,
    pub error: Option<ErrorDetail>,
}

/// The reply to `GET S/schedules`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Schedules<A> {
    pub schedules: Vec<Schedule<A>>,
    pub cursor: Option<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeating_call_keeps_its_phase_and_skips_what_it_missed() {
        let plan = |every_ms| Plan {
            module: "m".into(),
            function: "f".into(),
            argument: String::new(),
            at_ms: 1_000,
            every_ms,
            principal: Principal::default(),
            error: None,
        };
        let next = [1_000, 1_299, 1_300, 2_500].map(|now_ms| plan(Some(300)).next_ms(now_ms));
        assert_eq!(next, [1_300, 1_300, 1_600, 2_800].map(Some));
        for every_ms in [None, Some(0), Some(u64::MAX)] {
            assert_eq!(plan(every_ms).next_ms(2_000), None);
        }
    }
}
