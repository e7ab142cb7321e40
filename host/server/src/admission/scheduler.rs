//! Shares the door's threads between tenants, and refuses work that has waited too long.
//!
//! Tokio runs tasks in the order in which they woke, so a tenant with a thousand requests would put
//! all of them before another's one. Here time goes in rounds, each one pass over what is ready,
//! with a look at the sockets. A tenant has an allowance for each round, and its requests run only
//! while some of that is left. So a round is short however much is asked, and a quiet tenant waits
//! for one round at each step. A round ends when nothing else is ready, so no thread is left idle.

use ahash::AHashMap;
use atoll_model::{Code, Error, Result, TenantId};
use atoll_runtime::take_turn_awaited;
use atoll_txn::step_aside;
use parking_lot::Mutex;
use std::cell::Cell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::{Notify, oneshot};
use tokio::task::yield_now;

/// A tenant's allowance on each core while others are active.
const SHARED: Duration = Duration::from_micros(300);
/// While none is, rounds are longer, so that more commits share a write.
const ALONE: Duration = Duration::from_millis(4);
const ALONE_AFTER: Duration = Duration::from_secs(1);
/// About what the kernel and the protocol take for each step, which is not measured.
const OVERHEAD: Duration = Duration::from_micros(5);
/// The most that a tenant makes up for later. A step may seem long for a thread that was preempted.
const MAX_DEBT: Duration = Duration::from_millis(20);

thread_local! {
    /// When the step that this thread is taking should end.
    static STEP_END: Cell<Option<Instant>> = const { Cell::new(None) };
}

pub struct FairScheduler {
    cores: u32,
    queue_time: Duration,
    state: Mutex<State>,
    round_wanted: Notify,
}

struct State {
    accounts: AHashMap<TenantId, Account>,
    /// The latest tenant to run, and when another last did.
    latest: (TenantId, Instant),
    allowance: Duration,
}

/// Its queues are bounded by the requests that the doors admit.
#[derive(Default)]
struct Account {
    spent: Duration,
    /// Work that has begun goes before work that has not.
    begun: VecDeque<oneshot::Sender<()>>,
    new: VecDeque<oneshot::Sender<()>>,
}

impl Account {
    fn has_waiters(&self) -> bool {
        !self.begun.is_empty() || !self.new.is_empty()
    }

    /// Wakes one that waits, which wakes the next when it has taken its step.
    fn wake_next(&mut self) {
        let mut waiters =
            std::iter::from_fn(|| self.begun.pop_front().or_else(|| self.new.pop_front()));
        waiters.any(|waiter| waiter.send(()).is_ok());
    }
}

impl FairScheduler {
    pub fn start(cores: usize, queue_time: Duration) -> Arc<Self> {
        let latest = (TenantId::default(), Instant::now());
        let state = Mutex::new(State { accounts: AHashMap::new(), latest, allowance: ALONE });
        let round_wanted = Notify::new();
        let rota = Arc::new(Self { cores: cores as u32, queue_time, state, round_wanted });
        tokio::spawn(rota.clone().turn());
        rota
    }

    /// Drives `work` in a tenant's turns, or refuses it if the first is too long in coming.
    pub async fn admit<F: Future>(&self, tenant: TenantId, work: Pin<&mut F>) -> Result<F::Output> {
        if let Some(turn) = self.join(tenant, false) {
            let start = Instant::now();
            _ = turn.await;
            if start.elapsed() > self.queue_time {
                self.charge(tenant, 2 * OVERHEAD, Instant::now());
                let message = format!(
                    "the node has more of this tenant's requests than it can serve, and \
                     queue_time is {:?}; nothing was done, so try again",
                    self.queue_time
                );
                return Err(Error::new(Code::Overloaded, message));
            }
        }
        Ok(self.drive(tenant, work, None).await)
    }

    /// As [`Self::admit`], for work that waits as long as it must.
    pub async fn run<F: Future>(&self, tenant: TenantId, work: Pin<&mut F>) -> F::Output {
        self.drive(tenant, work, self.join(tenant, false)).await
    }

    fn drive<F: Future>(
        &self,
        tenant: TenantId,
        mut work: Pin<&mut F>,
        mut turn: Option<oneshot::Receiver<()>>,
    ) -> impl Future<Output = F::Output> {
        // The slices of a long call are shared out by the runtime, and neither wait nor count here.
        let (mut has_asked, mut is_long) = (true, false);
        poll_fn(move |context| {
            if !std::mem::replace(&mut has_asked, true) {
                turn = if is_long { None } else { self.join(tenant, true) };
            }
            if let Some(turn) = &mut turn {
                _ = std::task::ready!(Pin::new(turn).poll(context));
            }
            let start = Instant::now();
            STEP_END.set(Some(start + SHARED));
            take_turn_awaited();
            let poll = work.as_mut().poll(context);
            STEP_END.set(None);
            let end = Instant::now();
            self.charge(tenant, if is_long { Duration::ZERO } else { end - start + OVERHEAD }, end);
            (has_asked, is_long) = (false, take_turn_awaited());
            poll
        })
    }

    /// A place in the tenant's queue, unless it may run now.
    fn join(&self, tenant: TenantId, has_begun: bool) -> Option<oneshot::Receiver<()>> {
        let state = &mut *self.state.lock();
        let account = state.accounts.get_mut(&tenant)?;
        if account.spent < state.allowance * self.cores && (has_begun || !account.has_waiters()) {
            return None;
        }
        if !account.has_waiters() {
            self.round_wanted.notify_one();
        }
        let (waiter, turn) = oneshot::channel();
        if has_begun { &mut account.begun } else { &mut account.new }.push_back(waiter);
        Some(turn)
    }

    fn charge(&self, tenant: TenantId, time: Duration, now: Instant) {
        let state = &mut *self.state.lock();
        if state.latest.0 != tenant {
            (state.latest, state.allowance) = ((tenant, now), SHARED);
        }
        let account = state.accounts.entry(tenant).or_default();
        account.spent += time;
        if account.spent < state.allowance * self.cores {
            account.wake_next();
        }
    }

    /// Starts one round after the other, for as long as anything waits.
    async fn turn(self: Arc<Self>) {
        loop {
            self.round_wanted.notified().await;
            let mut is_wanted = true;
            while is_wanted {
                yield_now().await;
                is_wanted = self.start_round();
                // The kernel may leave the log's thread waiting for the core until its next tick.
                if self.cores == 1 && self.state.lock().allowance == SHARED {
                    std::thread::yield_now();
                }
            }
        }
    }

    fn start_round(&self) -> bool {
        let state = &mut *self.state.lock();
        state.allowance = if state.latest.1.elapsed() > ALONE_AFTER { ALONE } else { SHARED };
        let (allowance, mut is_wanted) = (state.allowance * self.cores, false);
        state.accounts.retain(|_, account| {
            account.spent = account.spent.saturating_sub(allowance).min(MAX_DEBT);
            if account.spent < allowance {
                (0..self.cores).for_each(|_| account.wake_next());
            }
            is_wanted |= account.has_waiters();
            account.has_waiters() || !account.spent.is_zero()
        });
        is_wanted
    }
}

/// Ends the step that the rota is driving, if that has gone on for long.
pub async fn give_way() {
    if STEP_END.get().is_some_and(|end| Instant::now() > end) {
        step_aside().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::pin::pin;

    /// Submits a step that uses up an allowance for each tenant in turn. Gives the order in which
    /// they ran, and how many were refused.
    async fn run_all(tenants: &[u64], queue_time: Duration) -> (Vec<u64>, usize) {
        let (rota, order) = (FairScheduler::start(1, queue_time), Arc::new(Mutex::new(Vec::new())));
        let submit = |&tenant: &u64| {
            let (rota, order) = (rota.clone(), order.clone());
            let step = async move {
                std::thread::sleep(ALONE);
                order.lock().push(tenant);
            };
            tokio::spawn(async move { rota.admit(TenantId(tenant), pin!(step)).await })
        };
        let results = futures_util::future::join_all(tenants.iter().map(submit)).await;
        let refused = results.iter().filter(|result| matches!(result, Ok(Err(_)))).count();
        (order.lock().clone(), refused)
    }

    #[tokio::test]
    async fn a_request_behind_a_flood_waits_for_one_step_of_it() {
        let (order, refused) = run_all(&[[1; 20].as_slice(), &[2]].concat(), Duration::MAX).await;
        assert_eq!((&order[..3], order.len(), refused), (&[1, 2, 1][..], 21, 0));
    }

    #[tokio::test]
    async fn what_waits_past_queue_time_is_refused_and_never_runs() {
        let (order, refused) = run_all(&[1, 1, 1, 2], Duration::ZERO).await;
        assert_eq!((order, refused), (vec![1, 2], 2));
    }
}
