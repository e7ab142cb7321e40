//! Bounds the memories and tables of one instance together, and charges them to its tenant.

use crate::budget::Claim;
use atoll_model::{Code, Error};
use wasmtime::ResourceLimiter;

// A component may be made of several core modules. The pool reserves this much for each one.
/// The guest's 128, and the one that `rewrite` adds.
pub(crate) const MAX_CORE_INSTANCES: u32 = 129;
pub(crate) const MAX_MEMORIES: u32 = 2;
pub(crate) const MAX_TABLES: u32 = 4;
pub(crate) const MAX_TABLE_ELEMENTS: usize = 1 << 16;

// Wasmtime takes memory for these without asking, so their counts keep it to a few MiB.
/// The handles to resources, the host's and its own, that an instance may have at once.
pub(crate) const MAX_LIVE_HANDLES: usize = 4096;
/// Each component within a component has a table of them, which never shrinks.
pub(crate) const MAX_HANDLE_TABLES: usize = 16;
/// Each core instance has a copy of its module's.
pub(crate) const MAX_PASSIVE_ELEMENTS: usize = 1024;

/// What the host holds for an instance is not counted up to this size.
const FREE_BYTES: usize = 256 << 10;

/// The most memory of one instance, and the setting that says so.
pub(crate) struct MemoryLimit {
    pub setting: &'static str,
    pub bytes: usize,
}

/// The bytes that an instance has taken, and may take.
pub(crate) struct Allowance {
    used: Claim,
    /// The part of `used` that the host has held for it. `limit` is for the rest.
    covered: usize,
    /// The part that is the snapshot's copies of pages, which `limit` is not for either.
    copied: usize,
    limit: usize,
    /// The setting that `limit` comes from.
    setting: &'static str,
    /// Whether it has grown while its tenant held over half of its share.
    is_crowding: bool,
    /// The latest refusal. Wasmtime loses that of a GC heap's growth.
    pub refusal: Option<Error>,
}

impl Allowance {
    pub(crate) fn new(MemoryLimit { setting, bytes: limit }: MemoryLimit, used: Claim) -> Self {
        Self { used, covered: 0, copied: 0, limit, setting, is_crowding: false, refusal: None }
    }

    /// Whether the instance is too large to keep. Wasm memory never shrinks, so one that stayed
    /// would pin it while idle. Nor may idle instances fill the share that their tenant's calls need.
    pub(crate) fn is_bloated(&self) -> bool {
        self.used.amount() > self.limit / 4 || self.is_crowding
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    /// Traps rather than refuses: a guest's allocator would turn a refusal into a bare abort.
    pub(crate) fn take(&mut self, bytes: usize) -> wasmtime::Result<bool> {
        let wanted = (self.used.amount() - self.covered - self.copied).saturating_add(bytes);
        if wanted > self.limit {
            let message = format!(
                "the guest asked for {wanted} bytes of memory, but {} is {}; \
                 hold less at once, or raise that setting",
                self.setting, self.limit
            );
            return Err(self.refusal.insert(Error::new(Code::GuestMemory, message)).clone().into());
        }
        self.claim(bytes).map(|()| true)
    }

    /// Charges the tenant for data on its way to or from the guest, which decides how long that
    /// takes. The largest such amount stays charged.
    pub(crate) fn cover(&mut self, bytes: usize) -> wasmtime::Result<()> {
        if bytes > self.covered.max(FREE_BYTES) {
            self.claim(bytes - self.covered)?;
            self.covered = bytes;
        }
        Ok(())
    }

    /// Charges the tenant for a snapshot's copies of pages. The largest amount stays charged.
    pub(crate) fn cover_copies(&mut self, bytes: usize) -> wasmtime::Result<()> {
        if bytes > self.copied {
            self.claim(bytes - self.copied)?;
            self.copied = bytes;
        }
        Ok(())
    }

    fn claim(&mut self, bytes: usize) -> wasmtime::Result<()> {
        let fraction = self.used.grow(bytes).ok_or_else(|| {
            let message = "this tenant's share of the node's instance_memory is in use; \
                           retry, with fewer calls at once";
            self.refusal.insert(Error::new(Code::Overloaded, message)).clone()
        })?;
        self.is_crowding |= fraction > 0.5;
        Ok(())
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
        crate::pristine::before_growth();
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::budget::Budget;
    use atoll_model::TenantId;
    use std::sync::Arc;

    #[test]
    fn what_the_host_holds_counts_against_the_tenant_but_not_the_instance() {
        const MIB: usize = 1 << 20;
        let budget = Arc::new(Budget::new(20 * MIB));
        let mut allowance = Allowance::new(
            MemoryLimit { setting: "limit", bytes: 2 * MIB },
            Claim::new(budget.share(TenantId(1))),
        );
        for bytes in [4 * MIB, 8 * MIB, 6 * MIB] {
            allowance.cover(bytes).unwrap();
        }
        assert!(allowance.take(2 * MIB).unwrap());
        let code = |error: wasmtime::Error| error.downcast_ref::<Error>().unwrap().code.clone();
        assert_eq!(code(allowance.take(1).unwrap_err()), Code::GuestMemory);
        assert_eq!(code(allowance.cover(8 * MIB + 1).unwrap_err()), Code::Overloaded);
    }
}
