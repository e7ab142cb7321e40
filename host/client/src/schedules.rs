//! The routes for scheduled calls.

use crate::request::{Request, escape};
use crate::{Result, Space};
use atoll_model::job::Started;
use atoll_model::schedule::{NewSchedule, Schedule, Schedules};
use serde::Serialize;
use serde_json::value::RawValue;

impl Space {
    /// Schedules a call, and gives its id.
    pub async fn enqueue(&self, call: &NewSchedule<impl Serialize>) -> Result<String> {
        Ok(self.client.json::<Started>(self.post("schedules").json(call)?).await?.id)
    }

    /// All calls that are waiting or have failed, in order of their ids.
    pub async fn schedules(&self) -> Result<Vec<Schedule<Box<RawValue>>>> {
        let (mut schedules, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(first) = cursor {
            let path = format!("{}/schedules?cursor={}", self.path(), escape(first.as_bytes()));
            let page: Schedules<_> = self.client.json(Request::get(path)).await?;
            schedules.extend(page.schedules);
            cursor = page.cursor;
        }
        Ok(schedules)
    }

    /// Deletes a schedule. Its call does not commit after this returns.
    pub async fn cancel_schedule(&self, id: &str) -> Result<()> {
        let path = format!("{}/schedules/{}", self.path(), escape(id.as_bytes()));
        self.client.remove(path).await
    }
}
