//! Requests to a durable space: a transaction each, sent to the lane's leader in batches.

use crate::admission::Account;
use crate::host::Service;
use atoll_cluster::message::{Answer, Question};
use atoll_cluster::{Done, SpaceRef};
use atoll_model::item::{Outcome, Request, Size};
use atoll_model::{Error, Result, codec};
use atoll_service::{Operation, Step, Work};
use atoll_txn::body;
use serde::de::DeserializeOwned;
use std::collections::VecDeque;
use std::sync::Arc;

/// The most bytes of values that one batch can bring, were each as large as an item may be.
const BATCH_BYTES: usize = 32 << 20;
/// The most items, and the most objects of the file system, that `stats` visits.
const COUNTED_ITEMS: u32 = 1_000;
const COUNTED_FILES: u32 = 10_000;

/// What a transaction has measured for `stats`.
enum Counted {
    Items(Size),
    Files(Option<Size>),
}

pub struct Durable {
    service: Arc<Service>,
    space: SpaceRef,
    account: Arc<Account>,
    waiting: VecDeque<Request>,
    done: VecDeque<Result<Outcome>>,
}

impl Durable {
    pub fn new(service: Arc<Service>, space: SpaceRef, account: Arc<Account>) -> Self {
        Self { service, space, account, waiting: VecDeque::new(), done: VecDeque::new() }
    }

    pub fn push(&mut self, request: Request) {
        self.waiting.push_back(request);
    }

    pub async fn next(&mut self) -> Option<Result<Outcome>> {
        if self.done.is_empty() {
            Box::pin(self.run_batch()).await;
        }
        self.done.pop_front()
    }

    pub async fn flush(&self, at_ms: Option<u64>) -> Result<()> {
        let (_in_progress, mut start) = (self.account.claim_request()?, None);
        loop {
            let done = self
                .service
                .operations
                .run_one(self.space, operation(Step::Flush { start, at_ms }))
                .await?;
            start = decode(&done)?;
            if start.is_none() {
                return Ok(());
            }
        }
    }

    /// What its items come to. Few are counted. For many, the files are counted and taken from what
    /// the holders last reported of the whole space. If both are many, it is not known.
    pub async fn size(&self) -> Result<Option<Size>> {
        let _in_progress = self.account.claim_request()?;
        let count = body!(|it| match it.measure_items(COUNTED_ITEMS).await? {
            Some(items) => Ok(Counted::Items(items)),
            None => it.measure_files(COUNTED_FILES).await.map(Counted::Files),
        });
        let files = match self.service.cluster().transact(self.space, count).await?.0 {
            Counted::Items(items) => return Ok(Some(items)),
            Counted::Files(None) => return Ok(None),
            Counted::Files(Some(files)) => files,
        };
        let question = Question::Size(self.space.id);
        let Answer::Size(whole) = self.service.cluster().ask(self.space.lane, question).await?
        else {
            return Err(Error::internal("the lane's leader gave no size"));
        };
        Ok(whole.map(|whole| Size {
            // The reports trail the writes.
            items: whole.items.saturating_sub(files.items).max(COUNTED_ITEMS.into()),
            bytes: whole.bytes.saturating_sub(files.bytes),
        }))
    }

    async fn run_batch(&mut self) {
        let limits = self.service.cluster().limits();
        let (most, mut values) = ((BATCH_BYTES.min(limits.max_read) / limits.max_item).max(1), 0);
        let mut batch = Vec::new();
        while values < most
            && let Some(request) = self.waiting.pop_front()
        {
            values += usize::from(request.action.needs_value());
            batch.push(operation(Step::Item(Box::new(request))));
        }
        let outcomes = match self.account.claim_request() {
            Ok(_in_progress) => self.service.operations.run(self.space, batch).await.1,
            Err(error) => vec![Err(error); batch.len()],
        };
        for done in outcomes {
            self.done.push_back(done.and_then(|done| self.outcome(&done)));
        }
    }

    fn outcome(&self, done: &Done) -> Result<Outcome> {
        let mut outcome: Outcome = decode(done)?;
        if let Some(item) = &mut outcome.item {
            if item.meta.version == 0 {
                item.meta.version = done.version.0;
            }
            // It waits here for as long as the client takes over the replies before it.
            let claim = self.account.claim_buffer(item.value.len())?;
            item.value = claim.cover(std::mem::take(&mut item.value));
        }
        Ok(outcome)
    }
}

fn operation(step: Step) -> Operation {
    Operation { work: Work::One(step), once: None }
}

fn decode<T: DeserializeOwned>(done: &Done) -> Result<T> {
    codec::decode(&done.reply).map_err(|_| Error::internal("the leader's reply is damaged"))
}
