//! The routes that manage a space's modules.

use super::request::{Request, Target};
use super::response::{self, Response};
use atoll_model::{Error, Result, Version, api};
use hyper::{Method, StatusCode};

pub async fn all(target: &Target<'_>, request: Request<'_>) -> Result<Response> {
    request.report(&api::Modules { modules: target.service.modules.list(target.space.at).await? })
}

pub async fn one(target: &Target<'_>, name: &str, mut request: Request<'_>) -> Result<Response> {
    let &Target { service, space, .. } = target;
    let module = match request.head.method {
        Method::DELETE => {
            service.modules.undeploy(space.at, name).await?;
            return Ok(response::empty(StatusCode::NO_CONTENT));
        }
        Method::PUT => {
            let wasm = request.gather("max_module", request.limits.max_module as usize).await?;
            let guest = service.modules.compile(space.at, wasm.clone()).await?;
            request.confirm().await?;
            service.modules.deploy(space.at, name, &guest, &wasm).await?
        }
        _ => service.modules.history(space.at, name).await?.swap_remove(0),
    };
    Ok(request.respond(StatusCode::OK, &module))
}

pub async fn history(target: &Target<'_>, name: &str, request: Request<'_>) -> Result<Response> {
    let modules = target.service.modules.history(target.space.at, name).await?;
    request.report(&api::Modules { modules })
}

pub async fn rollback(
    target: &Target<'_>,
    name: &str,
    mut request: Request<'_>,
) -> Result<Response> {
    let &Target { service, space, .. } = target;
    let asked: api::Rollback = request.options().await?.unwrap_or_default();
    let once = request.once(asked.version.as_deref().unwrap_or_default().as_bytes())?;
    let version = asked.version.map(|text| text.parse().map(Version)).transpose();
    let version = version.map_err(|_| {
        Error::invalid("\"version\" is a string of digits, as the module's history gives it")
    })?;
    let module = service.modules.rollback(space.at, name, version, once.as_ref()).await?;
    Ok(request.respond(StatusCode::OK, &module))
}
