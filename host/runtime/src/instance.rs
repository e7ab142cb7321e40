//! One sandbox: a wasmtime store with a guest in it.

use crate::Origin;
use crate::bindings::Argument;
use crate::bindings::handler::{self, EntryPoint, Failure};
use crate::budget::{Budget, Claim};
use crate::crew::Crew;
use crate::fault;
use crate::memory::Allowance;
use crate::module::{Program, wrong_export};
use crate::scheduler::{Alarm, Scheduler};
use crate::state::State;
use crate::wasi::{self, http};
use atoll_model::{Error, Limits, Objects, Payload, Result};
use std::sync::Arc;
use wasmtime::Store;
use wasmtime::component::TypedFunc;

/// Room for the lists' own headers, so that the transaction, not the fuel, judges a close case.
const FUEL_SLACK_BYTES: usize = 64 << 10;

type CallFunc<'a> = TypedFunc<(&'a str, Argument<'a>), (Result<handler::Payload, Failure>,)>;

/// The outer error is the scheduler's, and the inner one the guest's.
type Outcome<V> = Result<wasmtime::Result<V>>;

pub(crate) struct Instance<T: 'static> {
    store: Store<State<T>>,
    alarm: Arc<Alarm>,
    /// Set while the guest is instantiated and at rest: not before its first call, nor after one
    /// that was cut short.
    call: Option<CallFunc<'static>>,
}

impl<T: Objects + 'static> Instance<T> {
    /// Makes the store. No code of the guest runs until the first call.
    pub(crate) fn new(
        program: &Program<T>,
        scheduler: &Scheduler,
        limits: &Limits,
        memory: &Arc<Budget>,
        most_memory: (&'static str, usize),
    ) -> Self {
        let alarm = scheduler.alarm();
        let state = State {
            transaction: None,
            origin: None,
            wasi: None,
            crew: None,
            is_lost: false,
            panic: None,
            allowance: Allowance::new(most_memory, Claim::new(memory.clone(), program.tenant.id)),
            alarm: alarm.clone(),
            tenant: program.tenant.clone(),
            label: program.label.clone(),
        };
        let mut store = Store::new(program.linked.engine(), state);
        store.limiter(|state| &mut state.allowance);
        store.set_max_component_handles(crate::memory::MAX_LIVE_HANDLES);
        // The fuel counts every byte lifted in one crossing, however many lists alias it.
        store.set_hostcall_fuel(
            limits.max_transaction.saturating_add(limits.max_key + FUEL_SLACK_BYTES),
        );
        store.epoch_deadline_callback({
            let alarm = alarm.clone();
            move |_| Ok(alarm.check())
        });
        if program.imports_wasi {
            store.call_hook_async(wasi::Hook);
        }
        Self { store, alarm, call: None }
    }

    pub(crate) fn is_reusable(&self) -> bool {
        self.call.is_some() && !self.store.data().allowance.is_bloated()
    }

    /// Starts the guest, checks the types of its exports, and asks what it offers.
    pub(crate) async fn describe(
        mut self,
        program: &Program<T>,
        scheduler: &Scheduler,
        limits: &Limits,
    ) -> Result<Vec<EntryPoint>> {
        let store = &mut self.store;
        store.set_epoch_deadline(1);
        let work = async {
            let guest = program.linked.instantiate_async(&mut *store).await?;
            program.http.iter().try_for_each(|it| http::handler(store, guest, it).map(drop))?;
            let Some(handler) = &program.handler else { return Ok((Vec::new(),)) };
            call_of(store, guest, program)?;
            let describe = guest
                .get_typed_func::<(), (Vec<EntryPoint>,)>(&mut *store, &handler.describe)
                .map_err(|error| wrong_export("describe", &error))?;
            describe.call_async(store, ()).await
        };
        let outcome = scheduler.run(&program.tenant, &self.alarm, work).await;
        self.explain(outcome, limits).map(|(entries,)| entries)
    }

    /// Runs one attempt. However it ends, `transaction` is there again afterwards.
    pub(crate) async fn call(
        &mut self,
        program: &Program<T>,
        scheduler: &Scheduler,
        limits: &Limits,
        (origin, argument): (Origin, &Payload),
        transaction: &mut Option<T>,
    ) -> Result<Payload> {
        let Self { store, alarm, call: at_rest } = self;
        store.set_epoch_deadline(1);
        let work = async {
            let call = match at_rest.take() {
                Some(call) => call,
                None => Box::pin(instantiate(store, program)).await?,
            };
            let function = origin.function.clone();
            store.data_mut().origin = Some(origin);
            store.data_mut().transaction = transaction.take();
            let (reply,) = CallFunc::call_async(&call, store, (&function, argument.into())).await?;
            *at_rest = Some(call);
            wasmtime::Result::<_>::Ok(reply)
        };
        let outcome = scheduler.run(&program.tenant, alarm, work).await;
        self.give_back(transaction);
        self.conclude(outcome, limits)
    }

    /// As [`Self::call`], for an HTTP request.
    pub(crate) async fn serve(
        mut self,
        program: &Program<T>,
        scheduler: &Scheduler,
        limits: &Limits,
        (origin, request): (Origin, &Payload),
        transaction: &mut Option<T>,
    ) -> Result<Payload> {
        let store = &mut self.store;
        store.set_epoch_deadline(1);
        let work = async {
            let export = program.http.as_ref().expect("the module has been checked");
            let guest = program.linked.instantiate_async(&mut *store).await?;
            let handle = http::handler(store, guest, export)?;
            store.data_mut().origin = Some(origin);
            store.data_mut().transaction = transaction.take();
            http::serve(store, handle, request, limits).await
        };
        let outcome = scheduler.run(&program.tenant, &self.alarm, work).await;
        self.give_back(transaction);
        self.explain(outcome, limits)
    }

    fn give_back(&mut self, transaction: &mut Option<T>) {
        if let Some(lent) = self.store.data_mut().transaction.take() {
            *transaction = Some(lent);
        }
    }

    /// Runs one worker of a job, for as long as it takes.
    pub(crate) async fn work(
        mut self,
        program: &Program<T>,
        scheduler: &Scheduler,
        limits: &Limits,
        (origin, argument): (Origin, &Payload),
        crew: Box<dyn Crew<T>>,
    ) -> Result<Payload> {
        let store = &mut self.store;
        store.set_epoch_deadline(1);
        let work = async {
            let (call, job) = (instantiate(store, program).await?, origin.function.clone());
            store.data_mut().origin = Some(origin);
            store.data_mut().crew = Some(crew);
            let (reply,) =
                CallFunc::call_async(&call, &mut *store, (&job, argument.into())).await?;
            if reply.is_ok() {
                store.data_mut().clock_off().await?;
            }
            Ok(reply)
        };
        let outcome = scheduler.run_long(&program.tenant, &self.alarm, work).await;
        self.conclude(Ok(outcome), limits)
    }

    fn conclude(
        &mut self,
        outcome: Outcome<Result<handler::Payload, Failure>>,
        limits: &Limits,
    ) -> Result<Payload> {
        let result = self.explain(outcome, limits)?.map_err(|failure| fault::refusal(&failure))?;
        if result.body.len() > limits.max_transaction {
            let what = format!("a result of {} bytes", result.body.len());
            return Err(Error::limit(what, "max_transaction", limits.max_transaction));
        }
        Ok(result.into())
    }

    fn explain<V>(&mut self, outcome: Outcome<V>, limits: &Limits) -> Result<V> {
        let state = self.store.data_mut();
        let last_words = (state.panic.take(), state.end_output());
        outcome?.map_err(|error| fault::stop(&error, last_words, limits))
    }
}

async fn instantiate<T: Objects + 'static>(
    store: &mut Store<State<T>>,
    program: &Program<T>,
) -> wasmtime::Result<CallFunc<'static>> {
    let guest = program.linked.instantiate_async(&mut *store).await?;
    Ok(call_of(store, guest, program)?)
}

fn call_of<T>(
    store: &mut Store<State<T>>,
    guest: wasmtime::component::Instance,
    program: &Program<T>,
) -> Result<CallFunc<'static>> {
    let handler = program.handler.as_ref().expect("only a handler has functions and jobs");
    guest.get_typed_func(store, handler.call).map_err(|error| wrong_export("call", &error))
}
