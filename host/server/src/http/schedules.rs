//! The routes for scheduled calls.

use super::codec::encoding::Encoding;
use super::cursors::Cursors;
use super::request::{Request, Target};
use super::response::{self, Response};
use atoll_model::Result;
use atoll_model::job::Started;
use atoll_model::schedule::{MAX_ARGUMENT_BYTES, NewSchedule};
use hyper::{Method, StatusCode};
use serde_json::value::RawValue;

pub async fn all(target: &Target<'_>, mut request: Request<'_>) -> Result<Response> {
    let &Target { service, space, .. } = target;
    if request.head.method != Method::POST {
        let [cursor] = request.query(["cursor"])?;
        let cursors = Cursors::of(service.cluster(), space.at)?;
        let first = hex::decode(cursors.decode(cursor)?).map_err(|_| Cursors::malformed())?;
        let mut page = service.schedules.list(space.at, &first).await?;
        page.cursor = cursors.encode(page.cursor);
        return request.report_json(&page);
    }
    let [] = request.query([])?;
    let (body, once) = request.json("the size of a schedule", 2 * MAX_ARGUMENT_BYTES).await?;
    let asked: NewSchedule<&RawValue> = Encoding::Json.decode(&body, request.limits)?;
    let id = service
        .schedules
        .enqueue(space.at, &asked, &request.caller.principal(), once.as_ref())
        .await?;
    Ok(request.respond(StatusCode::CREATED, &Started { id }))
}

pub async fn one(target: &Target<'_>, encoded: &str, request: Request<'_>) -> Result<Response> {
    let &Target { service, space, .. } = target;
    let id = percent_encoding::percent_decode_str(encoded).decode_utf8().unwrap_or_default();
    if request.head.method == Method::DELETE {
        service.schedules.cancel(space.at, &id).await?;
        return Ok(response::empty(StatusCode::NO_CONTENT));
    }
    request.report_json(&service.schedules.get(space.at, &id).await?)
}
