//! The process's allocator, and how much memory it keeps at hand.

/// With less `memory`, what the allocator keeps for speed would be too large a share of it.
const ROOMY_FROM: u64 = 512 << 20;
/// `mi_option_purge_delay` of mimalloc.h, for which the bindings have no name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
const TIGHT_DELAY_MS: std::ffi::c_long = 10;
/// Logs fill and empty within this, and would otherwise fault their pages in anew each time.
const ROOMY_DELAY_MS: std::ffi::c_long = 30_000;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Has a small node do without huge pages and give freed pages back at once, and a large one keep
/// them for a while. Call it before any thread starts.
#[allow(unsafe_code)]
pub fn fit_to(memory: u64) {
    let is_tight = memory < ROOMY_FROM;
    if is_tight {
        _ = rustix::thread::disable_transparent_huge_pages(true);
    }
    let delay_ms = if is_tight { TIGHT_DELAY_MS } else { ROOMY_DELAY_MS };
    // SAFETY: It stores a number in a table of options, which no other thread can be reading.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, delay_ms) };
}
