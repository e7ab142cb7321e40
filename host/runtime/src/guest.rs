//! A guest that has been instantiated in a store: its exports, and its snapshot.
//!
//! Start-up is instantiation and then one call of `describe`, in which SDKs run their hooks. If that
//! call draws random numbers, the snapshot is taken before it, and each attempt begins with it.

use crate::bindings::handler::{self, EntryPoint, Failure};
use crate::bindings::{Argument, from_tuples, number_of};
use crate::module::{Program, wrong_export};
use crate::pristine::{self, Shortcut, Snapshot, Snapshots};
use crate::state::State;
use crate::wasi::http;
use crate::{fault, rewrite};
use atoll_model::{Error, Limits, Objects, Payload, Result, web};
use std::pin::pin;
use wasmtime::Store;
use wasmtime::component::{Instance, TypedFunc};

type Call<'a> = TypedFunc<(&'a str, Argument<'a>), (Result<handler::Payload, Failure>,)>;
type Describe = TypedFunc<(), (Vec<EntryPoint>,)>;

/// The outer error has stopped the guest. With the inner one it has returned.
pub(crate) type Reply = wasmtime::Result<Result<Payload>>;

/// It must be dropped before its store.
pub(crate) struct Guest {
    exports: Exports,
    /// Whether `describe` is left to the attempt.
    starts_late: bool,
    snapshot: Option<Snapshot>,
    /// Whether the last attempt has restored the globals itself.
    took_shortcut: bool,
}

struct Exports {
    instance: Instance,
    handler: Option<(Describe, Call<'static>)>,
    http: Option<http::Handle>,
}

impl Exports {
    async fn instantiate<T: Objects + 'static>(
        store: &mut Store<State<T>>,
        program: &Program<T>,
    ) -> wasmtime::Result<Self> {
        let instance = program.linked.instantiate_async(&mut *store).await?;
        let http =
            program.http.as_ref().map(|it| http::handler(store, instance, it)).transpose()?;
        let handler = program.handler.as_ref().map(|handler| {
            let call = instance.get_typed_func(&mut *store, handler.call);
            let call = call.map_err(|error| wrong_export("call", &error))?;
            let describe = instance.get_typed_func(&mut *store, handler.describe);
            Ok::<_, Error>((describe.map_err(|error| wrong_export("describe", &error))?, call))
        });
        Ok(Self { instance, handler: handler.transpose()?, http })
    }

    async fn describe<T: Objects + 'static>(
        &self,
        store: &mut Store<State<T>>,
    ) -> wasmtime::Result<Vec<EntryPoint>> {
        let Some((describe, _)) = &self.handler else { return Ok(Vec::new()) };
        Ok(describe.call_async(store, ()).await?.0)
    }
}

/// Starts the guest, checks the types of its exports, and asks what it offers.
pub(crate) async fn describe<T: Objects + 'static>(
    store: &mut Store<State<T>>,
    program: &Program<T>,
) -> wasmtime::Result<Vec<EntryPoint>> {
    Exports::instantiate(store, program).await?.describe(store).await
}

impl Guest {
    /// With `snapshots`, it is to serve more than one attempt.
    pub(crate) async fn start<T: Objects + 'static>(
        store: &mut Store<State<T>>,
        program: &Program<T>,
        snapshots: Option<&Snapshots>,
    ) -> wasmtime::Result<Self> {
        let exports = Exports::instantiate(store, program).await?;
        let starts_late = program.start_draws_random;
        if !starts_late {
            exports.describe(store).await?;
        }
        let snapshot = match &program.accessors {
            Some(accessors) => accessors.save(store, exports.instance, snapshots).await?,
            None => None,
        };
        Ok(Self { exports, starts_late, snapshot, took_shortcut: false })
    }

    /// Runs a function, a job or the HTTP handler. `enter` gives the store what only they may use.
    pub(crate) async fn run<T: Objects + 'static>(
        &mut self,
        store: &mut Store<State<T>>,
        name: &str,
        argument: &Payload,
        limits: &Limits,
        enter: impl FnOnce(&mut State<T>),
    ) -> Reply {
        let Self { exports, starts_late, snapshot, took_shortcut } = self;
        let shortcut = snapshot.as_ref().filter(|_| name != web::FUNCTION);
        let shortcut = shortcut.and_then(|it| Some((it.call?, rewrite::shorten(name)?)));
        *took_shortcut = shortcut.is_some();
        let exports = &*exports;
        let attempt = pin!(async {
            if *starts_late {
                Box::pin(exports.describe(store)).await?;
            }
            store.data_mut().is_called = true;
            enter(store.data_mut());
            if name == web::FUNCTION {
                let handle = exports.http.expect("the module has been checked");
                return Box::pin(http::serve(store, handle, argument, limits)).await.map(Ok);
            }
            let reply = match shortcut {
                Some((call, name)) => {
                    let argument = (number_of(argument.format), &*argument.body);
                    from_tuples(
                        Shortcut::call_async(&call, &mut *store, (name, argument)).await?.0,
                    )?
                }
                None => {
                    let (_, call) = exports.handler.as_ref().expect("the module has been checked");
                    Box::pin(Call::call_async(call, &mut *store, (name, argument.into()))).await?.0
                }
            };
            Ok(reply.map_err(|failure| fault::refusal(&failure)).and_then(|it| bounded(it, limits)))
        });
        pristine::track(snapshot.as_mut(), attempt).await
    }

    /// Undoes the last attempt, and says whether that has worked. `None` if it has no snapshot.
    pub(crate) async fn reset<T: Send>(&mut self, store: &mut Store<State<T>>) -> Option<bool> {
        let snapshot = self.snapshot.as_mut()?;
        let is_worth_it = !store.data().allowance.is_bloated();
        Some(is_worth_it && snapshot.restore(store, self.took_shortcut).await)
    }

    #[cfg(test)]
    pub(crate) fn snapshot(&self) -> &Snapshot {
        self.snapshot.as_ref().unwrap()
    }
}

fn bounded(result: handler::Payload, limits: &Limits) -> Result<Payload> {
    if result.body.len() > limits.max_transaction {
        let what = format!("a result of {} bytes", result.body.len());
        return Err(Error::limit(what, "max_transaction", limits.max_transaction));
    }
    Ok(result.into())
}
