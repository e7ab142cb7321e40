//! The routes for scheduled calls.

use super::Door;
use super::codec::encoding::Encoding;
use super::request::Request;
use super::response::{self, Response};
use crate::admission::auth::Caller;
use atoll_cluster::SpaceRef;
use atoll_model::job::Started;
use atoll_model::schedule::{MAX_ARGUMENT_BYTES, NewSchedule};
use atoll_model::{Error, Result};
use hyper::{Method, StatusCode};
use serde_json::value::RawValue;

impl Door {
    pub(super) async fn schedules(
        &self,
        caller: Caller,
        space: SpaceRef,
        mut request: Request<'_>,
    ) -> Result<Response> {
        if request.head.method != Method::POST {
            let [cursor] = request.query(["cursor"])?;
            let cursors = self.cursors(space)?;
            let first = hex::decode(cursors.decode(cursor)?)
                .map_err(|_| Error::invalid("the cursor is not one that a listing gave"))?;
            let mut page = self.worker.schedules(space, &first).await?;
            page.cursor = cursors.encode(page.cursor);
            return request.report_json(&page);
        }
        let [] = request.query([])?;
        let (body, once) = request.json("the size of a schedule", 2 * MAX_ARGUMENT_BYTES).await?;
        let asked: NewSchedule<&RawValue> = Encoding::Json.decode(&body, self.cluster.limits())?;
        let id = self.worker.enqueue(space, &asked, (&caller.principal(), once.as_ref())).await?;
        Ok(response::structured(StatusCode::CREATED, request.reply_encoding(), &Started { id }))
    }

    pub(super) async fn schedule(
        &self,
        space: SpaceRef,
        encoded: &str,
        request: Request<'_>,
    ) -> Result<Response> {
        let id = percent_encoding::percent_decode_str(encoded).decode_utf8().unwrap_or_default();
        if request.head.method == Method::DELETE {
            self.worker.cancel_schedule(space, &id).await?;
            return Ok(response::empty(StatusCode::NO_CONTENT));
        }
        request.report_json(&self.worker.schedule(space, &id).await?)
    }
}
