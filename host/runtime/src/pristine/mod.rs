//! Puts an instance back, in place, into the state that it had after start-up.
//!
//! This is what makes a function depend on nothing but its argument and the host's answers: no attempt
//! sees what another has left, whether that rolled back or was another caller's.
//!
//! | State | After an attempt |
//! |---|---|
//! | Memory | `pages` copies back what was written, by the guest or by the host |
//! | Its size | What was grown is zeroed, and hidden until the guest grows again |
//! | Globals | The function that [`crate::rewrite`] has added copies them back |
//! | Tables, segments, handles, a GC heap | Are not restored. If one may differ, the instance is dropped. |
//!
//! Dropping an instance is always right, only slower, so it is the answer to every doubt.

#![allow(unsafe_code)]

mod pages;
mod signal;
#[cfg(test)]
mod tests;

use crate::budget::{Budget, Claim};
use crate::engine::Layout;
use crate::rewrite::{CALL, RESTORE, SAVE, SLACK_BYTES, ShortName};
use crate::state::State;
use pages::Pages;
use std::future::poll_fn;
use std::pin::Pin;
use std::ptr::NonNull;
use std::sync::Arc;
use wasmtime::component::{Component, ComponentExportIndex, Instance, TypedFunc, WasmList};
use wasmtime::{Engine, Store};

const WASM_PAGE_BYTES: usize = 64 << 10;

/// What the snapshots of one engine's instances share.
pub(crate) struct Snapshots {
    may_move: bool,
    /// The runs of writable pages that idle instances may keep.
    runs: Arc<Budget>,
}

impl Snapshots {
    pub(crate) fn new(engine: &Engine, layout: Layout) -> Self {
        signal::install(engine);
        // The rest is for attempts that are under way.
        let runs = Arc::new(Budget::new(*pages::MAX_RUNS / 4 * 3));
        Self { may_move: matches!(layout, Layout::Compact), runs }
    }
}

/// The exports that a component has been given, if it can be reset.
pub(crate) struct Accessors {
    save: ComponentExportIndex,
    restore: ComponentExportIndex,
    call: Option<ComponentExportIndex>,
}

impl Accessors {
    pub(crate) fn find(component: &Component) -> Option<Self> {
        let export = |name| component.get_export_index(None, name);
        Some(Self { save: export(SAVE)?, restore: export(RESTORE)?, call: export(CALL) })
    }

    /// Ends an instance's start-up, and gives its snapshot if one is wanted and can be taken.
    ///
    /// The snapshot must be dropped before the store, and be given no other.
    pub(crate) async fn save<T: Send>(
        &self,
        store: &mut Store<State<T>>,
        instance: Instance,
        wanted: Option<&Snapshots>,
    ) -> wasmtime::Result<Option<Snapshot>> {
        let save = instance.get_typed_func::<_, (WasmList<u8>,)>(&mut *store, &self.save)?;
        let (start,) = save.call_async(&mut *store, (fastrand::u64(..),)).await?;
        // A generator that has its seed would give each attempt the same numbers.
        let is_fit = !store.data().has_drawn_random && !has_host_state(store);
        let Some(snapshots) = wanted.filter(|_| is_fit) else { return Ok(None) };
        let restore: Restore = instance.get_typed_func(&mut *store, self.restore)?;
        let (wasm_pages,) = restore.call_async(&mut *store, (fastrand::u64(..),)).await?;

        let call = self.call.map(|it| instance.get_typed_func(&mut *store, it)).transpose()?;
        let memory = NonNull::from(start.as_le_slice(&*store)).cast();
        let bytes = wasm_pages as usize * WASM_PAGE_BYTES;
        // SAFETY: both exports are the host's own code, so this is the memory's start and its size. It
        // is mapped until the store is dropped, and the store's limiter tells of growth.
        let pages = unsafe { Pages::protect(memory, bytes, snapshots.may_move) };
        Ok(pages.map(|pages| Snapshot {
            pages,
            call,
            restore,
            wasm_pages,
            runs: Claim::new(snapshots.runs.share(store.data().tenant.id)),
        }))
    }
}

pub(crate) type Shortcut<'a> =
    TypedFunc<(ShortName, (u8, &'a [u8])), (Result<(u8, Vec<u8>), (String, String)>,)>;
type Restore = TypedFunc<(u64,), (u32,)>;

/// The state of one instance after start-up.
pub(crate) struct Snapshot {
    pages: Pages,
    /// The guest's `call`, in a form that restores the globals before it returns.
    pub call: Option<Shortcut<'static>>,
    restore: Restore,
    /// The real size of the memory at the last reset.
    wasm_pages: u32,
    runs: Claim,
}

// SAFETY: its pointers are to mappings that belong to no thread.
unsafe impl Send for Snapshot {}

impl Snapshot {
    /// Puts the instance back. If that fails, it must not be used again. `took_shortcut` says that the
    /// attempt ran through [`Self::call`].
    pub(crate) async fn restore<T: Send>(
        &mut self,
        store: &mut Store<State<T>>,
        took_shortcut: bool,
    ) -> bool {
        if has_host_state(store) {
            return false;
        }
        let mut wasm_pages = self.wasm_pages;
        if self.pages.take_growth() || !took_shortcut {
            let restored = Box::pin(self.restore.call_async(&mut *store, (fastrand::u64(..),)));
            let Ok((pages @ 1..,)) = restored.await else { return false };
            wasm_pages = pages;
        }
        if !self.pages.restore() || (wasm_pages > self.wasm_pages && !self.hide_growth(wasm_pages))
        {
            return false;
        }
        let more_runs = self.pages.runs().saturating_sub(self.runs.amount());
        (more_runs == 0 || self.runs.grow(more_runs).is_some())
            && store.data_mut().allowance.cover_copies(self.pages.copied_bytes()).is_ok()
    }

    /// Turns the new pages into slack, whose count moves to the new end of the memory.
    fn hide_growth(&mut self, wasm_pages: u32) -> bool {
        let grown = wasm_pages - std::mem::replace(&mut self.wasm_pages, wasm_pages);
        let move_count = |memory: &mut [u8]| {
            let (old, new) = memory.split_at_mut(memory.len() - grown as usize * WASM_PAGE_BYTES);
            let old: &mut [u8; SLACK_BYTES] = old.last_chunk_mut().expect("it has a page");
            let slack = u32::from_le_bytes(std::mem::take(old)).wrapping_add(grown);
            *new.last_chunk_mut().expect("it has grown") = slack.to_le_bytes();
        };
        // SAFETY: the size is the memory's. It has not moved, or tracking would have stopped.
        unsafe { self.pages.extend(wasm_pages as usize * WASM_PAGE_BYTES, move_count) }
    }
}

/// Drives `attempt`, and tracks its writes. Whatever may write to a snapshot's memory runs in here.
pub(crate) fn track<F: Future>(
    mut snapshot: Option<&mut Snapshot>,
    mut attempt: Pin<&mut F>,
) -> impl Future<Output = F::Output> {
    poll_fn(move |context| {
        let pages = snapshot.as_mut().map(|snapshot| NonNull::from(&mut snapshot.pages));
        // SAFETY: the snapshot is borrowed mutably.
        unsafe { signal::tracking(pages, || attempt.as_mut().poll(context)) }
    })
}

/// Tells the tracker of the running guest, if it has one, that a memory is about to grow.
pub(crate) fn before_growth() {
    signal::with_running(Pages::before_growth);
}

/// Whether the host keeps anything for the guest that a restored guest would not know of.
fn has_host_state<T>(store: &Store<State<T>>) -> bool {
    store.gc_heap_capacity() > 0 || store.data().has_handles()
}
