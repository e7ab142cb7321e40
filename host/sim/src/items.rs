//! Clients of a cache space, and what they were told.

use crate::{Checker, Sim, Violation};
use atoll_cluster::cache::MIN_REGIONS;
use atoll_cluster::catalog::Command;
use atoll_model::api::{Quotas, SpaceKind};
use atoll_model::item::{Action, Expiry, Get, Outcome, Request, Store};
use atoll_model::{Code, NodeId, Result, SpaceId};
use atoll_txn::Pipeline;

const TENANT: &str = "caching";
/// The keys that random clients use.
const KEYS: u16 = 24;

/// What a client asks of one item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ItemOperation {
    /// Reads it.
    Get,
    /// Reads it, and gives it a new time to live.
    Touch(u64),
    /// Writes a value that no other call does, with a time to live or none.
    Set(Option<u64>),
    /// Removes it.
    Delete,
}

/// What a client knows of that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ItemResult {
    /// Nothing yet, or ever.
    Nothing,
    /// Nothing was done.
    Refused,
    /// It was written or removed.
    Done,
    /// There is no such item.
    Miss,
    /// It has the value of the call with this number.
    Value(usize),
}

/// One request to the cache space.
#[derive(Clone, Copy, Debug)]
pub struct ItemCall {
    /// Names the item.
    pub key: u16,
    /// What was asked.
    pub operation: ItemOperation,
    /// What was answered.
    pub result: ItemResult,
    pub(crate) started: u64,
    pub(crate) ended: u64,
}

#[derive(Default)]
pub(crate) struct ItemHistory {
    pub calls: Vec<ItemCall>,
    /// An error that no fault excuses.
    pub surprise: Option<String>,
    clock: u64,
}

/// Some are too long for one slot, or to be kept in a receipt.
fn value_of(call: usize) -> Vec<u8> {
    call.to_le_bytes().repeat([1, 1, 9, 700][call % 4])
}

impl ItemHistory {
    fn start(&mut self, key: u16, operation: ItemOperation) -> (usize, Request) {
        let id = self.calls.len();
        let get = Get { with_value: true, ..Get::default() };
        let action = match operation {
            ItemOperation::Get => Action::Get(get),
            ItemOperation::Touch(ms) => Action::Get(Get { touch: Some(Expiry::After(ms)), ..get }),
            ItemOperation::Set(ttl_ms) => Action::Store(Store {
                value: value_of(id).into(),
                expiry: ttl_ms.map_or(Expiry::Never, Expiry::After),
                ..Store::default()
            }),
            ItemOperation::Delete => Action::Delete(Default::default()),
        };
        self.clock += 1;
        let (result, started, ended) = (ItemResult::Nothing, self.clock, u64::MAX);
        self.calls.push(ItemCall { key, operation, result, started, ended });
        (id, Request { key: key.to_string().into(), action })
    }

    fn end(&mut self, id: usize, outcome: Result<Outcome>) {
        self.clock += 1;
        let call = &mut self.calls[id];
        let result = match (outcome, call.operation) {
            (Err(error), _) if error.code == Code::OutcomeUnknown => return,
            (Err(error), _) if error.code == Code::Unavailable => Ok(ItemResult::Refused),
            (Err(error), _) => Err(error.to_string()),
            (Ok(_), ItemOperation::Set(_) | ItemOperation::Delete) => Ok(ItemResult::Done),
            (Ok(Outcome { item: None, .. }), _) => Ok(ItemResult::Miss),
            (Ok(Outcome { item: Some(item), .. }), _) => {
                let writer = item.value.first_chunk().map(|bytes| usize::from_le_bytes(*bytes));
                let whole = writer.filter(|&writer| item.value == value_of(writer));
                whole.map(ItemResult::Value).ok_or_else(|| "a value that nobody wrote".into())
            }
        };
        match result {
            Ok(result) => (call.result, call.ended) = (result, self.clock),
            Err(cause) => self.surprise = Some(format!("{call:?} gave {cause}")),
        }
        tracing::debug!("item call {id} ends: {call:?}");
    }
}

impl Sim {
    /// Makes the cache space, for a tenant of its own that may have `max_objects`.
    pub fn add_cache(&mut self, max_objects: Option<u64>) -> Result<SpaceId, Violation> {
        let quotas = Quotas { max_objects, ..Quotas::default() };
        self.insist(Command::PutTenant { name: TENANT.into(), quotas })?;
        let tenant = self.look_up(|catalog| Some(catalog.tenant(TENANT)?.0))?;
        let (name, kind) = (TENANT.into(), Some(SpaceKind::Cache));
        let (depth, isolation, replication) = Default::default();
        let identity = Some(atoll_model::SpaceIdentity::new(u128::MAX));
        self.insist(Command::PutSpace {
            tenant,
            name,
            depth,
            isolation,
            kind,
            replication,
            identity,
        })?;
        let space = self.look_up(|catalog| Some(catalog.space(TENANT, TENANT)?.0.id))?;
        Ok(*self.cache.insert(space))
    }

    /// Sends requests to a node in one pipeline, and does not wait. It gives the first's number.
    pub fn send_items(&mut self, node: NodeId, operations: &[(u16, ItemOperation)]) -> usize {
        let (space, history) = (self.cache.expect("there is a cache space"), self.items.clone());
        let first = history.borrow().calls.len();
        let (ids, requests): (Vec<_>, Vec<_>) = operations
            .iter()
            .map(|&(key, operation)| history.borrow_mut().start(key, operation))
            .unzip();
        drop(self.world.spawn(node, async move |cluster, _| {
            let known = cluster.catalog().spaces.get(&space).map(|it| it.cache_regions);
            let mut pipeline = Pipeline::new(cluster, space, known.unwrap_or(MIN_REGIONS));
            requests.into_iter().for_each(|request| pipeline.push(request));
            for id in ids {
                let outcome = pipeline.next().await.expect("a request has an outcome");
                history.borrow_mut().end(id, outcome);
            }
        }));
        first
    }

    /// Sends one request to a node, and waits for its answer.
    pub fn item(
        &mut self,
        node: NodeId,
        key: u16,
        operation: ItemOperation,
    ) -> Result<ItemResult, Violation> {
        let id = self.send_items(node, &[(key, operation)]);
        self.until("a cache request ends", |sim| {
            Some(sim.item_calls()[id].result).filter(|&result| result != ItemResult::Nothing)
        })
    }

    /// Every request to the cache space so far.
    pub fn item_calls(&self) -> std::cell::Ref<'_, [ItemCall]> {
        std::cell::Ref::map(self.items.borrow(), |history| &history.calls[..])
    }

    pub(crate) fn send_random_items(&mut self, node: NodeId) {
        let rng = &mut self.world.rng;
        let count = rng.usize(1..5);
        let operation = |_| {
            let operation = match rng.u8(..20) {
                0..12 => ItemOperation::Get,
                12 => ItemOperation::Touch(rng.u64(1..3_000)),
                13 => ItemOperation::Delete,
                14 => ItemOperation::Set(Some(rng.u64(1..1_500))),
                _ => ItemOperation::Set(None),
            };
            (rng.u16(..KEYS), operation)
        };
        let operations: Vec<_> = (0..count).map(operation).collect();
        self.send_items(node, &operations);
    }

    /// Demands that every node of a settled cluster serves every key.
    pub(crate) fn read_all_items(&mut self) -> Result<(), Violation> {
        for node in
            self.world.running().into_iter().filter(|_| self.cache.is_some()).collect::<Vec<_>>()
        {
            let operations: Vec<_> = (0..KEYS).map(|key| (key, ItemOperation::Get)).collect();
            let first = self.send_items(node, &operations);
            self.until("the cache answers", |sim| {
                let has_ended =
                    sim.item_calls()[first..].iter().all(|it| it.result != ItemResult::Nothing);
                (has_ended || sim.world.cluster(node).is_none()).then_some(())
            })?;
            let is_refused =
                self.item_calls()[first..].iter().any(|it| it.result == ItemResult::Refused);
            if is_refused && self.world.running().contains(&node) {
                return Checker::Liveness.fails(format!("node {node} refuses cache requests"));
            }
        }
        Ok(())
    }
}
