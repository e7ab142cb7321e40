//! A cluster with its spaces and clients, as scenarios and the nemesis use it.

use crate::check::{self, Audit, Replay};
use crate::history::History;
use crate::items::ItemHistory;
use crate::service::{self, Inventory, SimService};
use crate::watchers::Watchers;
use crate::world::true_time_ms;
use crate::{CallId, Checker, Completion, JobScript, Operation, Violation, Weather, World};
use atoll_cluster::catalog::{Applied, Catalog, Command};
use atoll_cluster::message::{Answer, Opening, Question};
use atoll_cluster::{Config, SpaceRef, Table};
use atoll_model::{LaneId, NodeId, Result, SpaceId, SpaceIdentity, TenantId, api};
use atoll_txn::{Cluster, Session};
use futures_channel::oneshot::Receiver;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

const TENANT: &str = "tenant";
/// How long a cluster with no faults may take to do anything.
const PATIENCE_MS: u64 = 120_000;
const POLL_MS: u64 = 5;
const MAX_REQUESTS: usize = 48;
const WORKER_MS: u64 = 400;
/// How often a client sends a call with an idempotency key.
const TRIES: u32 = 3;
/// With one random request in this many comes a schedule, a job or a lease.
const SERVICE_ONE_IN: u8 = 6;
/// How far ahead a time may be: the nodes' tolerance, and a tick.
const AHEAD_MS: u64 = 3_050;

/// A simulated cluster.
pub struct Sim {
    /// The machines.
    pub world: World,
    /// The spaces, in order of their making.
    pub spaces: Vec<SpaceRef>,
    /// The mean time between the requests of random clients, if there are any.
    pub traffic_gap_ms: Option<u64>,
    /// The most that a majority of the clocks has been ahead, and so the lanes may be.
    pub agreed_ahead_ms: u64,
    pub(crate) history: Rc<RefCell<History>>,
    pub(crate) cache: Option<SpaceId>,
    pub(crate) items: Rc<RefCell<ItemHistory>>,
    pub(crate) watchers: Watchers,
    clients: Option<service::Clients>,
    requests: Vec<(Vec<CallId>, Receiver<()>)>,
    next_request_us: u64,
    folders: u32,
    /// The spaces of the memory kind.
    volatile: Vec<SpaceRef>,
    /// When each call was first sent, and by when it had ended.
    spans_us: Vec<(u64, u64)>,
}

impl Sim {
    /// Starts a cluster of `nodes`, with one tenant, and lets it settle.
    pub fn new(seed: u64, config: Config, nodes: usize) -> Result<Self, Violation> {
        let mut world = World::new(seed, config);
        world.start(Catalog::FOUNDER);
        let (spaces, history, requests) = Default::default();
        let mut sim = Self {
            world,
            spaces,
            traffic_gap_ms: None,
            agreed_ahead_ms: 0,
            history,
            cache: None,
            items: Rc::default(),
            watchers: Watchers::default(),
            clients: None,
            requests,
            next_request_us: 0,
            folders: 0,
            volatile: Vec::new(),
            spans_us: Vec::new(),
        };
        sim.insist(Command::PutTenant { name: TENANT.into(), quotas: api::Quotas::default() })?;
        for _ in 1..nodes {
            sim.join()?;
        }
        sim.settle()?;
        Ok(sim)
    }

    /// Adds a machine to the cluster.
    pub fn join(&mut self) -> Result<NodeId, Violation> {
        let joined = self.insist(self.next_join())?;
        Ok(self.start_joined(joined))
    }

    /// As [`Self::join`], for a cluster that may not answer. The next try is for the same folder.
    pub(crate) fn try_join(&mut self) -> Option<NodeId> {
        let joined = self.command(self.next_join())?;
        Some(self.start_joined(joined))
    }

    /// Makes a space of 2^`depth` regions.
    pub fn add_space(&mut self, depth: u8) -> Result<SpaceRef, Violation> {
        self.add_space_of(api::SpaceKind::Durable, depth)
    }

    /// The same, of the durable or the memory kind.
    pub fn add_space_of(&mut self, kind: api::SpaceKind, depth: u8) -> Result<SpaceRef, Violation> {
        let index = self.spaces.len();
        let mut command = Self::put_space(index, Some(depth), None);
        if let Command::PutSpace { kind: wanted, .. } = &mut command {
            *wanted = Some(kind);
        }
        self.insist(command)?;
        let space = self.look_up(|catalog| Some(catalog.space(TENANT, &index.to_string())?.0))?;
        self.spaces.push(space);
        self.volatile.extend((kind == api::SpaceKind::Memory).then_some(space));
        Ok(space)
    }

    /// Deploys the scripted module, after which the space's transactions are calls of it. The first
    /// durable space that has it also gets schedules, jobs and leases.
    pub fn deploy(&mut self, space: SpaceRef) -> Result<(), Violation> {
        self.until("the module is deployed", |sim| {
            let node = sim.any_node()?;
            sim.ask_service(node, 2_000, async move |service| service::deploy(service, space).await)
        })?;
        if !self.volatile.contains(&space) {
            self.clients.get_or_insert(service::Clients::new(space));
        }
        Ok(())
    }

    /// Asks a node to start a job, and does not wait.
    pub fn start_job(&mut self, node: NodeId, script: JobScript, workers: u32) {
        let clients = self.clients.as_mut().expect("a durable space has the module");
        clients.start_job(&mut self.world, node, script, workers, None);
    }

    /// How often a worker has passed a barrier.
    pub fn barrier_crossings(&self) -> usize {
        self.world.ledger.lock().crossings.len()
    }

    /// How many commits of workers have returned at once.
    pub fn local_commits(&self) -> u64 {
        self.world.ledger.lock().local_commits
    }

    /// How many jobs of [`JobScript::Appends`] have come to their end.
    pub fn finished_lists(&self) -> usize {
        self.world.ledger.lock().lists.values().filter(|lists| lists.end.is_some()).count()
    }

    /// How often a worker has been started other than for the first time.
    pub fn worker_restarts(&self) -> u64 {
        self.world.ledger.lock().restarts
    }

    /// The command that makes the space at `index`, or sets its least depth or its policy.
    pub fn put_space(
        index: usize,
        depth: Option<u8>,
        replication: Option<api::Replication>,
    ) -> Command {
        let (tenant, name) = (TenantId(1), index.to_string());
        let identity = Some(SpaceIdentity::new(0).derive(index as u64));
        Command::PutSpace {
            tenant,
            name,
            depth,
            isolation: None,
            kind: None,
            replication,
            identity,
        }
    }

    /// Waits until some node's catalog has what `find` looks for.
    pub(crate) fn look_up<T>(
        &mut self,
        find: impl Fn(&Catalog) -> Option<T>,
    ) -> Result<T, Violation> {
        self.until("a change of the catalog appears", |sim| {
            let node = sim.any_node()?;
            find(&sim.world.cluster(node)?.catalog())
        })
    }

    /// Sends a command through any node, once.
    pub fn command(&mut self, command: Command) -> Option<Applied> {
        let node = self.any_node()?;
        self.on(node, async move |cluster| cluster.command(command).await)
    }

    /// The cluster's state, if the node that is asked can get it.
    pub fn status(&mut self) -> Option<api::Cluster> {
        match self.ask(LaneId::COORDINATOR, Question::Status)? {
            Answer::Status(status) => Some(*status),
            _ => None,
        }
    }

    /// A space's regions, if the node that is asked can get them.
    pub fn table(&mut self, space: SpaceRef) -> Option<Arc<Table>> {
        match self.ask(
            space.lane,
            Question::Begin(Opening { space: space.id, table_at: 0, place: None, witness: None }),
        )? {
            Answer::Begun { table, .. } => table,
            _ => None,
        }
    }

    /// The node that believes itself to lead a lane in the latest term.
    pub fn leader(&self, lane: LaneId) -> Option<NodeId> {
        let claim = |node| self.world.cluster(node)?.leader_of(lane).filter(|it| it.0 == node);
        let claims = self.world.running().into_iter().filter_map(claim);
        claims.max_by_key(|&(_, term)| term).map(|(node, _)| node)
    }

    /// Sends a batch to a node, and does not wait.
    pub fn send(&mut self, node: NodeId, space: SpaceRef, batch: Vec<Operation>) -> Vec<CallId> {
        let start = |operation| self.history.borrow_mut().start(space, operation);
        let ids: Vec<_> = batch.into_iter().map(start).collect();
        self.spans_us.extend(ids.iter().map(|_| (self.world.now_us(), u64::MAX)));
        self.try_calls(node, ids.clone());
        ids
    }

    /// Waits for the end of a call.
    pub fn completion(&mut self, id: CallId) -> Result<Completion, Violation> {
        self.until("a call ends", |sim| {
            Some(sim.history.borrow().calls[id].completion.clone())
                .filter(|it| *it != Completion::Pending)
        })
    }

    /// Sends one call to a node, and waits for its end.
    pub fn call(
        &mut self,
        node: NodeId,
        space: SpaceRef,
        call: Operation,
    ) -> Result<Completion, Violation> {
        let ids = self.send(node, space, vec![call]);
        self.completion(ids[0])
    }

    /// The completion of every call so far.
    pub fn completions(&self) -> Vec<Completion> {
        self.history.borrow().calls.iter().map(|call| call.completion.clone()).collect()
    }

    /// Lets time pass, with the random clients at work.
    pub fn run_for(&mut self, ms: u64) {
        let end_us = self.world.now_us() + ms * 1_000;
        while let Some(gap_ms) = self.traffic_gap_ms.filter(|_| self.next_request_us < end_us) {
            self.world.run_until(self.next_request_us.max(self.world.now_us()));
            self.next_request_us = self.world.now_us() + self.world.rng.u64(..2_000 * gap_ms);
            self.gather_requests();
            self.send_random_request();
            self.watchers.reconnect(&mut self.world, &self.history);
        }
        self.world.run_until(end_us);
        self.watchers.reconnect(&mut self.world, &self.history);
        self.gather_requests();
    }

    /// Lets time pass until `look` finds something.
    pub fn until<T>(
        &mut self,
        what: &str,
        mut look: impl FnMut(&mut Self) -> Option<T>,
    ) -> Result<T, Violation> {
        let end_us = self.world.now_us() + PATIENCE_MS * 1_000;
        while self.world.now_us() < end_us {
            if let Some(found) = look(self) {
                return Ok(found);
            }
            self.run_for(POLL_MS);
        }
        let problems = self.status().map(|status| status.problems);
        Checker::Liveness
            .fails(format!("it waited in vain until {what}; the status says {problems:?}"))
    }

    /// Waits until all is in place, with just the running machines up.
    pub fn settle(&mut self) -> Result<api::Cluster, Violation> {
        self.until("the cluster settles", |sim| {
            sim.run_for(100);
            sim.settled_status()
        })
    }

    /// The cluster's state, if all is in place with just the running machines up.
    pub(crate) fn settled_status(&mut self) -> Option<api::Cluster> {
        let status = self.status().filter(|status| status.settled)?;
        let up = status.nodes.iter().filter(|node| node.state == api::NodeState::Up);
        let running = self.world.running().into_iter().map(|node| node.to_string());
        up.map(|node| node.id.clone()).eq(running).then_some(status)
    }

    /// Stops a node as SIGTERM does.
    pub fn stop_gently(&mut self, node: NodeId) {
        drop(self.world.spawn(node, async |cluster, _| {
            cluster.control().begin_stop();
            cluster.wake(atoll_cluster::Part::CONTROL);
        }));
        for _ in 0..20 {
            self.run_for(20);
            if self.world.cluster(node).is_none_or(|cluster| !cluster.control().can_hand_over()) {
                break;
            }
        }
        self.world.crash(node);
    }

    /// Ends every fault that can be ended.
    pub fn heal(&mut self) {
        self.world.weather = Weather::default();
        self.world.reconnect();
        for node in self.world.nodes() {
            self.world.resume(node);
            self.world.stall_disk(node, 0);
            self.world.start(node);
        }
    }

    /// Heals the cluster, demands that it settles, and checks the history. Every node must then
    /// show the same objects, and again after all have lost power.
    pub fn verify(&mut self) -> Result<(), Violation> {
        self.traffic_gap_ms = None;
        self.heal();
        self.until("every request ends", |sim| sim.requests.is_empty().then_some(()))?;
        self.until("every watch catches up", |sim| {
            sim.watchers.have_caught_up(&sim.history.borrow()).then_some(())
        })?;
        self.watchers.stop();
        let mut replays = BTreeMap::new();
        self.audit_everywhere(&mut replays)?;
        self.world.nodes().into_iter().for_each(|node| self.world.crash(node));
        self.heal();
        self.audit_everywhere(&mut replays)
    }

    fn audit_everywhere(
        &mut self,
        replays: &mut BTreeMap<SpaceId, Replay>,
    ) -> Result<(), Violation> {
        self.settle()?;
        self.check_times()?;
        self.read_all_items()?;
        check::check_items(&self.items.borrow())?;
        for node in self.world.running() {
            for space in self.spaces.clone() {
                let Some(audit) = self.audit(node, space)? else { continue };
                check::check_time(audit.now_ms, self.latest_time_ms(u64::MAX), "an audit")?;
                // A call whose client has given up may still commit between two audits.
                if replays.get(&space.id).is_none_or(|replay| !replay.has_all_of(&audit)) {
                    self.excuse_losses(space, &audit);
                    let history = self.history.borrow();
                    let calls = history.calls.iter().enumerate().filter(|it| it.1.space == space);
                    let calls = calls.collect();
                    replays.insert(space.id, check::check_history(&calls, &audit)?);
                    self.watchers.check(space, &calls, &audit)?;
                }
                check::check_state(&replays[&space.id], &audit)?;
            }
        }
        self.audit_service()
    }

    /// Waits until every schedule has been called and every job has ended, and checks them.
    fn audit_service(&mut self) -> Result<(), Violation> {
        let Some(space) = self.clients.as_ref().map(|it| it.space) else { return Ok(()) };
        self.until("every client of the service ends", |sim| {
            (sim.clients.as_mut()?.count_at_work() == 0).then_some(())
        })?;
        let end_us = self.world.now_us() + PATIENCE_MS * 1_000;
        loop {
            let inventory = self.until("the jobs can be listed", |sim| {
                let node = sim.any_node()?;
                // With little memory it reads each record from a disk, one after the other.
                let take = async move |service| Inventory::take(service, space).await;
                sim.ask_service(node, PATIENCE_MS / 2, take)
            })?;
            check::check_safety(&self.world.ledger.lock(), &inventory)?;
            let ends = check::check_ends(&self.world.ledger.lock(), &inventory);
            if ends.is_ok() || self.world.now_us() > end_us {
                return ends;
            }
            self.run_for(500);
        }
    }

    fn check_times(&self) -> Result<(), Violation> {
        for (call, &(_, end_us)) in self.history.borrow().calls.iter().zip(&self.spans_us) {
            if let Some(seen) = call.completion.seen() {
                check::check_time(seen.now_ms, self.latest_time_ms(end_us), call)?;
            }
        }
        Ok(())
    }

    /// The latest time that a transaction may have seen by `end_us`.
    fn latest_time_ms(&self, end_us: u64) -> u64 {
        true_time_ms(end_us.min(self.world.now_us())) + self.agreed_ahead_ms + AHEAD_MS
    }

    /// A commit of a memory space may be lost if a majority crashed before syncing it.
    fn excuse_losses(&self, space: SpaceRef, audit: &Audit) {
        let calls = &mut self.history.borrow_mut().calls;
        for (id, call) in calls.iter_mut().enumerate().filter(|it| it.1.space == space) {
            let (start_us, end_us) = self.spans_us[id];
            let crashes = self.world.amnesias.iter().filter(|amnesia| {
                *amnesia.during_us.start() <= end_us && start_us <= *amnesia.during_us.end()
            });
            let is_lost = matches!(call.completion, Completion::Done(..))
                && call.operation.writes()
                && !audit.receipts.contains_key(&id);
            let weight = || crashes.map(|it| 1 + u32::from(it.was_alone)).sum::<u32>();
            if is_lost && self.volatile.contains(&space) && weight() >= 2 {
                call.completion = Completion::Unknown;
            }
        }
    }

    /// `None` if the node has left meanwhile.
    fn audit(&mut self, node: NodeId, space: SpaceRef) -> Result<Option<Audit>, Violation> {
        self.until("a space can be read", |sim| match sim.world.cluster(node) {
            Some(_) => sim.on(node, async move |it| Audit::take(&it, space).await).map(Some),
            None => Some(None),
        })
    }

    fn any_node(&mut self) -> Option<NodeId> {
        let running = self.world.running();
        self.world.rng.choice(running)
    }

    fn next_join(&self) -> Command {
        Command::AddNode {
            folder: self.folders.to_string(),
            url: String::new(),
            peer: String::new(),
        }
    }

    fn start_joined(&mut self, joined: Applied) -> NodeId {
        let Applied::Member(node) = joined else { panic!("a join gave {joined:?}") };
        self.folders += 1;
        self.world.start(node);
        node
    }

    /// Sends a command until it is applied.
    pub fn insist(&mut self, command: Command) -> Result<Applied, Violation> {
        self.until("a command is applied", |sim| sim.command(command.clone()))
    }

    /// Asks a lane's leader through any node, once.
    pub fn ask(&mut self, lane: LaneId, question: Question) -> Option<Answer> {
        let node = self.any_node()?;
        self.on(node, async move |cluster| cluster.ask(lane, question).await)
    }

    /// Runs a task on a node, and gives its result if that is good and comes within two seconds.
    pub fn on<T: 'static>(
        &mut self,
        node: NodeId,
        task: impl AsyncFnOnce(Cluster) -> Result<T> + 'static,
    ) -> Option<T> {
        self.ask_service(node, 2_000, async move |service| task(service.cluster().clone()).await)
    }

    fn ask_service<T: 'static>(
        &mut self,
        node: NodeId,
        wait_ms: u64,
        task: impl AsyncFnOnce(SimService) -> Result<T> + 'static,
    ) -> Option<T> {
        let mut result = self.world.spawn_client(node, task);
        for _ in 0..wait_ms / POLL_MS {
            self.run_for(POLL_MS);
            if let Some(result) = result.try_recv().ok()? {
                return result
                    .inspect_err(|error| tracing::debug!(%error, "a task has failed"))
                    .ok();
            }
        }
        None
    }

    fn send_random_request(&mut self) {
        let Some(node) = self.any_node().filter(|_| self.requests.len() < MAX_REQUESTS) else {
            return;
        };
        if self.cache.is_some() {
            self.send_random_items(node);
        }
        if let Some(clients) = &mut self.clients
            && self.world.rng.u8(..SERVICE_ONE_IN) == 0
        {
            clients.start_any(&mut self.world, node);
        }
        let rng = &mut self.world.rng;
        let Some(&space) = rng.choice(&self.spaces) else { return };
        let size = if rng.u8(..5) == 0 { rng.u8(2..6) } else { 1 };
        let batch = (0..size).map(|_| Operation::random(rng)).collect();
        self.send(node, space, batch);
    }

    fn try_calls(&mut self, node: NodeId, ids: Vec<CallId>) {
        let (history, ended) = (self.history.clone(), ids.clone());
        let space = history.borrow().calls[ids[0]].space;
        let batch: Vec<_> =
            ids.iter().map(|&id| history.borrow().calls[id].operation.clone()).collect();
        let request = self.world.spawn_client(node, async move |service| {
            let (cluster, guests) = (service.cluster(), &service.host().guests);
            if let [operation @ Operation { is_workers: true, .. }] = &batch[..] {
                // A worker goes on from its last transaction, if that was lately.
                let idle = guests.idle_sessions.lock().remove(&space.id).map(|(_, it)| it);
                let mut session =
                    idle.unwrap_or_else(|| Session::new(cluster.clone(), space, None));
                let outcome = guests.work(&mut session, operation).await;
                history.borrow_mut().end(ended[0], Some(outcome));
                guests.idle_sessions.lock().insert(space.id, (ended[0], session));
                // Its hints last as long as it does.
                guests.sleep(WORKER_MS).await;
                return guests.idle_sessions.lock().retain(|_, (last, _)| *last != ended[0]);
            }
            let outcomes = match service.host().has_module(space) {
                true => service::call_all(&service, space, &batch).await,
                false => cluster.run(&**guests, space, &batch).await,
            };
            for (id, outcome) in ended.into_iter().zip(outcomes) {
                history.borrow_mut().end(id, Some(outcome));
            }
        });
        self.requests.push((ids, request));
    }

    /// Notes the requests that have ended, and sends again the calls that may be.
    fn gather_requests(&mut self) {
        let ended = self.requests.extract_if(.., |(_, request)| request.try_recv() != Ok(None));
        for id in ended.flat_map(|(ids, _)| ids).collect::<Vec<_>>() {
            let node = self.any_node();
            let mut history = self.history.borrow_mut();
            self.spans_us[id].1 = self.world.now_us();
            if history.calls[id].completion == Completion::Pending {
                history.end(id, None);
            }
            let call = &mut history.calls[id];
            let may_repeat = call.operation.once
                && call.completion == Completion::Unknown
                && call.unknown_tries < TRIES;
            if let Some(node) = node.filter(|_| may_repeat) {
                call.completion = Completion::Pending;
                drop(history);
                self.try_calls(node, vec![id]);
            }
        }
    }
}
