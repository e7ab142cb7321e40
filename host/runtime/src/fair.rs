//! A semaphore that serves tenants in round robin, and each tenant's requests in order.

use ahash::AHashMap;
use atoll_model::TenantId;
use parking_lot::Mutex;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use tokio::sync::oneshot;

/// How much of a [`FairSemaphore`] one tenant may hold.
#[derive(Clone, Copy)]
pub(crate) enum Share {
    /// Everything. Fit for permits that come back soon.
    All,
    /// Half of what the others leave, so that a newcomer need not wait.
    HalfOfRest,
}

/// The bounds of a [`FairSemaphore`].
pub(crate) struct Rules {
    pub permits: usize,
    pub share: Share,
    pub max_waiting_per_tenant: usize,
    pub max_waiting: usize,
}

pub(crate) struct FairSemaphore {
    rules: Rules,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    held: usize,
    waiting: usize,
    next_ticket: u64,
    /// The tenants that hold or await a permit.
    accounts: AHashMap<TenantId, Account>,
    /// The tenants that await one, next first.
    rotation: VecDeque<TenantId>,
}

#[derive(Default)]
struct Account {
    held: usize,
    queue: BTreeMap<u64, oneshot::Sender<()>>,
}

/// A permit, or a place in the queue for one. Dropping it gives up whichever it is by then.
pub(crate) struct Permit {
    semaphore: Arc<FairSemaphore>,
    tenant: TenantId,
    queued: Option<(u64, oneshot::Receiver<()>)>,
}

impl FairSemaphore {
    pub(crate) fn new(rules: Rules) -> Arc<Self> {
        Arc::new(Self { rules, state: Mutex::default() })
    }

    /// Takes a permit or joins the queue. Gives `None` if the queue is full.
    pub(crate) fn request(self: &Arc<Self>, tenant: TenantId) -> Option<Permit> {
        let state = &mut *self.state.lock();
        let account = state.accounts.entry(tenant).or_default();
        // Nobody who could be served is ever left waiting, so this overtakes no one.
        let queued = if self.rules.allow(state.held, account.held) {
            account.held += 1;
            state.held += 1;
            None
        } else if account.queue.len() < self.rules.max_waiting_per_tenant
            && state.waiting < self.rules.max_waiting
        {
            if account.queue.is_empty() {
                state.rotation.push_back(tenant);
            }
            let (sender, receiver) = oneshot::channel();
            state.next_ticket += 1;
            state.waiting += 1;
            account.queue.insert(state.next_ticket, sender);
            Some((state.next_ticket, receiver))
        } else {
            if account.is_empty() {
                state.accounts.remove(&tenant);
            }
            return None;
        };
        Some(Permit { semaphore: self.clone(), tenant, queued })
    }

    /// The permits that nobody holds.
    pub(crate) fn free(&self) -> usize {
        self.rules.permits - self.state.lock().held
    }
}

impl Rules {
    fn allow(&self, held_by_all: usize, held_by_tenant: usize) -> bool {
        let free = self.permits.checked_sub(held_by_all).expect("no permit is held twice");
        match self.share {
            Share::All => free > 0,
            Share::HalfOfRest => free > held_by_tenant,
        }
    }
}

impl Account {
    fn is_empty(&self) -> bool {
        self.held == 0 && self.queue.is_empty()
    }
}

impl State {
    fn serve(&mut self, rules: &Rules) {
        while self.held < rules.permits
            && let Some(place) =
                self.rotation.iter().position(|id| rules.allow(self.held, self.accounts[id].held))
        {
            let tenant = self.rotation.remove(place).expect("the place was just found");
            let account = self.accounts.get_mut(&tenant).expect("a waiter has an account");
            let (_, sender) = account.queue.pop_first().expect("a tenant in rotation waits");
            account.held += 1;
            self.held += 1;
            self.waiting -= 1;
            if !account.queue.is_empty() {
                self.rotation.push_back(tenant);
            }
            sender.send(()).expect("a waiter leaves the queue before its receiver is dropped");
        }
    }
}

impl Permit {
    pub(crate) fn is_queued(&self) -> bool {
        self.queued.is_some()
    }

    /// Waits until the permit is held.
    pub(crate) async fn granted(&mut self) {
        if let Some((_, receiver)) = &mut self.queued {
            receiver.await.expect("a sender is dropped unused only by its own waiter");
            self.queued = None;
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let state = &mut *self.semaphore.state.lock();
        let account = state.accounts.get_mut(&self.tenant).expect("a permit has an account");
        if self.queued.as_ref().is_some_and(|(ticket, _)| account.queue.remove(ticket).is_some()) {
            state.waiting -= 1;
            if account.queue.is_empty() {
                state.rotation.retain(|tenant| *tenant != self.tenant);
            }
        } else {
            account.held -= 1;
            state.held -= 1;
        }
        if account.is_empty() {
            state.accounts.remove(&self.tenant);
        }
        state.serve(&self.semaphore.rules);
    }
}
