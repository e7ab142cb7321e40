//! The routes that manage a space's modules.

use super::Door;
use super::request::Request;
use super::response::{self, Response};
use atoll_cluster::SpaceRef;
use atoll_model::{Error, Result, Version, api};
use hyper::{Method, StatusCode};

impl Door {
    pub(super) async fn modules(&self, space: SpaceRef, request: Request<'_>) -> Result<Response> {
        request.report(&api::Modules { modules: self.worker.modules(space).await? })
    }

    pub(super) async fn module(
        &self,
        space: SpaceRef,
        name: &str,
        mut request: Request<'_>,
    ) -> Result<Response> {
        let module = match request.head.method {
            Method::DELETE => {
                self.worker.undeploy(space, name).await?;
                return Ok(response::empty(StatusCode::NO_CONTENT));
            }
            Method::PUT => {
                let wasm =
                    request.gather("max_module", self.cluster.limits().max_module as usize).await?;
                let guest = self.worker.compile(space, wasm.clone()).await?;
                request.confirm().await?;
                self.worker.deploy(space, name, &guest, &wasm).await?
            }
            _ => self.worker.history(space, name).await?.swap_remove(0),
        };
        Ok(response::structured(StatusCode::OK, request.reply_encoding(), &module))
    }

    pub(super) async fn history(
        &self,
        space: SpaceRef,
        name: &str,
        request: Request<'_>,
    ) -> Result<Response> {
        request.report(&api::Modules { modules: self.worker.history(space, name).await? })
    }

    pub(super) async fn rollback(
        &self,
        space: SpaceRef,
        name: &str,
        mut request: Request<'_>,
    ) -> Result<Response> {
        let asked: api::Rollback =
            request.options(self.cluster.limits()).await?.unwrap_or_default();
        let once = request.once(asked.version.as_deref().unwrap_or_default().as_bytes())?;
        let version = asked.version.map(|text| text.parse().map(Version)).transpose();
        let version = version.map_err(|_| {
            Error::invalid("\"version\" is a string of digits, as the module's history gives it")
        })?;
        let module = self.worker.rollback(space, name, version, once.as_ref()).await?;
        Ok(response::structured(StatusCode::OK, request.reply_encoding(), &module))
    }
}
