//! Makes a finding of any large allocation, such as for a length that an input only claims.
//!
//! libFuzzer's `-malloc_limit_mb` needs a sanitizer, and `-rss_limit_mb` misses untouched memory.

use std::alloc::{GlobalAlloc, Layout, System};

const MAX_BYTES: usize = 16 << 20;

struct Bounded;

#[global_allocator]
static ALLOCATOR: Bounded = Bounded;

// SAFETY: every block is the system's, and null is how an allocator refuses.
unsafe impl GlobalAlloc for Bounded {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() > MAX_BYTES {
            std::ptr::null_mut()
        } else {
            unsafe { System.alloc(layout) }
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }
}
