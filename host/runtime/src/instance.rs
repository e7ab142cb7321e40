//! One sandbox: a wasmtime store with a guest in it.

use crate::bindings::handler::EntryPoint;
use crate::budget::{Budget, Claim};
use crate::guest::{self, Guest};
use crate::memory::{Allowance, MemoryLimit};
use crate::module::Program;
use crate::pristine::Snapshots;
use crate::scheduler::{Scheduler, SliceTimer};
use crate::state::State;
use crate::{fault, wasi};
use atoll_model::guest::{Origin, WorkerContext};
use atoll_model::{Limits, Objects, Payload, Result};
use std::pin::pin;
use std::sync::Arc;
use wasmtime::Store;

/// Room for the lists' own headers, so that the transaction, not the fuel, judges a close case.
const FUEL_SLACK_BYTES: usize = 64 << 10;

/// The outer error is the scheduler's, and the inner one the guest's.
type Outcome<V> = Result<wasmtime::Result<V>>;

/// What an instance is to run, and with what.
pub(crate) struct Invocation<'a, T: 'static> {
    pub program: &'a Program<T>,
    pub origin: Origin,
    pub argument: &'a Payload,
}

pub(crate) struct Instance<T: 'static> {
    /// There is none before the first call. It comes first, to be dropped before its store.
    guest: Option<Box<Guest>>,
    store: Store<State<T>>,
    timer: Arc<SliceTimer>,
    /// Whether its last attempt has been undone.
    is_pristine: bool,
}

impl<T: Objects + 'static> Instance<T> {
    /// Makes the store. No code of the guest runs until the first call.
    pub(crate) fn new(
        program: &Program<T>,
        scheduler: &Scheduler,
        limits: &Limits,
        memory: &Arc<Budget>,
        memory_limit: MemoryLimit,
    ) -> Self {
        let timer = scheduler.timer();
        let state = State {
            transaction: None,
            origin: None,
            is_called: false,
            has_drawn_random: false,
            has_lost_handles: false,
            wasi: None,
            worker: None,
            is_lost: false,
            panic: None,
            allowance: Allowance::new(memory_limit, Claim::new(memory.share(program.tenant.id))),
            timer: timer.clone(),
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
            let timer = timer.clone();
            move |_| Ok(timer.check())
        });
        if program.imports_wasi {
            store.call_hook_async(wasi::Hook);
        }
        Self { guest: None, store, timer, is_pristine: false }
    }

    /// Whether it is as it was after start-up, and worth keeping.
    pub(crate) fn is_reusable(&self) -> bool {
        self.is_pristine && !self.store.data().allowance.is_bloated()
    }

    /// Starts the guest, and gives what it offers, and whether it has drawn random numbers.
    pub(crate) async fn describe(
        mut self,
        program: &Program<T>,
        scheduler: &Scheduler,
        limits: &Limits,
    ) -> Result<(Vec<EntryPoint>, bool)> {
        self.store.set_epoch_deadline(1);
        let work = guest::describe(&mut self.store, program);
        let outcome = scheduler.run(&program.tenant, &self.timer, pin!(Some(work))).await;
        Ok((self.explain(outcome, limits)?, self.store.data().has_drawn_random))
    }

    /// Runs one attempt, after start-up if the instance is new. With `snapshots` it is then reset.
    /// However it ends, `transaction` is there again afterwards.
    pub(crate) async fn call(
        &mut self,
        Invocation { program, origin, argument }: Invocation<'_, T>,
        snapshots: Option<&Snapshots>,
        scheduler: &Scheduler,
        limits: &Limits,
        transaction: &mut Option<T>,
    ) -> Result<Payload> {
        let Self { guest, store, timer, is_pristine } = self;
        let is_first = !std::mem::take(is_pristine);
        store.set_epoch_deadline(1);
        let work = async {
            let function = origin.function.clone();
            store.data_mut().origin = Some(origin);
            let guest = match guest {
                Some(guest) => guest,
                None => {
                    let snapshots = snapshots.filter(|_| program.backoff.is_over());
                    guest.insert(Box::new(Box::pin(Guest::start(store, program, snapshots)).await?))
                }
            };
            let enter = |state: &mut State<T>| state.transaction = transaction.take();
            let reply = guest.run(store, &function, argument, limits, enter).await?;
            match guest.reset(store).await {
                Some(true) => *is_pristine = true,
                Some(false) if is_first => program.backoff.begin(),
                _ => {}
            }
            Ok(reply)
        };
        let outcome = scheduler.run(&program.tenant, timer, pin!(Some(work))).await;
        if let Some(lent) = self.store.data_mut().transaction.take() {
            *transaction = Some(lent);
        }
        self.explain(outcome, limits)?
    }

    /// Runs one worker of a job, for as long as it takes.
    pub(crate) async fn work(
        mut self,
        Invocation { program, origin, argument }: Invocation<'_, T>,
        scheduler: &Scheduler,
        limits: &Limits,
        worker: Box<dyn WorkerContext<T>>,
    ) -> Result<Payload> {
        let store = &mut self.store;
        store.set_epoch_deadline(1);
        let work = async {
            let job = origin.function.clone();
            store.data_mut().origin = Some(origin);
            let mut guest = Guest::start(store, program, None).await?;
            let enter = |state: &mut State<T>| state.worker = Some(worker);
            let reply = guest.run(store, &job, argument, limits, enter).await?;
            if reply.is_ok() {
                store.data_mut().finish_work().await?;
            }
            Ok(reply)
        };
        let outcome = scheduler.run_long(&program.tenant, &self.timer, work).await;
        self.store.data_mut().confirm_failure().await?;
        self.explain(Ok(outcome), limits)?
    }

    /// Ends a call, and says why if the guest was stopped.
    fn explain<V>(&mut self, outcome: Outcome<V>, limits: &Limits) -> Result<V> {
        let state = self.store.data_mut();
        let (panic, stderr) = (state.panic.take(), state.end_output());
        state.is_called = false;
        let refusal = state.allowance.refusal.take();
        outcome?
            .map_err(|error| refusal.unwrap_or_else(|| fault::stop(&error, panic, stderr, limits)))
    }

    #[cfg(test)]
    pub(crate) fn snapshot(&self) -> &crate::pristine::Snapshot {
        self.guest.as_ref().unwrap().snapshot()
    }
}
