//! Bounds the memories and tables of one instance, together.

use atoll_model::{Code, Error};
use wasmtime::ResourceLimiter;

// A component may be made of several core modules. The pool reserves this much for each one.
pub(crate) const MAX_CORE_INSTANCES: u32 = 128;
pub(crate) const MAX_MEMORIES: u32 = 2;
pub(crate) const MAX_TABLES: u32 = 4;
pub(crate) const MAX_TABLE_ELEMENTS: usize = 1 << 16;

/// The bytes that an instance has taken, and may take.
pub(crate) struct Allowance {
    used: usize,
    limit: usize,
}

impl Allowance {
    pub(crate) fn new(limit: usize) -> Self {
        Self { used: 0, limit }
    }

    /// Whether the instance is too large to keep. Wasm memory never shrinks, so one that stayed
    /// would pin it while idle, and a slow leak would in the end fail an innocent call.
    pub(crate) fn is_bloated(&self) -> bool {
        self.used > self.limit / 4
    }

    /// Traps rather than refuses: a guest's allocator would turn a refusal into a bare abort.
    fn take(&mut self, bytes: usize) -> wasmtime::Result<bool> {
        let wanted = self.used.saturating_add(bytes);
        if wanted > self.limit {
            let message = format!(
                "the guest asked for {wanted} bytes of memory, but function_memory is {}; \
                 hold less at once, or raise that setting",
                self.limit
            );
            return Err(Error::new(Code::GuestMemory, message).into());
        }
        self.used = wanted;
        Ok(true)
    }
}

impl ResourceLimiter for Allowance {
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        maximum: Option<usize>,
    ) -> wasmtime::Result<bool> {
        if desired <= self.limit && maximum.is_some_and(|maximum| desired > maximum) {
            return Ok(false);
        }
        self.take(desired.saturating_sub(current))
    }

    fn table_growing(
        &mut self,
        current: usize,
        desired: usize,
        maximum: Option<usize>,
    ) -> wasmtime::Result<bool> {
        if desired > maximum.unwrap_or(usize::MAX).min(MAX_TABLE_ELEMENTS) {
            return Ok(false);
        }
        self.take(desired.saturating_sub(current) * size_of::<usize>())
    }

    fn instances(&self) -> usize {
        MAX_CORE_INSTANCES as usize
    }

    fn memories(&self) -> usize {
        MAX_MEMORIES as usize
    }

    fn tables(&self) -> usize {
        MAX_TABLES as usize
    }
}
