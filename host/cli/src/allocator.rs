//! The process's allocator, and how much memory it keeps at hand.

use rustix::thread::{disable_transparent_huge_pages, transparent_huge_pages_are_disabled};
use rustix::time::{ClockId, clock_gettime};
use std::time::{Duration, Instant};

/// With less `memory`, what the allocator keeps for speed would be too large a share of it.
const ROOMY_FROM: u64 = 512 << 20;
/// `mi_option_purge_delay` of mimalloc.h, for which the bindings have no name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
const TIGHT_DELAY_MS: std::ffi::c_long = 10;
/// Logs fill and empty within this, and would otherwise fault their pages in anew each time.
const ROOMY_DELAY_MS: std::ffi::c_long = 30_000;

/// A process is idle if it uses less than a tenth of a core for this long.
const IDLE_TIME: Duration = Duration::from_secs(5);
/// How often the resident size is looked at.
const POLL_TIME: Duration = Duration::from_millis(250);

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Has a small node do without huge pages and give freed pages back at once, and a large one keep
/// them while it is busy and within `memory`. Call it before any thread starts.
#[allow(unsafe_code)]
pub fn fit_to(memory: u64) {
    let is_tight = memory < ROOMY_FROM;
    if is_tight {
        _ = disable_transparent_huge_pages(true);
    }
    let delay_ms = if is_tight { TIGHT_DELAY_MS } else { ROOMY_DELAY_MS };
    // SAFETY: It stores a number in a table of options, which no other thread can be reading.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, delay_ms) };
    if !is_tight {
        // Without this thread, freed pages only stay longer.
        _ = std::thread::Builder::new().name("allocator".into()).spawn(move || purge(memory));
    }
}

/// mimalloc gives pages back only as it is used. And the kernel fills the holes that this leaves
/// with huge pages again, so those are off until there is work.
#[allow(unsafe_code)]
fn purge(memory: u64) {
    let used = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
    let is_forbidden = transparent_huge_pages_are_disabled().unwrap_or(true);
    let most = resident_bytes().unwrap_or_default() + memory;
    let (mut since, mut used_before, mut is_idle) = (Instant::now(), used(), false);
    loop {
        std::thread::sleep(POLL_TIME);
        let is_period_over = since.elapsed() >= IDLE_TIME;
        if is_period_over {
            is_idle = used() - used_before < IDLE_TIME / 10;
            (since, used_before) = (Instant::now(), used());
        }
        let is_over = resident_bytes().is_some_and(|bytes| bytes > most);
        _ = disable_transparent_huge_pages(is_idle || is_over || is_forbidden);
        if is_over || (is_idle && is_period_over) {
            // SAFETY: Any thread may call these at any time, and they free nothing that is in use.
            unsafe {
                libmimalloc_sys::mi_thread_init();
                libmimalloc_sys::mi_collect(true);
            }
        }
    }
}

fn resident_bytes() -> Option<u64> {
    let sizes = std::fs::read_to_string("/proc/self/statm").ok()?;
    let pages: u64 = sizes.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}
