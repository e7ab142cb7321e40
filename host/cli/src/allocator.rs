//! The process's allocator, and how much memory it keeps at hand.

/// With less `memory`, what the allocator keeps for speed would be too large a share of it.
const ROOMY_FROM: u64 = 512 << 20;
/// `mi_option_purge_delay` of mimalloc.h, for which the bindings have no name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
const PURGE_DELAY_MS: std::ffi::c_long = 10;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Has a small node do without huge pages, and give freed pages back at once. Call it before any
/// thread starts.
#[allow(unsafe_code)]
pub fn fit_to(memory: u64) {
    if memory < ROOMY_FROM {
        _ = rustix::thread::disable_transparent_huge_pages(true);
        // SAFETY: It stores a number in a table of options, which no other thread can be reading.
        unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, PURGE_DELAY_MS) };
    }
}
