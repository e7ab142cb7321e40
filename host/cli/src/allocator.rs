//! The process's allocator, and how much memory it keeps at hand.

use rustix::thread::{disable_transparent_huge_pages, transparent_huge_pages_are_disabled};
use rustix::time::{ClockId, clock_gettime};
use std::time::Duration;

/// With less `memory`, what the allocator keeps for speed would be too large a share of it.
const ROOMY_FROM: u64 = 512 << 20;
/// `mi_option_purge_delay` of mimalloc.h, for which the bindings have no name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
const TIGHT_DELAY_MS: std::ffi::c_long = 10;
/// Logs fill and empty within this, and would otherwise fault their pages in anew each time.
const ROOMY_DELAY_MS: std::ffi::c_long = 30_000;

/// A process is idle if it uses less than a tenth of a core for this long.
const IDLE_TIME: Duration = Duration::from_secs(5);

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Has a small node do without huge pages and give freed pages back at once, and a large one keep
/// them while it is busy. Call it before any thread starts.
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
        _ = std::thread::Builder::new().name("allocator".into()).spawn(purge_when_idle);
    }
}

/// mimalloc gives pages back only as it is used. And the kernel fills the holes that this leaves
/// with huge pages again, so those are off until there is work.
#[allow(unsafe_code)]
fn purge_when_idle() {
    let used = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
    let is_forbidden = transparent_huge_pages_are_disabled().unwrap_or(true);
    loop {
        let before = used();
        std::thread::sleep(IDLE_TIME);
        let is_idle = used() - before < IDLE_TIME / 10;
        _ = disable_transparent_huge_pages(is_idle || is_forbidden);
        if is_idle {
            // SAFETY: Any thread may call these at any time, and they free nothing that is in use.
            unsafe {
                libmimalloc_sys::mi_thread_init();
                libmimalloc_sys::mi_collect(true);
            }
        }
    }
}
