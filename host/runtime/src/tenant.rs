//! What all of one tenant's modules share, so that more spaces buy no more of the node.

use ahash::AHashMap;
use atoll_model::TenantId;
use parking_lot::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

const MAX_LOG_LINES_PER_SECOND: u32 = 100;

pub(crate) struct Tenant {
    pub id: TenantId,
    /// The calls under way that have used up their grace.
    pub long_calls: AtomicUsize,
    log: Mutex<LogWindow>,
}

struct LogWindow {
    opened: Instant,
    written: u32,
    dropped: u64,
}

impl Tenant {
    /// If a line may be logged now, says how many were dropped since the last one.
    pub(crate) fn admit_log_line(&self) -> Option<u64> {
        let mut window = self.log.lock();
        if window.opened.elapsed() >= Duration::from_secs(1) {
            window.opened = Instant::now();
            window.written = 0;
        }
        if window.written == MAX_LOG_LINES_PER_SECOND {
            window.dropped += 1;
            return None;
        }
        window.written += 1;
        Some(std::mem::take(&mut window.dropped))
    }
}

/// The tenants that have a module loaded.
#[derive(Default)]
pub(crate) struct Tenants(Mutex<AHashMap<TenantId, Weak<Tenant>>>);

impl Tenants {
    pub(crate) fn get(&self, id: TenantId) -> Arc<Tenant> {
        let mut tenants = self.0.lock();
        tenants.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let log = Mutex::new(LogWindow { opened: Instant::now(), written: 0, dropped: 0 });
            let tenant = Arc::new(Tenant { id, long_calls: AtomicUsize::new(0), log });
            tenants.insert(id, Arc::downgrade(&tenant));
            tenant
        })
    }

    pub(crate) fn trim(&self) {
        self.0.lock().retain(|_, tenant| tenant.strong_count() > 0);
    }
}
