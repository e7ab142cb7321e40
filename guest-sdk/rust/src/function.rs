//! The guest's functions, each of which registers itself when the instance starts.

use crate::{Error, Payload, Result, Tx};

/// What the `function` attribute registers.
pub struct Function {
    /// What callers call it.
    pub name: &'static str,
    /// Decodes the argument, runs the function and encodes its result.
    pub run: fn(&Tx, &mut Payload) -> Result<Payload>,
}

inventory::collect!(Function);

pub(crate) fn all() -> impl Iterator<Item = &'static Function> {
    inventory::iter::<Function>.into_iter()
}

pub(crate) fn call(tx: &Tx, name: &str, mut argument: Payload) -> Result<Payload> {
    let Some(function) = all().find(|function| function.name == name) else {
        let known = all().map(|function| function.name).collect::<Vec<_>>().join(", ");
        let message = format!("the module has no function {name:?}; it has {known}");
        return Err(Error::with_code("not_found", message));
    };
    (function.run)(tx, &mut argument)
}
