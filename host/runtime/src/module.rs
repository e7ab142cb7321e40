//! A guest that is compiled, linked and ready to be called, and the set of those in memory.

use crate::Digest;
use crate::bindings::handler::EntryPoint;
use crate::bindings::{HANDLER, OFFERED};
use crate::fault::clip;
use crate::pristine::Accessors;
use crate::state::State;
use crate::tenant::Tenant;
use crate::upload::{quote, refuse};
use crate::wasi::http;
use atoll_model::{Error, Result, SpaceId, TenantId, check_name, web};
use dashmap::DashMap;
use parking_lot::Mutex;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use wasmtime::component::{Component, ComponentExportIndex, InstancePre, Linker};

const MAX_FUNCTIONS: usize = 1024;
const MAX_LOADED_MODULES: usize = 2048;
const MAX_LOADED_BYTES: usize = 1 << 30;

/// A module that has not been used in this many trims is unloaded.
const MAX_UNUSED_TRIMS: u64 = 600;

/// An instance serves only the space and the code that it was made for.
pub(crate) type ModuleKey = (SpaceId, Digest);

/// What it takes to make an instance.
pub(crate) struct Program<T: 'static> {
    pub linked: InstancePre<State<T>>,
    /// A guest has at least one of these two.
    pub handler: Option<Handler>,
    pub http: Option<ComponentExportIndex>,
    pub imports_wasi: bool,
    /// Without them, each attempt takes a new instance.
    pub accessors: Option<Accessors>,
    /// Whether start-up has been seen to draw random numbers.
    pub start_draws_random: bool,
    pub backoff: Backoff,
    pub tenant: Arc<Tenant>,
    pub label: Arc<str>,
}

/// Tracking writes costs a new instance more than it gains if that serves only one attempt. So after
/// one that could not be reset even once, the next few are not tracked.
#[derive(Default)]
pub(crate) struct Backoff(AtomicU64);

impl Backoff {
    const INSTANCES: u64 = 15;

    pub(crate) fn begin(&self) {
        self.0.store(Self::INSTANCES, Relaxed);
    }

    /// Counts one new instance.
    pub(crate) fn is_over(&self) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_err()
    }
}

pub(crate) struct Handler {
    pub describe: ComponentExportIndex,
    pub call: ComponentExportIndex,
}

impl<T> Program<T> {
    /// Links with the first of `linkers` that fits.
    pub(crate) fn link(
        [linker, other]: &[Linker<State<T>>; 2],
        component: &Component,
        tenant: Arc<Tenant>,
        label: &str,
    ) -> Result<Self> {
        let linked = linker.instantiate_pre(component).or_else(|error| {
            other.instantiate_pre(component).map_err(|_| {
                refuse(format!("{}. This host offers {OFFERED}, and nothing else", quote(&error)))
            })
        })?;
        let export = |interface: &str, name: &str| {
            let interface = component.get_export_index(None, interface)?;
            component.get_export_index(Some(&interface), name)
        };
        let handler = export(HANDLER, "describe").zip(export(HANDLER, "call"));
        let handler = handler.map(|(describe, call)| Handler { describe, call });
        let http = export(http::HANDLER, "handle");
        if handler.is_none() && http.is_none() {
            return Err(refuse(format!(
                "the component does not export {HANDLER} or {}; \
                 build it for the world atoll:space/guest or wasi:http/proxy",
                http::HANDLER
            )));
        }
        let shape = component.component_type();
        let imports_wasi = shape.imports(linker.engine()).any(|it| it.0.starts_with("wasi:"));
        Ok(Self {
            linked,
            handler,
            http,
            imports_wasi,
            accessors: Accessors::find(component),
            start_draws_random: false,
            backoff: Backoff::default(),
            tenant,
            label: label.into(),
        })
    }
}

pub(crate) fn wrong_export(name: &str, error: &wasmtime::Error) -> Error {
    refuse(format!("the export `{name}` does not have its type in {HANDLER}: {}", quote(error)))
}

/// How an export is run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// As one transaction.
    Function,
    /// Once in each of a job's workers.
    Job,
}

/// One version of a guest, loaded for one space.
pub struct Module<T: 'static> {
    pub(crate) key: ModuleKey,
    pub(crate) program: Program<T>,
    functions: Vec<String>,
    jobs: Vec<String>,
    used_at_trim: AtomicU64,
}

impl<T> Module<T> {
    pub(crate) fn new(
        key: ModuleKey,
        program: Program<T>,
        mut offer: Vec<EntryPoint>,
    ) -> Result<Self> {
        if offer.len() > MAX_FUNCTIONS {
            let count = offer.len();
            return Err(refuse(format!("it has {count} functions; at most {MAX_FUNCTIONS} fit")));
        }
        for EntryPoint { name, kind } in &offer {
            check_name("function", name).map_err(|error| refuse(error.message))?;
            if kind != "function" && kind != "job" {
                let kind = clip(kind, 64);
                return Err(refuse(format!(
                    "`{name}` is of the kind {kind:?}, but this host runs only \"function\" and \"job\""
                )));
            }
        }
        offer.sort_unstable_by(|one, other| one.name.cmp(&other.name));
        if let Some([twin, _]) = offer.windows(2).find(|pair| pair[0].name == pair[1].name) {
            return Err(refuse(format!("two functions are named `{}`; rename one", twin.name)));
        }
        let names = |kind: &str| {
            offer
                .iter()
                .filter(|entry| entry.kind == kind)
                .map(|entry| entry.name.clone())
                .collect()
        };
        let (functions, jobs) = (names("function"), names("job"));
        Ok(Self { key, program, functions, jobs, used_at_trim: AtomicU64::new(0) })
    }

    /// The SHA-256 of the uploaded bytes.
    pub fn digest(&self) -> [u8; 32] {
        self.key.1
    }

    /// The names of its functions, sorted.
    pub fn functions(&self) -> &[String] {
        &self.functions
    }

    /// The names of its jobs, sorted.
    pub fn jobs(&self) -> &[String] {
        &self.jobs
    }

    /// Whether it has a `wasi:http` handler.
    pub fn serves_http(&self) -> bool {
        self.program.http.is_some()
    }

    /// Refuses unless `name` is an export of this kind.
    pub fn check(&self, kind: Kind, name: &str) -> Result<()> {
        if (kind, name) == (Kind::Function, web::FUNCTION) {
            let lacking = || Error::not_found(format!("the module lacks {}", http::HANDLER));
            return self.serves_http().then_some(()).ok_or_else(lacking);
        }
        let has = |names: &[String]| names.binary_search_by(|it| it.as_str().cmp(name)).is_ok();
        let (word, names, others, advice) = match kind {
            Kind::Function => {
                let advice = "a job, not a function; start it with `atoll run` or POST to /jobs";
                ("function", &self.functions, &self.jobs, advice)
            }
            Kind::Job => {
                let advice = "a function, not a job; use `atoll call` or POST to /call";
                ("job", &self.jobs, &self.functions, advice)
            }
        };
        if has(names) {
            return Ok(());
        }
        if has(others) {
            return Err(Error::invalid(format!("{name:?} is {advice}")));
        }
        let known = if names.is_empty() { "none".into() } else { names.join(", ") };
        let (name, known) = (clip(name, 64), clip(&known, 1024));
        Err(Error::not_found(format!("the module has no {word} {name:?}; it has {known}")))
    }

    fn code_bytes(&self) -> usize {
        let image = self.program.linked.component().image_range();
        image.end.addr() - image.start.addr()
    }
}

impl<T> fmt::Debug for Module<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Module({} in {})", hex::encode(self.key.1), self.program.label)
    }
}

/// The modules in memory. One that is dropped from here comes back from the disk cache.
pub(crate) struct Loaded<T: 'static> {
    modules: DashMap<ModuleKey, Arc<Module<T>>, ahash::RandomState>,
    /// Held by whoever adds a module, so that the bounds hold. No call takes it.
    inserting: Mutex<()>,
    trims: AtomicU64,
}

impl<T> Loaded<T> {
    pub(crate) fn new() -> Self {
        Self { modules: DashMap::default(), inserting: Mutex::new(()), trims: AtomicU64::new(0) }
    }

    pub(crate) fn get(&self, key: &ModuleKey) -> Option<Arc<Module<T>>> {
        let module = self.modules.get(key)?.clone();
        self.touch(&module);
        Some(module)
    }

    /// The machine code of this digest, if any space of the tenant has it loaded.
    pub(crate) fn component(&self, tenant: TenantId, digest: &Digest) -> Option<Component> {
        let module = self
            .modules
            .iter()
            .find(|module| module.key.1 == *digest && module.program.tenant.id == tenant)?;
        Some(module.program.linked.component().clone())
    }

    /// Adds a module, in place of the least recently used if there is no room.
    pub(crate) fn insert(&self, module: Arc<Module<T>>) {
        self.touch(&module);
        let (_alone, modules) = (self.inserting.lock(), &self.modules);
        let bytes =
            || module.code_bytes() + modules.iter().map(|it| it.code_bytes()).sum::<usize>();
        let oldest = || modules.iter().map(|it| (it.used_at_trim.load(Relaxed), it.key)).min();
        while (modules.len() >= MAX_LOADED_MODULES || bytes() > MAX_LOADED_BYTES)
            && let Some((_, key)) = oldest()
        {
            modules.remove(&key);
        }
        modules.insert(module.key, module);
    }

    pub(crate) fn trim(&self) {
        let now = self.trims.fetch_add(1, Relaxed) + 1;
        let unused =
            |module: &Module<T>| module.used_at_trim.load(Relaxed) + MAX_UNUSED_TRIMS < now;
        let keys: Vec<_> = self.modules.iter().filter(|it| unused(it)).map(|it| it.key).collect();
        // Not by `retain`, which would unmap their code under a lock.
        keys.iter().for_each(|key| drop(self.modules.remove(key)));
    }

    fn touch(&self, module: &Module<T>) {
        module.used_at_trim.store(self.trims.load(Relaxed), Relaxed);
    }
}
