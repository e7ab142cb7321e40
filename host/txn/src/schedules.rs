//! Calls that are to be made later.
//!
//! A schedule is two cells: its plan, and a timer that expires when it is due. So the primary of
//! its region finds it as it finds any expired cell, in memory or on disk, and a schedule costs
//! nothing until then. The transaction that makes the call also moves the timer on. Two that try
//! conflict, and so the call is applied once.

use crate::Transaction;
use atoll_cluster::Write;
use atoll_model::schedule::{Plan, check_id};
use atoll_model::{
    CellKey, CellKind, Code, Content, Error, Head, KeyRange, Objects, Result, codec,
};

/// How long a call that has failed, and does not repeat, can still be looked at.
const FAILURE_MS: u64 = 7 * 24 * 3_600_000;

fn plan_key(id: &str) -> CellKey {
    CellKey::new(CellKind::Schedule, id.as_bytes())
}

fn timer_key(id: &str) -> CellKey {
    CellKey::new(CellKind::Timer, id.as_bytes())
}

impl Transaction {
    /// Stores a new plan, provided that the running version of its module has its function.
    pub(crate) async fn add_plan(&mut self, id: &str, plan: &Plan) -> Result<()> {
        check_id(id).and(plan.check())?;
        let Plan { module, function, .. } = plan;
        let (code, cause) = match self.releases(module).await?.first().map(|it| &it.exports) {
            Some(exports) if exports.functions.contains(function) => {
                return self.put_plan(id, plan);
            }
            Some(exports) if exports.jobs.contains(function) => {
                (Code::Invalid, format!("it is a job of {module:?}, not a function"))
            }
            Some(_) => (
                Code::NotFound,
                format!(
                    "the module {module:?} has no function of that name; see `atoll module show`"
                ),
            ),
            None => {
                (Code::NotFound, format!("the space has no module {module:?}; deploy it first"))
            }
        };
        Err(Error::new(code, format!("cannot schedule {function:?}: {cause}")))
    }

    fn put_plan(&mut self, id: &str, plan: &Plan) -> Result<()> {
        self.store(plan_key(id), codec::encode(plan), None)?;
        self.0.cells.put(timer_key(id), Head::new(Content::Inline(Vec::new()), Some(plan.at_ms)));
        Ok(())
    }

    pub(crate) async fn remove_plan(&mut self, id: &str) -> Result<bool> {
        check_id(id)?;
        let exists = self.metadata(&plan_key(id)).await?.is_some();
        if exists {
            self.remove(plan_key(id))?;
            self.0.cells.delete(timer_key(id));
        }
        Ok(exists)
    }

    /// A schedule's plan. One that a crafted backup has spoilt counts as missing.
    pub async fn plan(&mut self, id: &str) -> Result<Option<Plan>> {
        let bytes = self.load(&plan_key(id)).await?;
        let plan = bytes.and_then(|bytes| codec::decode::<Plan>(&bytes).ok());
        let Some(plan) = plan.filter(|plan| plan.check().is_ok()) else { return Ok(None) };
        // Setting the lane's time back moves the timer, and not the time within the plan.
        let is_put = matches!(self.0.cells.writes.get(&timer_key(id)), Some(Write::Put(_)));
        let due_ms = if is_put { None } else { self.due_ms(id).await? };
        Ok(Some(Plan { at_ms: due_ms.unwrap_or(plan.at_ms), ..plan }))
    }

    /// When a schedule's stored timer expires.
    async fn due_ms(&mut self, id: &str) -> Result<Option<u64>> {
        let Some(timer) = self.0.cells.get_stored(&timer_key(id)).await? else { return Ok(None) };
        Ok(self.0.cells.decode(timer.bytes)?.expires_at_ms)
    }

    /// About `limit` schedules from the id `first` on, and the id to go on from.
    pub async fn plans(
        &mut self,
        first: &[u8],
        limit: u32,
    ) -> Result<(Vec<(String, Plan)>, Option<Vec<u8>>)> {
        let range = KeyRange { start: first.into(), end: None };
        let (page, mut plans) = (self.list(CellKind::Schedule, range, limit).await?, Vec::new());
        for id in page.entries.into_iter().filter_map(|(id, _)| String::from_utf8(id).ok()) {
            plans.extend(self.plan(&id).await?.map(|plan| (id, plan)));
        }
        Ok((plans, page.rest.map(|rest| rest.start)))
    }

    /// If a schedule is due, moves it on to its next time or deletes it, and gives the call to make.
    pub async fn take_due(&mut self, id: &str) -> Result<Option<Plan>> {
        let now_ms = self.now_ms();
        if self.due_ms(id).await?.is_none_or(|at| at > now_ms) {
            return Ok(None);
        }
        self.0.cells.delete(timer_key(id));
        let Some(plan) = self.plan(id).await? else { return Ok(None) };
        match plan.next_ms(now_ms) {
            Some(at_ms) => self.put_plan(id, &Plan { at_ms, error: None, ..plan.clone() })?,
            None => self.remove(plan_key(id))?,
        }
        Ok(Some(plan))
    }

    /// Undoes all that it has written, and records instead that the call of a plan that was due has failed.
    pub fn fail_due(&mut self, id: &str, plan: Plan, error: Error) -> Result<()> {
        self.discard_writes();
        self.waive_room();
        let plan = Plan { error: Some(error), ..plan };
        if let Some(at_ms) = plan.next_ms(self.now_ms()) {
            return self.put_plan(id, &Plan { at_ms, ..plan });
        }
        self.0.cells.delete(timer_key(id));
        self.store(plan_key(id), codec::encode(&plan), Some(FAILURE_MS))
    }
}
