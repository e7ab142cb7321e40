//! The route for batches, which are repeated only where that cannot apply them twice.
//!
//! A cache space keeps idempotency keys only for adds. The space's kind is asked for only once an
//! attempt's outcome is unknown, so a batch that goes well costs nothing more.

use crate::api::{self, SpaceKind};
use crate::request::{Effect, JSON, Request, to_json};
use crate::{Error, Outcome, Result, Space};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

impl Space {
    /// Runs a list of [`Operation`](crate::Operation)s, or of their JSON, each as a transaction of
    /// its own. One that fails shows in its outcome, and is not retried.
    ///
    /// In a cache space, a batch that both reads and writes, or adds and overwrites, is not sent
    /// again once it may have arrived. See [`Error::may_have_committed`].
    pub async fn batch(&self, operations: &(impl Serialize + ?Sized)) -> Result<Vec<Outcome>> {
        let (body, started) = (Bytes::from(to_json(operations)?), Instant::now());
        let request = |effect| Request { effect, ..self.post("batch").body(JSON, body.clone()) };
        let client = self.client.with_one_key();
        let error = match client.json(request(Effect::KeyedUnlessCache)).await {
            Err(error) if error.may_have_committed() && error.is_transient() => error,
            outcomes => return outcomes,
        };
        if let Some(client) = client.with_time_left(started)
            && !is_idempotent_in_cache(&body)
        {
            let space = client.json::<api::Space>(Request::get(self.path())).await;
            if !space.is_ok_and(|space| space.kind != SpaceKind::Cache) {
                return Err(error);
            }
        }
        let Some(client) = client.with_time_left(started) else { return Err(error) };
        let repeated = client.json(request(Effect::Keyed)).await;
        repeated.map_err(|error| Error { in_doubt: true, ..error })
    }
}

/// Whether a second run leaves the same items and gives the same results. A `get` would see the
/// first run's writes, and a `set` or `delete` would undo an add that is not applied again.
fn is_idempotent_in_cache(batch: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Named {
        op: String,
    }
    serde_json::from_slice::<Vec<Named>>(batch).is_ok_and(|operations| {
        let has = |name: &str| operations.iter().any(|operation| operation.op == name);
        let kinds = [has("get"), has("add"), has("set") || has("delete")];
        kinds.into_iter().filter(|&has_kind| has_kind).count() <= 1
    })
}
