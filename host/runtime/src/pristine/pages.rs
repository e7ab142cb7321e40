//! Finds the pages of a memory that have been written, and restores them.
//!
//! Pages start write-protected. The first write to one faults: its contents are saved, and it is
//! listed and made writable. It stays so, since the next attempt most likely writes it too, and a
//! fault costs as much as a hundred copies. Now and then, pages that attempts no longer change are
//! protected again.
//!
//! Invariant: a page is either protected and as it was in the snapshot, or listed. When that cannot
//! be kept within the bounds, tracking stops, and the instance is not used again.

#![allow(unsafe_code)]

use rustix::mm::{self, Advice, MapFlags, MprotectFlags, ProtFlags};
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Past this, a new instance is cheaper than a reset.
const MAX_WRITTEN_BYTES: usize = 16 << 20;
/// Unchanged pages are looked for at one reset in this many.
const PRUNE_INTERVAL: u32 = 64;
const WRITABLE: MprotectFlags = MprotectFlags::READ.union(MprotectFlags::WRITE);

/// The runs of writable pages in all memories. Each costs the process two mappings.
static RUNS: AtomicUsize = AtomicUsize::new(0);

/// Tracking may take half of the mappings that the kernel allows a process.
pub(super) static MAX_RUNS: LazyLock<usize> = LazyLock::new(|| {
    let limit = std::fs::read_to_string("/proc/sys/vm/max_map_count").ok();
    limit.and_then(|text| text.trim().parse().ok()).unwrap_or(65_530) / 4
});

pub(super) struct Pages {
    memory: NonNull<u8>,
    page_bytes: usize,
    pages: Vec<Page>,
    /// Its capacity is fixed while a guest runs, as a signal handler may not allocate.
    written: Vec<Written>,
    /// A page for each entry of `written`, with its contents in the snapshot.
    copies: NonNull<u8>,
    runs: usize,
    max_runs: usize,
    resets: u32,
    may_move: bool,
    may_have_grown: bool,
    is_tracking: bool,
}

#[derive(Clone, Copy, Default)]
struct Page {
    is_writable: bool,
    /// How often it has been protected again. A page that is written and changed back, as by a
    /// reference count, looks unchanged. So each time it has to look so for four times as long.
    prunes: u8,
}

struct Written {
    page: u32,
    /// The looks in a row that have found it unchanged.
    idle: u16,
    /// The part of the page outside which the snapshot has only zeros. Writing those is twice as
    /// fast as copying them.
    nonzero: Range<usize>,
}

impl Pages {
    /// Takes the memory as it is now for the snapshot. `may_move` says whether growth can move it.
    ///
    /// # Safety
    /// `bytes` from `memory` must be whole, writable pages. They must stay mapped until this is dropped
    /// or stopped, and be used by nothing else while one of its methods runs.
    pub unsafe fn protect(memory: NonNull<u8>, bytes: usize, may_move: bool) -> Option<Self> {
        let page_bytes = rustix::param::page_size();
        let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE);
        // SAFETY: a new mapping overlaps nothing.
        let copies =
            unsafe { mm::mmap_anonymous(ptr::null_mut(), MAX_WRITTEN_BYTES, access, flags).ok()? };
        // SAFETY: advice changes no contents. Most instances use a few of these pages.
        #[cfg(target_os = "linux")]
        let _ = unsafe { mm::madvise(copies, MAX_WRITTEN_BYTES, Advice::LinuxNoHugepage) };
        let mut pages = Self {
            memory,
            page_bytes,
            pages: Vec::new(),
            written: Vec::new(),
            copies: NonNull::new(copies.cast())?,
            runs: 0,
            max_runs: *MAX_RUNS,
            resets: 0,
            may_move,
            may_have_grown: false,
            is_tracking: false,
        };
        pages.start(bytes).then_some(pages)
    }

    fn start(&mut self, bytes: usize) -> bool {
        self.pages.resize(bytes / self.page_bytes, Page::default());
        self.written.reserve_exact(self.max_written());
        self.is_tracking = true;
        self.set_access(0..self.pages.len(), MprotectFlags::READ)
    }

    /// Leaves the whole memory writable, as wasmtime expects to find it.
    pub fn stop(&mut self) {
        if std::mem::take(&mut self.is_tracking) {
            let is_open = self.set_access(0..self.pages.len(), WRITABLE);
            assert!(is_open, "joining mappings takes no new one");
            RUNS.fetch_sub(std::mem::take(&mut self.runs), Relaxed);
            for written in self.written.drain(..) {
                self.pages[written.page as usize].is_writable = false;
            }
        }
    }

    /// The memory is about to grow.
    pub fn before_growth(&mut self) {
        self.may_have_grown = true;
        if self.may_move {
            self.stop();
        }
    }

    /// Whether the memory may have grown since this was last asked.
    pub fn take_growth(&mut self) -> bool {
        std::mem::take(&mut self.may_have_grown)
    }

    /// Whether `address` was a protected page's, which can now be written. It runs in a signal handler.
    pub fn note_write(&mut self, address: usize) -> bool {
        let page = address.wrapping_sub(self.memory.addr().get()) / self.page_bytes;
        if !self.is_tracking || self.pages.get(page).is_none_or(|page| page.is_writable) {
            return false;
        }
        if self.written.len() == self.max_written() || !self.set_writable(page, true) {
            self.stop();
            return true;
        }
        let nonzero = nonzero_part(self.contents(page));
        // SAFETY: both are whole pages of different mappings.
        unsafe { self.copy(self.written.len()).copy_from(self.page(page), self.page_bytes) };
        self.written.push(Written { page: page as u32, idle: 0, nonzero });
        true
    }

    /// Makes the memory as it was in the snapshot, unless tracking has stopped.
    pub fn restore(&mut self) -> bool {
        self.resets = self.resets.wrapping_add(1);
        if self.resets.is_multiple_of(PRUNE_INTERVAL) {
            self.prune();
        }
        for (slot, written) in self.written.iter().enumerate() {
            let (page, Range { start, end }) =
                (self.page(written.page as usize), written.nonzero.clone());
            // SAFETY: a listed page is writable, and both are whole pages of different mappings.
            unsafe {
                page.write_bytes(0, start);
                page.add(start).copy_from_nonoverlapping(self.copy(slot).add(start), end - start);
                page.add(end).write_bytes(0, self.page_bytes - end);
            }
        }
        self.is_tracking
    }

    /// Adds what a restored memory has grown by to the snapshot, as zeros. `edit` may change the
    /// snapshot meanwhile.
    ///
    /// # Safety
    /// What [`Self::protect`] asks must hold of `bytes`.
    pub unsafe fn extend(&mut self, bytes: usize, edit: impl FnOnce(&mut [u8])) -> bool {
        let old_bytes = self.pages.len() * self.page_bytes;
        self.stop();
        // SAFETY: all of it is writable now, and ours alone.
        let memory = unsafe { slice::from_raw_parts_mut(self.memory.as_ptr(), bytes) };
        zero(&mut memory[old_bytes..]);
        edit(memory);
        self.start(bytes)
    }

    /// The runs of writable pages.
    pub fn runs(&self) -> usize {
        self.runs
    }

    /// The bytes that the saved pages take.
    pub fn copied_bytes(&self) -> usize {
        self.written.len() * self.page_bytes
    }

    fn prune(&mut self) {
        for slot in (0..self.written.len()).rev() {
            let page = self.written[slot].page as usize;
            // SAFETY: it is a whole page, which nothing writes meanwhile.
            let copy = unsafe { slice::from_raw_parts(self.copy(slot).as_ptr(), self.page_bytes) };
            let is_unchanged = self.contents(page) == copy;
            let idle = &mut self.written[slot].idle;
            *idle = if is_unchanged { idle.saturating_add(1) } else { 0 };
            let prunes = self.pages[page].prunes;
            if *idle >= 1 << (2 * prunes) && self.set_writable(page, false) {
                self.pages[page].prunes = (prunes + 1).min(4);
                self.written.swap_remove(slot);
                // SAFETY: both are whole pages.
                unsafe {
                    self.copy(slot).copy_from(self.copy(self.written.len()), self.page_bytes)
                };
            }
        }
    }

    /// Changes one page's protection, unless that takes a mapping too many.
    fn set_writable(&mut self, page: usize, is_writable: bool) -> bool {
        let neighbours = [page.wrapping_sub(1), page + 1].map(|at| self.pages.get(at));
        let joined = neighbours.iter().flatten().filter(|it| it.is_writable).count() as isize;
        let more_runs = if is_writable { 1 - joined } else { joined - 1 };
        let access = if is_writable { WRITABLE } else { MprotectFlags::READ };
        let is_over = more_runs > 0 && RUNS.load(Relaxed) >= self.max_runs;
        if is_over || !self.set_access(page..page + 1, access) {
            return false;
        }
        // Adding wraps, so a negative number subtracts.
        RUNS.fetch_add(more_runs as usize, Relaxed);
        self.runs = self.runs.wrapping_add_signed(more_runs);
        self.pages[page].is_writable = is_writable;
        true
    }

    fn set_access(&self, pages: Range<usize>, access: MprotectFlags) -> bool {
        let (start, bytes) = (self.page(pages.start).as_ptr(), pages.len() * self.page_bytes);
        // SAFETY: they are the memory's pages, and each write to a protected one comes to `note_write`.
        unsafe { mm::mprotect(start.cast(), bytes, access).is_ok() }
    }

    fn max_written(&self) -> usize {
        self.pages.len().min(MAX_WRITTEN_BYTES / self.page_bytes)
    }

    fn contents(&self, page: usize) -> &[u8] {
        // SAFETY: every page can be read, and nothing writes while a method runs.
        unsafe { slice::from_raw_parts(self.page(page).as_ptr(), self.page_bytes) }
    }

    fn page(&self, page: usize) -> NonNull<u8> {
        // SAFETY: callers name only pages of the memory.
        unsafe { self.memory.add(page * self.page_bytes) }
    }

    fn copy(&self, slot: usize) -> NonNull<u8> {
        // SAFETY: there are never more slots than fit in the mapping.
        unsafe { self.copies.add(slot * self.page_bytes) }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        self.stop();
        // SAFETY: the mapping is this value's alone.
        let _ = unsafe { mm::munmap(self.copies.as_ptr().cast(), MAX_WRITTEN_BYTES) };
    }
}

/// From the first cache line that is not all zeros to the end of the last.
fn nonzero_part(page: &[u8]) -> Range<usize> {
    const LINE_BYTES: usize = 64;
    let (lines, is_used) = (page.as_chunks().0, |line: &[u8; LINE_BYTES]| *line != [0; LINE_BYTES]);
    let start = lines.iter().position(is_used).unwrap_or(0);
    let end = lines.iter().rposition(is_used).map_or(0, |last| last + 1);
    start * LINE_BYTES..end * LINE_BYTES
}

/// Zeroes whole pages that no file is behind. On Linux that also frees them.
fn zero(pages: &mut [u8]) {
    // SAFETY: they are borrowed mutably, and read as zeros afterwards.
    #[cfg(target_os = "linux")]
    if unsafe { mm::madvise(pages.as_mut_ptr().cast(), pages.len(), Advice::LinuxDontNeed) }.is_ok()
    {
        return;
    }
    pages.fill(0);
}

#[cfg(test)]
impl Pages {
    pub fn memory(&self) -> &[u8] {
        // SAFETY: as for `contents`.
        unsafe { slice::from_raw_parts(self.memory.as_ptr(), self.pages.len() * self.page_bytes) }
    }

    /// Plants the fault that the tests must catch: writes to pages that are not yet listed go unseen.
    pub fn miss_writes(&self) {
        assert!(self.set_access(0..self.pages.len(), WRITABLE));
    }
}
