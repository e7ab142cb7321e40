//! What all of one tenant's modules share, so that more spaces buy no more of the node.

use crate::{LogSink, WallClock};
use atoll_model::TenantId;
use atoll_model::guest::Origin;
use atoll_model::job::LogLevel;
use dashmap::DashMap;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

const MAX_LOG_LINES_PER_SECOND: u32 = 100;

pub(crate) struct Tenant {
    pub id: TenantId,
    /// The calls under way that have used up their grace.
    pub long_calls: AtomicUsize,
    cpu_ns: AtomicU64,
    paused_until: Mutex<Option<Instant>>,
    log: Mutex<LogWindow>,
    log_sink: LogSink,
    pub wall_clock: WallClock,
}

struct LogWindow {
    opened: Instant,
    written: u32,
    dropped: u64,
}

impl Tenant {
    pub(crate) fn charge(&self, time: Duration) {
        self.cpu_ns.fetch_add(time.as_nanos() as u64, Relaxed);
    }

    pub(crate) fn pause_until(&self, until: Instant) {
        *self.paused_until.lock() = Some(until);
    }

    /// When its workers may go on, if they may not now.
    pub(crate) fn paused_until(&self) -> Option<Instant> {
        let mut until = self.paused_until.lock();
        until.take_if(|until| *until <= Instant::now());
        *until
    }

    /// Writes a guest's line to its space's log, and to the node's.
    pub(crate) fn write_log(
        &self,
        origin: Option<&Origin>,
        space: &str,
        level: LogLevel,
        line: &str,
    ) {
        if let Some(origin) = origin {
            (self.log_sink)(origin, level, line);
        }
        let Some(dropped) = self.admit_log_line() else { return };
        if dropped > 0 {
            tracing::warn!(target: "guest", space, "the tenant logs too fast: {dropped} lines dropped");
        }
        // `Debug` escapes the text, so that it can neither forge a line nor drive a terminal.
        match level {
            LogLevel::Debug => tracing::debug!(target: "guest", space, "{line:?}"),
            LogLevel::Info => tracing::info!(target: "guest", space, "{line:?}"),
            LogLevel::Warn => tracing::warn!(target: "guest", space, "{line:?}"),
            LogLevel::Error => tracing::error!(target: "guest", space, "{line:?}"),
        }
    }

    /// If a line may be logged now, says how many were dropped since the last one.
    fn admit_log_line(&self) -> Option<u64> {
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

/// The tenants that have a module loaded, or are paused.
pub(crate) struct Tenants {
    by_id: DashMap<TenantId, Arc<Tenant>>,
    log_sink: LogSink,
    wall_clock: WallClock,
}

impl Tenants {
    pub(crate) fn new(log_sink: LogSink, wall_clock: WallClock) -> Self {
        Self { by_id: DashMap::new(), log_sink, wall_clock }
    }

    pub(crate) fn get(&self, id: TenantId) -> Arc<Tenant> {
        let new = || {
            let log = Mutex::new(LogWindow { opened: Instant::now(), written: 0, dropped: 0 });
            let (long_calls, cpu_ns, paused_until) = Default::default();
            let (log_sink, wall_clock) = (self.log_sink.clone(), self.wall_clock.clone());
            Arc::new(Tenant { id, long_calls, cpu_ns, paused_until, log, log_sink, wall_clock })
        };
        self.by_id.entry(id).or_insert_with(new).clone()
    }

    pub(crate) fn take_cpu(&self) -> Vec<(TenantId, Duration)> {
        let used = self.by_id.iter().map(|tenant| (tenant.id, tenant.cpu_ns.swap(0, Relaxed)));
        used.filter(|&(_, ns)| ns > 0).map(|(id, ns)| (id, Duration::from_nanos(ns))).collect()
    }

    pub(crate) fn trim(&self) {
        let is_needed = |it: &Arc<Tenant>| Arc::strong_count(it) > 1 || it.paused_until().is_some();
        self.by_id.retain(|_, tenant| is_needed(tenant));
    }
}
