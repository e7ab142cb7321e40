//! Clients of a cache space, and what they were told.

use crate::{Checker, Sim, Violation};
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
pub enum Deed {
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
pub enum Told {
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
    pub deed: Deed,
    /// What was answered.
    pub told: Told,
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
    fn start(&mut self, key: u16, deed: Deed) -> (usize, Request) {
        let id = self.calls.len();
        let get = Get { with_value: true, ..Get::default() };
        let action = match deed {
            Deed::Get => Action::Get(get),
            Deed::Touch(ms) => Action::Get(Get { touch: Some(Expiry::After(ms)), ..get }),
            Deed::Set(ttl_ms) => Action::Store(Store {
                value: value_of(id).into(),
                expiry: ttl_ms.map_or(Expiry::Never, Expiry::After),
                ..Store::default()
            }),
            Deed::Delete => Action::Delete(Default::default()),
        };
        self.clock += 1;
        let (told, started, ended) = (Told::Nothing, self.clock, u64::MAX);
        self.calls.push(ItemCall { key, deed, told, started, ended });
        (id, Request { key: key.to_string().into(), action })
    }

    fn end(&mut self, id: usize, outcome: Result<Outcome>) {
        self.clock += 1;
        let call = &mut self.calls[id];
        let told = match (outcome, call.deed) {
            (Err(error), _) if error.code == Code::OutcomeUnknown => return,
            (Err(error), _) if error.code == Code::Unavailable => Ok(Told::Refused),
            (Err(error), _) => Err(error.to_string()),
            (Ok(_), Deed::Set(_) | Deed::Delete) => Ok(Told::Done),
            (Ok(Outcome { item: None, .. }), _) => Ok(Told::Miss),
            (Ok(Outcome { item: Some(item), .. }), _) => {
                let writer = item.value.first_chunk().map(|bytes| usize::from_le_bytes(*bytes));
                let whole = writer.filter(|&writer| item.value == value_of(writer));
                whole.map(Told::Value).ok_or_else(|| "a value that nobody wrote".into())
            }
        };
        match told {
            Ok(told) => (call.told, call.ended) = (told, self.clock),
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
    pub fn send_items(&mut self, node: NodeId, deeds: &[(u16, Deed)]) -> usize {
        let (space, history) = (self.cache.expect("there is a cache space"), self.items.clone());
        let first = history.borrow().calls.len();
        let (ids, requests): (Vec<_>, Vec<_>) =
            deeds.iter().map(|&(key, deed)| history.borrow_mut().start(key, deed)).unzip();
        drop(self.world.spawn(node, async move |cluster, _| {
            let mut pipeline = Pipeline::new(cluster, space);
            requests.into_iter().for_each(|request| pipeline.push(request));
            for id in ids {
                let outcome = pipeline.next().await.expect("a request has an outcome");
                history.borrow_mut().end(id, outcome);
            }
        }));
        first
    }

    /// Sends one request to a node, and waits for its answer.
    pub fn item(&mut self, node: NodeId, key: u16, deed: Deed) -> Result<Told, Violation> {
        let id = self.send_items(node, &[(key, deed)]);
        self.until("a cache request ends", |sim| {
            Some(sim.item_calls()[id].told).filter(|&told| told != Told::Nothing)
        })
    }

    /// Every request to the cache space so far.
    pub fn item_calls(&self) -> std::cell::Ref<'_, [ItemCall]> {
        std::cell::Ref::map(self.items.borrow(), |history| &history.calls[..])
    }

    pub(crate) fn send_random_items(&mut self, node: NodeId) {
        let rng = &mut self.world.rng;
        let count = rng.usize(1..5);
        let deed = |_| {
            let deed = match rng.u8(..20) {
                0..12 => Deed::Get,
                12 => Deed::Touch(rng.u64(1..3_000)),
                13 => Deed::Delete,
                14 => Deed::Set(Some(rng.u64(1..1_500))),
                _ => Deed::Set(None),
            };
            (rng.u16(..KEYS), deed)
        };
        let deeds: Vec<_> = (0..count).map(deed).collect();
        self.send_items(node, &deeds);
    }

    /// Demands that every node of a settled cluster serves every key.
    pub(crate) fn read_all_items(&mut self) -> Result<(), Violation> {
        for node in
            self.world.running().into_iter().filter(|_| self.cache.is_some()).collect::<Vec<_>>()
        {
            let deeds: Vec<_> = (0..KEYS).map(|key| (key, Deed::Get)).collect();
            let first = self.send_items(node, &deeds);
            self.until("the cache answers", |sim| {
                let has_ended = sim.item_calls()[first..].iter().all(|it| it.told != Told::Nothing);
                (has_ended || sim.world.cluster(node).is_none()).then_some(())
            })?;
            let is_refused = self.item_calls()[first..].iter().any(|it| it.told == Told::Refused);
            if is_refused && self.world.running().contains(&node) {
                return Checker::Liveness.fails(format!("node {node} refuses cache requests"));
            }
        }
        Ok(())
    }
}
