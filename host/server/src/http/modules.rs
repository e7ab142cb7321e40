//! The routes that manage a space's modules.

use super::request::Request;
use super::response::{self, Response};
use crate::host::Service;
use atoll_cluster::SpaceRef;
use atoll_model::{Error, Result, Version, api};
use hyper::{Method, StatusCode};

pub async fn all(service: &Service, space: SpaceRef, request: Request<'_>) -> Result<Response> {
    request.report(&api::Modules { modules: service.modules.list(space).await? })
}

pub async fn one(
    service: &Service,
    space: SpaceRef,
    name: &str,
    mut request: Request<'_>,
) -> Result<Response> {
    let module = match request.head.method {
        Method::DELETE => {
            service.modules.undeploy(space, name).await?;
            return Ok(response::empty(StatusCode::NO_CONTENT));
        }
        Method::PUT => {
            let wasm = request.gather("max_module", request.limits.max_module as usize).await?;
            let guest = service.modules.compile(space, wasm.clone()).await?;
            request.confirm().await?;
            service.modules.deploy(space, name, &guest, &wasm).await?
        }
        _ => service.modules.history(space, name).await?.swap_remove(0),
    };
    Ok(request.respond(StatusCode::OK, &module))
}

pub async fn history(
    service: &Service,
    space: SpaceRef,
    name: &str,
    request: Request<'_>,
) -> Result<Response> {
    request.report(&api::Modules { modules: service.modules.history(space, name).await? })
}

pub async fn rollback(
    service: &Service,
    space: SpaceRef,
    name: &str,
    mut request: Request<'_>,
) -> Result<Response> {
    let asked: api::Rollback = request.options().await?.unwrap_or_default();
    let once = request.once(asked.version.as_deref().unwrap_or_default().as_bytes())?;
    let version = asked.version.map(|text| text.parse().map(Version)).transpose();
    let version = version.map_err(|_| {
        Error::invalid("\"version\" is a string of digits, as the module's history gives it")
    })?;
    let module = service.modules.rollback(space, name, version, once.as_ref()).await?;
    Ok(request.respond(StatusCode::OK, &module))
}
