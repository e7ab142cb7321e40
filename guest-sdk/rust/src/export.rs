//! The guest's functions and jobs, each of which registers itself when the instance starts.

use crate::{Error, Job, Payload, Result, Tx};

/// What the `function` and `job` attributes register.
pub struct Export {
    /// What callers call it.
    pub name: &'static str,
    /// Its code.
    pub run: Run,
}

/// Decodes the argument, runs the export and encodes its result.
#[derive(Clone, Copy)]
pub enum Run {
    /// As one transaction.
    Function(fn(&Tx, &mut Payload) -> Result<Payload>),
    /// As one worker.
    Job(fn(&Job, &mut Payload) -> Result<Payload>),
}

inventory::collect!(Export);

pub(crate) fn all() -> impl Iterator<Item = &'static Export> {
    inventory::iter::<Export>.into_iter()
}

pub(crate) fn find(name: &str) -> Result<Run> {
    all().find(|export| export.name == name).map(|export| export.run).ok_or_else(|| {
        let known = all().map(|export| export.name).collect::<Vec<_>>().join(", ");
        let message = format!("the module has no function {name:?}; it has {known}");
        Error::with_code("not_found", message)
    })
}
