//! The way from an upload to a module, and from a call to an instance.

use crate::budget::Budget;
use crate::compiler::Compiler;
use crate::disk::Disk;
use crate::fair::Permit;
use crate::instance::{Instance, Invocation};
use crate::memory::MemoryLimit;
use crate::module::{Kind, Loaded, Module, ModuleKey, Program};
use crate::pool::Pool;
use crate::pristine::Snapshots;
use crate::scheduler::Scheduler;
use crate::state::State;
use crate::tenant::Tenants;
use crate::{Config, Digest, engine, imports, run, wasi};
use atoll_model::api::Isolation;
use atoll_model::guest::{Origin, Owner, WorkerContext};
use atoll_model::{Error, Limits, Objects, Payload, Result, SpaceId, TenantId};
use bytes::Bytes;
use dashmap::DashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use wasmtime::component::{Component, Linker};

const HASHED_BYTES: usize = 256 << 10;

/// Held while a tenant loads a digest, so that a burst of calls to a cold module loads it once.
type LoadLock = Arc<tokio::sync::Mutex<()>>;

/// A warm instance that is out of the pool, with its slot.
struct Checkout<T: 'static> {
    slot: Permit,
    key: ModuleKey,
    instance: Instance<T>,
}

/// Compiles guests and runs their functions against transactions of type `T`.
///
/// It can be made anywhere. Its async methods need a tokio runtime with timers.
pub struct Runtime<T: 'static> {
    limits: Limits,
    linkers: [Linker<State<T>>; 2],
    compiler: Compiler,
    scheduler: Scheduler,
    pool: Pool<Instance<T>>,
    snapshots: Snapshots,
    instances_started: AtomicU64,
    memory: Arc<Budget>,
    modules: Loaded<T>,
    tenants: Tenants,
    load_locks: DashMap<(TenantId, Digest), LoadLock>,
    metered_at: AtomicU64,
}

impl<T: Objects + 'static> Runtime<T> {
    /// Reserves the instance pool, or as much of it as fits, and opens the disk cache.
    pub fn new(config: Config) -> Result<Self> {
        let Config { cache_dir, limits, cores, max_instances, instance_memory, .. } = config;
        let (engine, layout, slots) = engine::build(max_instances.max(1))?;
        let mut linker = Linker::new(&engine);
        let linkers = imports::link(&mut linker)
            .and_then(|()| wasi::link(linker))
            .map_err(|error| Error::internal(format!("cannot define the imports: {error:#}")))?;
        let disk = Disk::open(cache_dir.clone(), engine.clone()).map_err(|error| {
            Error::internal(format!("cannot make the folder {}: {error}", cache_dir.display()))
        })?;
        Ok(Self {
            linkers,
            snapshots: Snapshots::new(&engine, layout),
            instances_started: AtomicU64::new(0),
            compiler: Compiler::new(engine.clone(), layout, disk),
            scheduler: Scheduler::start(engine, cores.max(1), limits.function_time)?,
            pool: Pool::new(slots, limits.function_time),
            memory: Arc::new(Budget::new(
                instance_memory.max(limits.function_memory.saturating_mul(2)),
            )),
            modules: Loaded::new(),
            tenants: Tenants::new(config.log_sink, config.wall_clock),
            load_locks: DashMap::new(),
            metered_at: AtomicU64::new(0),
            limits,
        })
    }

    /// Validates and compiles an upload, starts it once under the limits, and asks what it offers.
    pub async fn compile(&self, owner: &Owner, wasm: Bytes) -> Result<Arc<Module<T>>> {
        if wasm.len() as u64 > self.limits.max_module {
            let what = format!("a module of {} bytes", wasm.len());
            return Err(Error::limit(what, "max_module", self.limits.max_module));
        }
        let digest = digest(&wasm).await;
        let load_lock = self.load_lock(owner.tenant, digest);
        let _alone = load_lock.lock().await;
        if let Some(module) = self.reload(owner, digest).await? {
            return Ok(module);
        }
        let component = self.compiler.compile(owner.tenant, digest, wasm).await?;
        self.admit(owner, digest, component).await
    }

    /// The module, if it is in memory for this space.
    pub fn loaded(&self, space: SpaceId, digest: &[u8; 32]) -> Option<Arc<Module<T>>> {
        self.modules.get(&(space, *digest))
    }

    /// The module, if this node has compiled it for this tenant before. If not, fetch it and
    /// [`Self::compile`].
    pub async fn cached(&self, owner: &Owner, digest: &[u8; 32]) -> Result<Option<Arc<Module<T>>>> {
        let load_lock = self.load_lock(owner.tenant, *digest);
        let _alone = load_lock.lock().await;
        self.reload(owner, *digest).await
    }

    /// Runs one attempt of a function, and hands the transaction back to be committed or dropped.
    pub async fn call(
        &self,
        module: &Module<T>,
        origin: Origin,
        argument: &Payload,
        isolation: Isolation,
        transaction: T,
    ) -> (T, Result<Payload>) {
        let mut transaction = Some(transaction);
        let result = async {
            let Self { pool, scheduler, limits, .. } = self;
            module.check(Kind::Function, &origin.function)?;
            let snapshots = (isolation == Isolation::Pooled).then_some(&self.snapshots);
            let (slot, warm) = match run::swap::<Checkout<T>>(None) {
                Some(kept) if kept.key == module.key && snapshots.is_some() => {
                    (kept.slot, Some(kept.instance))
                }
                other => {
                    self.check_in(other);
                    let slot = pool.slot(module.program.tenant.id).await?;
                    let warm = snapshots.and_then(|_| pool.take(&slot, &module.key));
                    (slot, warm)
                }
            };
            let mut instance = warm
                .unwrap_or_else(|| self.instance(&slot, &module.program, self.function_memory()));
            let call = Invocation { program: &module.program, origin, argument };
            let result = instance.call(call, snapshots, scheduler, limits, &mut transaction).await;
            if instance.is_reusable() {
                self.check_in(run::swap(Some(Checkout { slot, key: module.key, instance })));
            }
            result
        }
        .await;
        (transaction.expect("an instance gives back the transaction"), result)
    }

    /// Makes one tenant's `calls`, which follow each other on this thread, cheaper for being a run.
    pub fn in_a_run<R>(&self, tenant: TenantId, calls: impl FnOnce() -> R) -> R {
        let (result, guest_time, kept) = self.scheduler.during(|| run::scope(calls));
        self.check_in(kept);
        if !guest_time.is_zero() {
            self.tenants.get(tenant).charge(guest_time);
        }
        result
    }

    fn check_in(&self, checkout: Option<Checkout<T>>) {
        if let Some(Checkout { slot, key, instance }) = checkout {
            self.pool.keep(&slot, key, instance);
        }
    }

    /// Runs one worker of a job in an instance of its own, which may have `memory` bytes, until it
    /// returns or is dropped.
    pub async fn work(
        &self,
        module: &Module<T>,
        origin: Origin,
        argument: &Payload,
        memory: usize,
        context: Box<dyn WorkerContext<T>>,
    ) -> Result<Payload> {
        module.check(Kind::Job, &origin.function)?;
        let slot = self.pool.slot(module.program.tenant.id).await?;
        let instance = self.instance(
            &slot,
            &module.program,
            MemoryLimit { setting: "job_memory", bytes: memory },
        );
        let job = Invocation { program: &module.program, origin, argument };
        instance.work(job, &self.scheduler, &self.limits, context).await
    }

    /// The time for which each tenant's guests have run since this was last called.
    pub fn take_cpu(&self) -> Vec<(TenantId, Duration)> {
        // The clock goes on for a while after any guest has run, so if it stands, none has.
        let now = self.scheduler.ticks();
        if self.metered_at.swap(now, Relaxed) == now { Vec::new() } else { self.tenants.take_cpu() }
    }

    /// How many instances have been made. It stands still while calls find one that has been reset.
    pub fn instances_started(&self) -> u64 {
        self.instances_started.load(Relaxed)
    }

    /// Pauses a tenant's workers until then, from the end of their current slices.
    pub fn throttle(&self, tenant: TenantId, until: Instant) {
        self.tenants.get(tenant).pause_until(until);
    }

    /// Drops idle instances and unused modules. Call it about once a second, from one place.
    pub fn trim(&self) {
        self.pool.trim();
        self.modules.trim();
        self.tenants.trim();
        self.load_locks.retain(|_, load_lock| Arc::strong_count(load_lock) > 1);
    }

    fn function_memory(&self) -> MemoryLimit {
        MemoryLimit { setting: "function_memory", bytes: self.limits.function_memory }
    }

    fn instance(&self, slot: &Permit, program: &Program<T>, limit: MemoryLimit) -> Instance<T> {
        self.pool.vacate(slot);
        self.instances_started.fetch_add(1, Relaxed);
        Instance::new(program, &self.scheduler, &self.limits, &self.memory, limit)
    }

    fn load_lock(&self, tenant: TenantId, digest: Digest) -> LoadLock {
        self.load_locks.entry((tenant, digest)).or_default().clone()
    }

    /// Finds the module without compiling it.
    async fn reload(&self, owner: &Owner, digest: Digest) -> Result<Option<Arc<Module<T>>>> {
        if let Some(module) = self.loaded(owner.space, &digest) {
            return Ok(Some(module));
        }
        let mut component = self.modules.component(owner.tenant, &digest);
        if component.is_none() {
            component = self.compiler.cached(owner.tenant, digest).await;
        }
        let Some(component) = component else { return Ok(None) };
        self.admit(owner, digest, component).await.map(Some)
    }

    async fn admit(
        &self,
        owner: &Owner,
        digest: Digest,
        component: Component,
    ) -> Result<Arc<Module<T>>> {
        let tenant = self.tenants.get(owner.tenant);
        let mut program = Program::link(&self.linkers, &component, tenant, &owner.label)?;
        let slot = self.pool.slot(owner.tenant).await?;
        let instance = self.instance(&slot, &program, self.function_memory());
        let offer;
        (offer, program.start_draws_random) =
            instance.describe(&program, &self.scheduler, &self.limits).await.map_err(|error| {
                Error::new(error.code, format!("the module does not start: {}", error.message))
            })?;
        let module = Arc::new(Module::new((owner.space, digest), program, offer)?);
        self.modules.insert(module.clone());
        Ok(module)
    }
}

#[cfg(test)]
impl<T: Objects + 'static> Runtime<T> {
    /// Looks at the instance that would serve the module's next call.
    pub(crate) async fn inspect<R>(
        &self,
        module: &Module<T>,
        look: impl FnOnce(&Instance<T>) -> R,
    ) -> R {
        let slot = self.pool.slot(module.program.tenant.id).await.unwrap();
        let instance = self.pool.take(&slot, &module.key).expect("an instance has been kept");
        let seen = look(&instance);
        self.pool.keep(&slot, module.key, instance);
        seen
    }
}

/// Hashes a piece at a time, as the largest module takes a good part of a second.
async fn digest(wasm: &[u8]) -> Digest {
    let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
    for piece in wasm.chunks(HASHED_BYTES) {
        hash.update(piece);
        tokio::task::yield_now().await;
    }
    hash.finish().as_ref().try_into().expect("SHA-256 has 32 bytes")
}
