//! The routes for a space, its modules and its transactions.

use crate::request::{Effect, JSON, Request, from_json, name, to_json};
use crate::{Client, Error, Outcome, Result, Upload, api};
use bytes::Bytes;
use hyper::Method;
use hyper::header::CONTENT_TYPE;
use serde::{Serialize, de::DeserializeOwned};
use std::time::Duration;

/// A node compiles a module before it replies, which takes long for a large one.
const COMPILE_TIME: Duration = Duration::from_secs(300);

/// A handle to one space.
#[derive(Clone)]
pub struct Space {
    pub(crate) client: Client,
    path: String,
}

/// What a function returned, as it was sent.
#[derive(Clone, Debug)]
pub struct Returned {
    pub content_type: String,
    pub body: Bytes,
}

impl Returned {
    /// Reads the result as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        from_json(if self.body.is_empty() { b"null" } else { &self.body })
    }
}

impl Space {
    pub(crate) fn new(client: Client, full_name: &str) -> Result<Self> {
        let (tenant, space) = full_name.split_once('/').ok_or_else(|| {
            Error::input(format!("{full_name:?} does not name a space: write TENANT/SPACE"))
        })?;
        let path = format!("/v1/spaces/{}/{}", name("tenant", tenant)?, name("space", space)?);
        Ok(Self { client, path })
    }

    /// The client that it goes through.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The path under which the space's routes lie.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// Creates the space if it does not exist.
    pub async fn create(&self, options: &api::SpaceOptions) -> Result<api::Space> {
        self.client.json(Request::put(self.path.clone()).json(options)?).await
    }

    /// The space's kind and isolation.
    pub async fn describe(&self) -> Result<api::Space> {
        self.client.json(Request::get(&self.path)).await
    }

    /// Deletes the space with all its objects and modules.
    pub async fn destroy(&self) -> Result<()> {
        self.client.remove(self.path.clone()).await
    }

    /// Uploads a module. Every call that starts after this returns runs the new version.
    pub async fn deploy(&self, module: &str, wasm: impl Into<Upload>) -> Result<api::Module> {
        let request = Request::put(self.module_path(module)?).body("application/wasm", wasm);
        self.client.json(Request { patience: COMPILE_TIME, ..request }).await
    }

    /// The deployed modules.
    pub async fn modules(&self) -> Result<Vec<api::Module>> {
        let request = Request::get(format!("{}/modules", self.path));
        Ok(self.client.json::<api::Modules>(request).await?.modules)
    }

    /// One module's version and functions.
    pub async fn module(&self, module: &str) -> Result<api::Module> {
        self.client.json(Request::get(self.module_path(module)?)).await
    }

    /// The versions of a module that are kept, the running one first.
    pub async fn history(&self, module: &str) -> Result<Vec<api::Module>> {
        let request = Request::get(format!("{}/history", self.module_path(module)?));
        Ok(self.client.json::<api::Modules>(request).await?.modules)
    }

    /// Makes the code of a version run again; by default, the code before the running one.
    pub async fn rollback(&self, module: &str, version: Option<&str>) -> Result<api::Module> {
        let request = self.post(&format!("modules/{}/rollback", name("module", module)?));
        let request = request.json(&api::Rollback { version: version.map(Into::into) })?;
        self.client.json(Request { patience: COMPILE_TIME, ..request }).await
    }

    /// Deletes a module. The objects that it wrote stay.
    pub async fn delete_module(&self, module: &str) -> Result<()> {
        self.client.remove(self.module_path(module)?).await
    }

    /// Calls a function that takes and gives JSON.
    pub async fn call<T: DeserializeOwned>(
        &self,
        module: &str,
        function: &str,
        argument: &(impl Serialize + ?Sized),
    ) -> Result<T> {
        self.call_raw(module, function, JSON, to_json(argument)?).await?.json()
    }

    /// Calls a function with an argument of any content type.
    pub async fn call_raw(
        &self,
        module: &str,
        function: &str,
        content_type: &str,
        argument: impl Into<Upload>,
    ) -> Result<Returned> {
        let request = Request::new(Method::POST, self.call_path(module, function)?, Effect::Keyed);
        self.fetch(request.body(content_type, argument)).await
    }

    /// Sends a module's `wasi:http` handler a GET of `/path`. If it answers with a status other
    /// than 2xx, that is an [`ErrorKind::Handler`](crate::ErrorKind::Handler), and is not retried.
    pub async fn visit(&self, module: &str, path: &str) -> Result<Returned> {
        let path = format!("{}/http/{}/{path}", self.path, name("module", module)?);
        self.fetch(Request::new(Method::GET, path, Effect::Keyed)).await
    }

    async fn fetch(&self, request: Request) -> Result<Returned> {
        let (reply, body) = self.client.gather(request).await?;
        let content_type = reply.header(CONTENT_TYPE).unwrap_or_default().to_owned();
        Ok(Returned { content_type, body })
    }

    /// The path at which a function is called.
    pub fn call_path(&self, module: &str, function: &str) -> Result<String> {
        let (module, function) = (name("module", module)?, name("function", function)?);
        Ok(format!("{}/call/{module}/{function}", self.path))
    }

    /// Runs a list of [`Operation`](crate::Operation)s, or of their JSON, as one transaction.
    pub async fn txn(&self, operations: &(impl Serialize + ?Sized)) -> Result<Vec<Outcome>> {
        self.client.json(self.post("txn").json(operations)?).await
    }

    pub(crate) fn post(&self, route: &str) -> Request {
        Request::new(Method::POST, format!("{}/{route}", self.path), Effect::Keyed)
    }

    fn module_path(&self, module: &str) -> Result<String> {
        Ok(format!("{}/modules/{}", self.path, name("module", module)?))
    }
}
