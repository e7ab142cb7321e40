//! Compiles uploads one at a time, off the async threads, taking tenants in turn.

use crate::disk::Disk;
use crate::engine::Layout;
use crate::fair::{FairSemaphore, Rules, Share};
use crate::upload::{self, quote, refuse};
use crate::{Digest, child, priority};
use atoll_model::{Code, Error, Result, TenantId};
use bytes::Bytes;
use std::sync::Arc;
use tokio::sync::oneshot;
use wasmtime::Engine;
use wasmtime::component::Component;

const MAX_WAITING_PER_TENANT: usize = 8;
const MAX_WAITING: usize = 64;

pub(crate) struct Compiler {
    engine: Engine,
    layout: Layout,
    disk: Arc<Disk>,
    queue: Arc<FairSemaphore>,
}

impl Compiler {
    pub(crate) fn new(engine: Engine, layout: Layout, disk: Disk) -> Self {
        if !child::is_enabled() {
            tracing::warn!("uploads are compiled in this process, so a crafted one can stop it");
        }
        let queue = FairSemaphore::new(Rules {
            permits: 1,
            share: Share::All,
            max_waiting_per_tenant: MAX_WAITING_PER_TENANT,
            max_waiting: MAX_WAITING,
        });
        Self { engine, layout, disk: Arc::new(disk), queue }
    }

    pub(crate) async fn cached(&self, tenant: TenantId, digest: Digest) -> Option<Component> {
        let disk = self.disk.clone();
        tokio::task::spawn_blocking(move || disk.load(&(tenant, digest))).await.ok()?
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

        let (engine, layout, disk) = (self.engine.clone(), self.layout, self.disk.clone());
        let (sender, receiver) = oneshot::channel();
        let job = move || {
            // The thread keeps the permit, as it goes on even if the uploader hangs up.
            let _permit = permit;
            priority::lower(10);
            // The same upload may have been ahead of this one in the queue.
            let cached = disk.load(&(tenant, digest)).map(Ok);
            let _ = sender.send(cached.unwrap_or_else(|| {
                let image = if child::is_enabled() {
                    child::compile(layout, &wasm)?
                } else {
                    upload::translate(&engine, &wasm)?
                };
                disk.admit(&(tenant, digest), &image).map_err(|error| {
                    refuse(format!("the module cannot be loaded: {}", quote(&error)))
                })
            }));
        };
        // Not on tokio's blocking pool, which would hold up a shutdown until the compile is done.
        std::thread::Builder::new()
            .name("atoll-compile".into())
            .spawn(job)
            .map_err(|error| Error::unavailable(format!("cannot start the compiler: {error}")))?;
        receiver.await.map_err(|_| Error::internal("the compiler ended without an answer"))?
    }
}
