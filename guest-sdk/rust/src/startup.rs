//! Start-up hooks, which run before the host takes the snapshot that each attempt starts from.

use crate::{Level, Result};
use std::fmt;

/// What a [`macro@crate::startup`] hook is given. It has no access to objects.
pub struct Startup<'a> {
    pub(crate) log: &'a dyn Fn(Level, &str),
    pub(crate) now_ms: &'a dyn Fn() -> u64,
}

impl Startup<'_> {
    /// Writes a line to the log.
    pub fn log(&self, level: Level, message: impl fmt::Display) {
        (self.log)(level, &message.to_string());
    }

    /// The node's time, in milliseconds since 1970.
    pub fn now_ms(&self) -> u64 {
        (self.now_ms)()
    }
}

/// What the `startup` attribute registers.
pub struct Hook {
    /// The function's name, for messages.
    pub name: &'static str,
    /// Its file and line, by which hooks are ordered.
    pub place: (&'static str, u32),
    /// Its code.
    pub run: fn(&Startup) -> Result<()>,
}

inventory::collect!(Hook);

/// Runs the hooks up to the first that fails, and says why it did.
pub(crate) fn run(startup: &Startup) -> Result<(), String> {
    let mut hooks = Vec::from_iter(inventory::iter::<Hook>);
    hooks.sort_unstable_by_key(|hook| hook.place);
    hooks.into_iter().try_for_each(|Hook { name, run, .. }| {
        run(startup)
            .map_err(|error| format!("the start-up hook `{name}` failed: {}", error.message()))
    })
}
