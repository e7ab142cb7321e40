//! Configures wasmtime for the address space that this process has.

use crate::memory::{MAX_CORE_INSTANCES, MAX_MEMORIES, MAX_TABLE_ELEMENTS, MAX_TABLES};
use atoll_model::{Error, Result};
use rustix::process::{Resource, getrlimit};
use std::num::NonZeroUsize;
use wasmtime::{Config, Enabled, Engine, PoolingAllocationConfig, WasmBacktraceDetails};

/// The frames that a trap reports.
const MAX_FRAMES: Option<NonZeroUsize> = NonZeroUsize::new(24);

/// What a pooled instance reserves. Each memory takes its whole 32-bit range and a guard, which
/// is what lets compiled code do without bounds checks.
const SLOT_ADDRESS_BYTES: u64 = SLOT_MEMORIES as u64 * ((4 << 30) + (64 << 20));

/// A GC heap is a memory to the pool.
const SLOT_MEMORIES: u32 = MAX_MEMORIES + 1;

/// A pool that would have to shrink below this many instances is not worth having.
const MIN_SHRUNK_POOL: usize = 16;

/// The largest pool that is tried: half of a 47-bit address space.
const MAX_POOL: usize = 5300;

/// How a guest's memory is laid out, which compiled code depends on.
#[derive(Clone, Copy)]
pub(crate) enum Layout {
    /// In a pool, with its whole range reserved.
    Reserved,
    /// Mapped on demand, with little more than it uses.
    Compact,
}

impl Layout {
    /// All the settings that bear on compiled code.
    pub(crate) fn config(self) -> Config {
        let mut config = Config::new();
        config
            .epoch_interruption(true)
            .wasm_memory64(false)
            // Write faults must come as signals, for `pristine`.
            .macos_use_mach_ports(false)
            .wasm_backtrace_max_frames(MAX_FRAMES)
            .wasm_backtrace_details(WasmBacktraceDetails::Disable)
            // A trap names functions, never places in them.
            .generate_address_map(false)
            .native_unwind_info(false);
        if let Self::Compact = self {
            config
                .memory_reservation(0)
                .memory_guard_size(64 << 10)
                // A memory that outgrows this is copied whole, within its call's time.
                .memory_reservation_for_growth(32 << 20);
        }
        config
    }
}

/// Makes the engine, and says how many instances it can hold, which is at most `wanted`.
pub(crate) fn build(wanted: usize) -> Result<(Engine, Layout, usize)> {
    // Half of a limited address space is left to the rest of the node.
    let limit = getrlimit(Resource::As).current.unwrap_or(u64::MAX);
    let affordable = usize::try_from(limit / 2 / SLOT_ADDRESS_BYTES).unwrap_or(usize::MAX);
    let mut slots = wanted.min(affordable).min(MAX_POOL);
    while slots >= wanted.min(MIN_SHRUNK_POOL) {
        if let Ok(engine) = Engine::new(&pooled(slots)) {
            if slots < wanted {
                tracing::warn!(
                    "address space is short: the instance pool holds {slots}, not {wanted}"
                );
            }
            return Ok((engine, Layout::Reserved, slots));
        }
        slots /= 2;
    }
    tracing::warn!("address space is short: guests run without an instance pool, and slower");
    let engine = Engine::new(&Layout::Compact.config())
        .map_err(|error| Error::internal(format!("cannot start the wasm engine: {error:#}")))?;
    Ok((engine, Layout::Compact, wanted))
}

fn pooled(slots: usize) -> Config {
    // The spare slot is for the instance that a trim has taken out but not yet dropped.
    let slots = slots as u32 + 1;
    let mut pool = PoolingAllocationConfig::new();
    pool.total_component_instances(slots)
        .total_stacks(slots)
        .total_gc_heaps(slots)
        .total_core_instances(slots * MAX_CORE_INSTANCES)
        .total_memories(slots * SLOT_MEMORIES)
        .total_tables(slots * MAX_TABLES)
        .max_core_instances_per_component(MAX_CORE_INSTANCES)
        .max_memories_per_component(MAX_MEMORIES)
        .max_memories_per_module(MAX_MEMORIES)
        .max_tables_per_component(MAX_TABLES)
        .max_tables_per_module(MAX_TABLES)
        .table_elements(MAX_TABLE_ELEMENTS)
        .max_unused_warm_slots(32)
        // Resetting the few pages that a call dirtied is cheaper than faulting them in again.
        .pagemap_scan(Enabled::Auto)
        .linear_memory_keep_resident(1 << 20)
        .table_keep_resident(64 << 10);
    let mut config = Layout::Reserved.config();
    config.allocation_strategy(pool);
    config
}
