//! A node: its shards and its control part, behind one interface for a driver.
//!
//! The design is shared-nothing. A [`Shard`] owns some lanes, with their logs, validators and
//! cells, and some cache regions. The control part owns what a node has only once: its place in the
//! coordinator, its heartbeats, its clock, and the division of memory and disk. Each [`Part`] has a
//! lock of its own, and every message is for exactly one.
//!
//! - A shard never locks another part. The control part locks shards, to hand them the catalog and
//!   their budgets and to collect their reports. So there is no cycle to deadlock on.
//! - Requests read the catalog as an immutable snapshot, with no lock. It is published only once
//!   every shard has it, and a heartbeat names only a published one.
//! - Which shard has a lane is neither stored nor told to other nodes. So a data folder opens with
//!   any number of shards, and the nodes of a cluster may differ.
//!
//! One space has one validator, and so one shard. Nothing here splits a lane.

use crate::catalog::{Catalog, TokenHash};
use crate::clock;
use crate::context::Context;
use crate::control::{self, Control};
use crate::message::{Address, Answer, Message, Question, Vitals};
use crate::rates::Rates;
use crate::shard::{Shard, Shards};
use crate::{CommitId, Config, Pending, SessionId, SpaceRef, Time};
use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use atoll_model::{CellKey, LaneId, NodeId, Result, SpaceId, TenantId, codec};
use atoll_store::log::{Images, Record};
use atoll_store::tier::{Checkpointed, Fault, Load, Loaded};
use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// What a node starts from.
pub struct Start {
    /// Its id.
    pub me: NodeId,
    /// Seeds all its random choices, and must differ from one start to the next.
    pub seed: u64,
    /// Keys the hash tables of cache spaces. It is to be secret.
    pub hash_key: u128,
    /// What its log holds.
    pub images: Images,
    /// What its checkpoint holds.
    pub checkpoint: Checkpointed,
    /// For the founder: its folder's name and the admin token. They count only if the log is empty.
    pub founding: Option<(String, TokenHash)>,
}

/// Names a part of a node that is stepped by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Part(usize);

impl Part {
    /// The control part.
    pub const CONTROL: Self = Self(0);

    fn shard(index: usize) -> Self {
        Self(index + 1)
    }

    /// Lanes are numbered as they are made, and take new spaces in turn, so this spreads them evenly.
    pub(crate) fn of_lane(lane: LaneId, shards: usize) -> Self {
        match lane {
            LaneId::COORDINATOR => Self::CONTROL,
            _ => Self::shard(lane.0 as usize % shards),
        }
    }

    /// A node's regions are neighbours, so this spreads them evenly too.
    pub(crate) fn of_region(region: u16, shards: usize) -> Self {
        Self::shard(usize::from(region) % shards)
    }

    /// Its place among [`Node::parts`].
    pub fn index(self) -> usize {
        self.0
    }
}

/// News for one part of a node.
pub enum Input {
    /// A message from a node that has proved that it belongs to this cluster.
    Message(NodeId, Message),
    /// [`crate::TICK_MS`] have passed. A late tick is not made up for.
    Tick,
    /// The part's [`LogWrite`] with this sequence number is synced.
    Written(u64),
    /// What came of the part's [`DiskRead`] with this id.
    Loaded(u64, Result<Loaded, Fault>),
}

/// What steps leave for the driver to do. The driver empties it.
#[derive(Default)]
pub struct Output {
    /// Messages to send.
    pub messages: Vec<(NodeId, Message)>,
    /// Records to append to the log. A part has no more until it is told that these are synced.
    pub write: Option<LogWrite>,
    /// Reads of the checkpoint. Any number may be under way, up to a bound.
    pub reads: Vec<DiskRead>,
    /// Operations to run for other nodes.
    pub forwarded: Vec<Forwarded>,
    /// Whether the shards have been told something, and are to be stepped.
    pub wakes_shards: bool,
    /// Whether [`Control::poll_flush`] should be called, though it may give nothing yet.
    pub has_flush_steps: bool,
}

/// One part's records for the log. They go into one frame, alone or with those of other parts.
pub struct LogWrite {
    /// Who waits for it.
    pub part: Part,
    /// Its number among that part's writes.
    pub sequence: u64,
    /// The records, in order.
    pub records: Vec<(LaneId, Record)>,
}

/// One read of the checkpoint.
pub struct DiskRead {
    /// Who waits for it.
    pub part: Part,
    /// What that part knows it by.
    pub id: u64,
    /// The space to read.
    pub space: SpaceId,
    /// What to read of it.
    pub load: Load,
}

/// Operations that another node has sent to this one, as their lane's leader, to run in order.
pub struct Forwarded {
    pub space: SpaceRef,
    /// The only term in which they may commit.
    pub term: u64,
    /// Each with the id under which to commit or conclude it.
    pub operations: Vec<(CommitId, Bytes)>,
}

/// What both requests and the control part use, without the control part's lock.
pub(crate) struct Shared {
    pub shards: Shards,
    pub rates: Rates,
    pub catalog: ArcSwap<Catalog>,
    pub has_synced: AtomicBool,
    /// The cluster's time less the steady clock, once that is known.
    pub clock_offset_ms: ArcSwapOption<i64>,
}

/// One member of the cluster. Any number of threads may use it at once.
pub struct Node {
    id: NodeId,
    config: Config,
    shared: Arc<Shared>,
    control: Mutex<Control>,
}

impl Node {
    /// Resumes from what was stored, or starts anew. It fails on a checkpoint that it cannot read.
    pub fn new(config: Config, now: Time, mut start: Start) -> Result<Self, codec::DecodeError> {
        let mut rng = fastrand::Rng::with_seed(start.seed);
        let session = SessionId { node: start.me, nonce: rng.u64(..) };
        let mut context = |part| Context::new(start.me, part, config.clone(), now, rng.u64(..));
        let mut cx = context(Part::CONTROL);
        let contexts = (0..config.shards).map(Part::shard).map(context).collect();
        let coordinator = control::open_coordinator(&mut cx, &mut start);
        let catalog = Arc::new(coordinator.catalog.clone());
        let shared = Arc::new(Shared {
            shards: Shards::open(contexts, session, &catalog, start)?,
            rates: Rates::default(),
            catalog: catalog.into(),
            has_synced: AtomicBool::new(false),
            clock_offset_ms: ArcSwapOption::empty(),
        });
        let control = Control::new(cx, session, coordinator, shared.clone()).into();
        Ok(Self { id: session.node, config, shared, control })
    }

    /// This node's id.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// This node's settings.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The latest catalog that this node has. It does not change while it is held.
    pub fn catalog(&self) -> Guard<Arc<Catalog>> {
        self.shared.catalog.load()
    }

    /// Whether the catalog has been current in the last ten seconds.
    pub fn has_synced(&self) -> bool {
        self.shared.has_synced.load(Ordering::Acquire)
    }

    /// The time to go by, given the machine's: its wall time is the cluster's if that is far off.
    pub fn time_at(&self, machine: Time) -> Time {
        clock::correct(machine, self.shared.clock_offset_ms.load().as_deref().copied())
    }

    /// The control part first, and then the shards.
    pub fn parts(&self) -> impl DoubleEndedIterator<Item = Part> + use<> {
        (0..=self.config.shards).map(Part)
    }

    /// All parts but the control part.
    pub fn shard_parts(&self) -> impl Iterator<Item = Part> + use<> {
        (0..self.config.shards).map(Part::shard)
    }

    /// The part that has a lane, or the coordinator.
    pub fn part_of(&self, lane: LaneId) -> Part {
        Part::of_lane(lane, self.config.shards)
    }

    /// The part that has a region of the cache spaces.
    pub fn part_of_region(&self, region: u16) -> Part {
        Part::of_region(region, self.config.shards)
    }

    /// The part that a message is for.
    pub fn recipient(&self, message: &Message) -> Part {
        match message.address() {
            Address::Node => Part::CONTROL,
            Address::Lane(lane) => self.part_of(lane),
            Address::Region(region) => self.part_of_region(region),
        }
    }

    /// Locks the control part, which has the node's own state: see [`Control`]. Whoever changes that
    /// steps it afterwards, or leaves it to the next tick.
    pub fn control(&self) -> MutexGuard<'_, Control> {
        self.control.lock()
    }

    /// Locks the shard that has a lane. It is never held while a guest runs or anything is awaited.
    pub fn shard(&self, lane: LaneId) -> MutexGuard<'_, Shard> {
        self.shared
            .shards
            .lock(self.part_of(lane).0.checked_sub(1).expect("the coordinator has no shard"))
    }

    /// Locks the shard that has a region of the cache spaces.
    pub fn shard_of_region(&self, region: u16) -> MutexGuard<'_, Shard> {
        self.shared.shards.lock(self.part_of_region(region).0 - 1)
    }

    /// Gives a part its news, and has it do all that it can without more.
    ///
    /// `clock` is read under the part's lock. A process that has been paused may meet messages
    /// before its next tick, and must not answer them under an old lease.
    ///
    /// `is_gathering` says that more commits are about to come, with another step after them. Open
    /// batches then wait for those, but never past a tick.
    pub fn step(
        &self,
        part: Part,
        inputs: impl IntoIterator<Item = Input>,
        clock: impl FnOnce() -> Time,
        is_gathering: bool,
        output: &mut Output,
    ) {
        match part.0.checked_sub(1) {
            None => self.control.lock().step(clock(), inputs, output),
            Some(index) => {
                self.shared.shards.lock(index).step(clock(), is_gathering, inputs, output)
            }
        }
    }

    /// The leader of a lane and its term, as far as this node knows.
    pub fn leader_of(&self, lane: LaneId) -> Option<(NodeId, u64)> {
        match lane {
            LaneId::COORDINATOR => self.control.lock().leader(),
            _ => self.shard(lane).leader_of(lane),
        }
    }

    /// Asks the leader of a lane, or of the coordinator. The lane's part is then to be stepped.
    pub fn submit_question(&self, lane: LaneId, question: Question) -> Pending<Answer> {
        match lane {
            LaneId::COORDINATOR => self.control.lock().ask(question),
            _ => self.shard(lane).ask(lane, question),
        }
    }

    /// For each space that is `wanted`, up to `limit` cells that this node should sweep.
    pub fn garbage(
        &self,
        limit: usize,
        wanted: impl Fn(SpaceId) -> bool,
    ) -> Vec<(SpaceRef, Vec<CellKey>)> {
        self.shared.shards.each().flat_map(|mut shard| shard.garbage(limit, &wanted)).collect()
    }

    /// For each shard, what resolves once it has an alarm to take. It is for one waiter.
    pub fn await_alarms(&self) -> Vec<Pending<()>> {
        let wait = |mut shard: MutexGuard<'_, Shard>| {
            let now_ms = shard.now().steady_ms;
            shard.holder.alarms.wait(now_ms)
        };
        self.shared.shards.each().map(wait).collect()
    }

    /// The spaces in which a timer has become due, for [`Shard::due_timers`].
    pub fn take_alarms(&self) -> Vec<SpaceRef> {
        let take = |mut shard: MutexGuard<'_, Shard>| {
            let now_ms = shard.now().steady_ms;
            Vec::from_iter(std::iter::from_fn(|| shard.holder.alarms.pop(now_ms)))
        };
        self.shared.shards.each().flat_map(take).collect()
    }
}

/// What tenants may spend in a second.
impl Node {
    /// Counts requests against a tenant's quota, or refuses them all.
    pub fn admit(&self, tenant: TenantId, requests: u64) -> Result<()> {
        self.shared.rates.admit(&self.catalog(), tenant, requests)
    }

    /// Counts the processor time of a tenant's guests against its quota.
    pub fn spend_cpu(&self, tenant: TenantId, cpu_us: u64) {
        self.shared.rates.spend_cpu(&self.catalog(), tenant, cpu_us);
    }

    /// The tenants that have used up their processor time for now.
    pub fn out_of_cpu(&self) -> Vec<TenantId> {
        self.shared.rates.out_of_cpu()
    }

    /// Refuses to run a guest of such a tenant's space.
    pub fn check_cpu(&self, space: SpaceId) -> Result<()> {
        let catalog = self.catalog();
        let space = catalog.spaces.get(&space);
        space.map_or(Ok(()), |space| self.shared.rates.check_cpu(&catalog, space.tenant))
    }
}

/// Figures, for operators.
impl Node {
    /// Figures about this node.
    pub fn vitals(&self) -> Vitals {
        self.control.lock().vitals()
    }

    /// The sum of the terms of its groups, which each election raises.
    pub fn terms(&self) -> u64 {
        let coordinator = self.control.lock().term();
        coordinator + self.shared.shards.each().map(|shard| shard.terms()).sum::<u64>()
    }

    /// How many items of a cache space this node has evicted to make room.
    pub fn evictions(&self, space: SpaceId) -> u64 {
        self.shared.shards.each().map(|shard| shard.evictions(space)).sum()
    }
}
