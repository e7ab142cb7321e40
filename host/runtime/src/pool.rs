//! The instance slots, and the warm instances that wait in them for another call.
//!
//! A call holds a slot from before it has an instance until after it has given that up. Idle
//! instances live in the slots that nobody holds, so they make way without anyone waiting.

use crate::fair::{FairSemaphore, Permit, Rules, Share};
use crate::module::ModuleKey;
use ahash::AHashMap;
use atoll_model::{Code, Error, Result, TenantId};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

const MAX_WAITING_PER_TENANT: usize = 4096;
const MAX_WAITING: usize = 65_536;

/// An instance that has been idle for this many trims is dropped.
const MAX_IDLE_TRIMS: u64 = 10;

pub(crate) struct Pool<I> {
    slots: Arc<FairSemaphore>,
    max_wait: Duration,
    idle: Mutex<Idle<I>>,
}

struct Idle<I> {
    /// Each module's instances with the trim at which they fell idle, oldest first.
    by_module: AHashMap<ModuleKey, VecDeque<(u64, I)>>,
    count: usize,
    trims: u64,
}

impl<I> Pool<I> {
    pub(crate) fn new(slots: usize, max_wait: Duration) -> Self {
        let slots = FairSemaphore::new(Rules {
            permits: slots,
            share: Share::HalfOfRest,
            max_waiting_per_tenant: MAX_WAITING_PER_TENANT,
            max_waiting: MAX_WAITING,
        });
        let idle = Idle { by_module: AHashMap::new(), count: 0, trims: 0 };
        Self { slots, max_wait, idle: Mutex::new(idle) }
    }

    pub(crate) async fn slot(&self, tenant: TenantId) -> Result<Permit> {
        let overloaded = || {
            let message = "this tenant's share of the node's guest instances is busy; \
                           retry, with fewer calls at once";
            Error::new(Code::Overloaded, message)
        };
        let mut slot = self.slots.request(tenant).ok_or_else(overloaded)?;
        if slot.is_queued() {
            let wait = Box::pin(tokio::time::timeout(self.max_wait, slot.granted()));
            wait.await.map_err(|_| overloaded())?;
        }
        Ok(slot)
    }

    /// The module's most recently used instance, whose memory is likeliest to be in cache.
    pub(crate) fn take(&self, _slot: &Permit, key: &ModuleKey) -> Option<I> {
        let mut idle = self.idle.lock();
        let (_, instance) = idle.by_module.get_mut(key)?.pop_back()?;
        idle.count -= 1;
        Some(instance)
    }

    /// Makes sure that no idle instance is in the way of a new one.
    pub(crate) fn vacate(&self, _slot: &Permit) {
        let mut idle = self.idle.lock();
        let evicted = if idle.count > self.slots.free() { idle.pop_oldest() } else { None };
        drop(idle);
        drop(evicted);
    }

    pub(crate) fn keep(&self, _slot: &Permit, key: ModuleKey, instance: I) {
        let idle = &mut *self.idle.lock();
        idle.by_module.entry(key).or_default().push_back((idle.trims, instance));
        idle.count += 1;
    }

    pub(crate) fn trim(&self) {
        let mut idle = self.idle.lock();
        idle.trims += 1;
        idle.by_module.retain(|_, instances| !instances.is_empty());
        let keys: Vec<_> = idle.by_module.keys().copied().collect();
        drop(idle);
        let pop_stale = |key| self.idle.lock().pop_stale(&key);
        for key in keys {
            // One at a time and outside the lock: the engine has one slot to spare for this.
            while let Some(instance) = pop_stale(key) {
                drop(instance);
            }
        }
    }
}

impl<I> Idle<I> {
    fn pop_oldest(&mut self) -> Option<I> {
        let occupied = self.by_module.values_mut().filter(|instances| !instances.is_empty());
        let (_, instance) = occupied.min_by_key(|instances| instances[0].0)?.pop_front()?;
        self.count -= 1;
        Some(instance)
    }

    fn pop_stale(&mut self, key: &ModuleKey) -> Option<I> {
        let instances = self.by_module.get_mut(key)?;
        let (_, instance) = instances.pop_front_if(|(at, _)| *at + MAX_IDLE_TRIMS < self.trims)?;
        self.count -= 1;
        Some(instance)
    }
}
