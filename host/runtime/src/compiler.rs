//! Compiles uploads one at a time, on a thread that gives way to the rest of the node.

use crate::Digest;
use crate::disk::Disk;
use crate::fair::{Fair, Rules, Share};
use crate::upload::{self, quote, refuse};
use atoll_model::{Code, Error, Result, TenantId};
use bytes::Bytes;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use tokio::sync::oneshot;
use wasmtime::Engine;
use wasmtime::component::Component;

/// The name of the one thread whose panics are caught. A panic hook that aborts must spare it.
pub const COMPILE_THREAD: &str = "atoll-compile";

const MAX_WAITING_PER_TENANT: usize = 8;
const MAX_WAITING: usize = 64;

/// The tools recurse on nested types, and a stack overflow cannot be caught.
const STACK_BYTES: usize = 64 << 20;

pub(crate) struct Compiler {
    engine: Engine,
    disk: Arc<Disk>,
    queue: Arc<Fair>,
}

impl Compiler {
    pub(crate) fn new(engine: Engine, disk: Disk) -> Self {
        let queue = Fair::new(Rules {
            permits: 1,
            share: Share::All,
            max_waiting_per_tenant: MAX_WAITING_PER_TENANT,
            max_waiting: MAX_WAITING,
        });
        Self { engine, disk: Arc::new(disk), queue }
    }

    pub(crate) async fn cached(&self, digest: Digest) -> Option<Component> {
        let disk = self.disk.clone();
        tokio::task::spawn_blocking(move || disk.load(&digest)).await.ok()?
    }

    pub(crate) async fn compile(
        &self,
        tenant: TenantId,
        digest: Digest,
        wasm: Bytes,
    ) -> Result<Component> {
        let mut permit = self.queue.request(tenant).ok_or_else(|| {
            Error::new(Code::Overloaded, "too many modules are waiting to be compiled; retry")
        })?;
        permit.granted().await;

        let (engine, disk) = (self.engine.clone(), self.disk.clone());
        let (sender, receiver) = oneshot::channel();
        let job = move || {
            // The thread keeps the permit, as it goes on even if the uploader hangs up.
            let _permit = permit;
            lower_priority();
            let outcome = catch_unwind(AssertUnwindSafe(|| build(&engine, &disk, &digest, &wasm)));
            let _ = sender.send(outcome.unwrap_or_else(|_| {
                Err(refuse("the compiler failed on this module; rebuild it, and report this"))
            }));
        };
        std::thread::Builder::new()
            .name(COMPILE_THREAD.into())
            .stack_size(STACK_BYTES)
            .spawn(job)
            .map_err(|error| Error::unavailable(format!("cannot start the compiler: {error}")))?;
        receiver.await.map_err(|_| Error::internal("the compiler ended without an answer"))?
    }
}

fn build(engine: &Engine, disk: &Disk, digest: &Digest, wasm: &[u8]) -> Result<Component> {
    // The same upload may have been ahead of this one in the queue.
    if let Some(component) = disk.load(digest) {
        return Ok(component);
    }
    let component = Component::from_binary(engine, &upload::to_component(wasm)?)
        .map_err(|error| refuse(format!("the module cannot be compiled: {}", quote(&error))))?;
    if let Err(error) = disk.save(digest, &component) {
        tracing::warn!(
            "a compiled module is not cached, so a restart compiles it again: {error:#}"
        );
    }
    Ok(component)
}

/// Only Linux gives each thread a priority of its own. Failing to set it costs only latency.
fn lower_priority() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 10);
}
