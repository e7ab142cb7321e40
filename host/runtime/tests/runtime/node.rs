//! A runtime to test, and the guests loaded into it.

use crate::space::Space;
use atoll_model::api::Isolation;
use atoll_model::guest::{Origin, Owner};
use atoll_model::{Format, Limits, Payload, Result, SpaceId, TenantId};
use atoll_runtime::{Config, Module, Runtime};
use serde_json::Value;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tempfile::TempDir;

/// A time limit that no test reaches, however busy the machine.
pub const FOREVER: Duration = Duration::from_secs(600);

pub struct Node {
    pub runtime: Arc<Runtime<Box<Space>>>,
    pub cache: Arc<TempDir>,
}

#[derive(Clone)]
pub struct Guest {
    runtime: Arc<Runtime<Box<Space>>>,
    pub module: Arc<Module<Box<Space>>>,
    pub isolation: Isolation,
    instances_before: u64,
}

pub fn built(name: &str) -> Vec<u8> {
    let path =
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../../target/guests/{name}.wasm"));
    std::fs::read(&path)
        .unwrap_or_else(|error| panic!("{path:?}: {error}; run scripts/build-guests"))
}

pub fn owner(tenant: u64, space: u64) -> Owner {
    Owner { tenant: TenantId(tenant), space: SpaceId(space), label: format!("t{tenant}/s{space}") }
}

pub fn origin(function: &str) -> Origin {
    let (space, principal) = Default::default();
    Origin { space, module: "guest".into(), function: function.into(), principal }
}

pub fn time_limit(function_time: Duration) -> Limits {
    Limits { function_time, ..Limits::default() }
}

impl Node {
    pub fn new() -> Self {
        Self::with(time_limit(FOREVER), 16)
    }

    pub fn with(limits: Limits, max_instances: usize) -> Self {
        Self::on(Arc::new(TempDir::new().unwrap()), limits, max_instances)
    }

    pub fn restart(self) -> Self {
        Self::on(self.cache, time_limit(FOREVER), 16)
    }

    fn on(cache: Arc<TempDir>, limits: Limits, max_instances: usize) -> Self {
        let (cache_dir, instance_memory) = (cache.path().into(), 8 * limits.function_memory);
        let log_sink: atoll_runtime::LogSink = Arc::new(|_, _, _| ());
        let wall_clock = Arc::new(|| crate::space::NOW_MS);
        let config = Config {
            cache_dir,
            limits,
            cores: 1,
            max_instances,
            instance_memory,
            log_sink,
            wall_clock,
        };
        Self { runtime: Arc::new(Runtime::new(config).unwrap()), cache }
    }

    pub async fn upload(&self, owner: Owner, wasm: Vec<u8>) -> Result<Guest> {
        let module = self.runtime.compile(&owner, wasm.into()).await?;
        let (runtime, instances_before) = (self.runtime.clone(), self.runtime.instances_started());
        Ok(Guest { runtime, module, isolation: Isolation::Pooled, instances_before })
    }

    /// Loads a guest into the tenant's one space.
    pub async fn deploy(&self, tenant: u64, name: &str) -> Guest {
        self.upload(owner(tenant, tenant), built(name)).await.unwrap()
    }
}

impl Guest {
    pub async fn call_raw(
        &self,
        space: Box<Space>,
        function: &str,
        argument: &Payload,
    ) -> (Box<Space>, Result<Payload>) {
        self.runtime.call(&self.module, origin(function), argument, self.isolation, space).await
    }

    pub async fn call_in(
        &self,
        space: &mut Box<Space>,
        function: &str,
        args: Value,
    ) -> Result<Value> {
        let argument = Payload { format: Format::Json, body: args.to_string().into() };
        let result;
        (*space, result) = self.call_raw(std::mem::take(space), function, &argument).await;
        Ok(serde_json::from_slice(&result?.body).unwrap())
    }

    pub async fn call(&self, function: &str, args: Value) -> Result<Value> {
        self.call_in(&mut Box::default(), function, args).await
    }

    /// What the probe counts in a global.
    pub async fn count(&self) -> Value {
        self.call("counter", Value::Null).await.unwrap()
    }

    /// How many instances the node has made since the upload.
    pub fn new_instances(&self) -> u64 {
        self.runtime.instances_started() - self.instances_before
    }

    /// Makes a call, and says whether that found an instance to reuse.
    pub async fn is_warm(&self) -> bool {
        let before = self.new_instances();
        assert_eq!(self.count().await, 1);
        self.new_instances() == before
    }

    pub fn spawn(
        &self,
        mut space: Box<Space>,
        function: &'static str,
        args: Value,
    ) -> tokio::task::JoinHandle<Result<Value>> {
        let guest = self.clone();
        tokio::spawn(async move { guest.call_in(&mut space, function, args).await })
    }
}
