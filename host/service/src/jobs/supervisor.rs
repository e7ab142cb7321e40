//! Sees one job to its end: keeps its workers on nodes that answer, and gathers their reports.
//!
//! It keeps nothing that the next leader's supervisor cannot read or learn again.

use super::cells::{self, Assignment, JobKeys, Record};
use super::stats::{self, Stats};
use super::{Order, ROUND, Report};
use crate::context::Context;
use crate::locks::{self, WorkerId};
use crate::{Env, Host, Message, records};
use ahash::AHashMap;
use atoll_cluster::SpaceRef;
use atoll_model::api::NodeState;
use atoll_model::job::{Log, State};
use atoll_model::{CellKey, CellKind, Code, Error, KeyRange, Name, NodeId, Objects, Result};
use atoll_txn::Transaction;
use std::ops::ControlFlow;
use std::time::Duration;
use tokio::sync::mpsc;

/// A node loses its workers once it has not answered for this many whole rounds. Rounds and not
/// time, so that a supervisor that was paused blames nobody.
const SILENT_ROUNDS: u32 = 5;
/// How long the end of a job waits for the last reports.
const LAST_REPORTS: Duration = Duration::from_secs(1);
/// The scratch objects that one transaction deletes.
const SCRATCH_AT_ONCE: u32 = 1_000;

pub enum Event {
    /// The job's cells may have changed.
    Changed,
    Report(NodeId, Report),
}

/// What the failure detector knows of a node.
#[derive(Default)]
struct Contact {
    answered_round: u64,
    silent_rounds: u32,
}

impl Contact {
    fn is_suspect(&self) -> bool {
        self.silent_rounds > SILENT_ROUNDS
    }
}

/// What has changed since it was last stored.
#[derive(Default)]
struct Unsaved {
    stats: bool,
    log: bool,
}

/// A job as one transaction has seen it.
struct Status {
    record: Record,
    /// None, once it has ended.
    assignments: Vec<Assignment>,
    now_ms: u64,
}

pub struct Supervisor<'a, H: Host> {
    cx: &'a Context<H>,
    space: SpaceRef,
    job: &'a str,
    events: mpsc::Receiver<Event>,
    round: u64,
    /// When the silence of nodes is next counted.
    round_end: Duration,
    contacts: AHashMap<NodeId, Contact>,
    stats: Stats,
    log: Log,
    unsaved: Unsaved,
}

impl<'a, H: Host> Supervisor<'a, H> {
    pub fn new(
        cx: &'a Context<H>,
        space: SpaceRef,
        job: &'a str,
        events: mpsc::Receiver<Event>,
    ) -> Self {
        let (contacts, stats, log, unsaved) = Default::default();
        let round_end = cx.env.now() + ROUND;
        Self { cx, space, job, events, round: 0, round_end, contacts, stats, log, unsaved }
    }

    /// Works until the job is cleaned up, or this node's term as leader is over.
    pub async fn run(mut self, term: u64) {
        while self.cx.leading_term(self.space.lane) == Some(term) {
            match self.step().await {
                Ok(ControlFlow::Continue(())) => {}
                Ok(ControlFlow::Break(())) => return,
                Err(error) if error.code == Code::NotFound => return self.order(&[]),
                Err(error) => {
                    tracing::debug!(job = self.job, %error, "cannot supervise a job just now");
                    self.cx.env.sleep(ROUND).await;
                }
            }
        }
    }

    async fn step(&mut self) -> Result<ControlFlow<()>> {
        let Context { cluster, env, .. } = self.cx;
        let keys = JobKeys(self.job);
        if self.round == 0 {
            (self.stats, self.log) = transact!(cluster, self.space, |transaction| {
                let stats = records::load(transaction, keys.stats()).await?;
                let log = records::load(transaction, keys.log()).await?;
                Ok((stats.unwrap_or_default(), log.unwrap_or_default()))
            })?;
        }
        let Some(status) = transact!(cluster, self.space, |it| self.reconcile(it).await)? else {
            return Ok(ControlFlow::Break(()));
        };
        self.unsaved = Unsaved::default();
        if status.record.state == State::Running {
            let restarts = status.restarts();
            self.unsaved.stats = std::mem::replace(&mut self.stats.restarts, restarts) != restarts;
        }
        if let Some((state, error)) = status.verdict() {
            return self.finish(&status.record, state, error).await.map(ControlFlow::Break);
        }

        self.order(&status.assignments);
        let deadline = env.now() + Duration::from_millis(status.record.deadline_ms - status.now_ms);
        self.listen(self.round_end.min(deadline), |_, has_changed| has_changed).await;
        if env.now() >= self.round_end {
            self.round_end = env.now() + ROUND;
            self.contacts.values_mut().for_each(|contact| contact.silent_rounds += 1);
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Saves what has been reported, and moves the open assignments of nodes that are gone. Gives
    /// nothing if the job has been cleaned up.
    async fn reconcile(&self, transaction: &mut Transaction) -> Result<Option<Status>> {
        let record = cells::record(transaction, self.job).await?;
        let (keys, mut assignments) = (JobKeys(self.job), Vec::<Assignment>::new());
        if record.state == State::Running {
            for worker in 0..record.workers {
                let found = records::load(transaction, keys.assignment(worker)).await?;
                assignments.push(found.ok_or_else(|| Error::internal("a job has lost a worker"))?);
            }
        } else if !cells::active(transaction).await?.iter().any(|it| it.job == self.job) {
            return Ok(None);
        }
        self.save(transaction)?;
        // Not in the first round, whose orders would then wait for a commit.
        if self.round == 1 {
            transaction.remove(keys.watchdog())?;
        }

        let mut fit = self.cx.members(&[NodeState::Up]);
        fit.retain(|node| !self.contacts.get(node).is_some_and(Contact::is_suspect));
        for worker in 0..assignments.len() {
            if assignments[worker].outcome.is_some() || fit.contains(&assignments[worker].node) {
                continue;
            }
            let load =
                |node: &&NodeId| assignments.iter().filter(|it| it.is_open_on(**node)).count();
            let Some(&node) = fit.iter().min_by_key(load) else { break };
            assignments[worker].node = node;
            records::store(transaction, keys.assignment(worker as u32), &assignments[worker])?;
        }
        Ok(Some(Status { record, assignments, now_ms: transaction.now_ms() }))
    }

    fn save(&self, transaction: &mut Transaction) -> Result<()> {
        transaction.waive_room();
        if self.unsaved.stats {
            records::store(transaction, JobKeys(self.job).stats(), &self.stats)?;
        }
        if self.unsaved.log {
            records::store(transaction, JobKeys(self.job).log(), &self.log)?;
        }
        Ok(())
    }

    /// Tells each node to run its share of the open `assignments`, and no other worker.
    fn order(&mut self, assignments: &[Assignment]) {
        self.round += 1;
        let members = self.cx.members(&[NodeState::Up, NodeState::Leaving]);
        self.contacts.retain(|node, _| members.contains(node));
        for node in members {
            self.contacts.entry(node).or_default();
            let open = (0..).zip(assignments).filter(|(_, it)| it.is_open_on(node));
            let workers = open.map(|(index, _)| index).collect();
            let order =
                Order { space: self.space, job: self.job.into(), round: self.round, workers };
            self.cx.host.send(node, Message::Order(order));
        }
    }

    /// Takes events until `end`, or until there are none left and it has `is_enough`.
    async fn listen(&mut self, end: Duration, is_enough: impl Fn(&Self, bool) -> bool) {
        let (env, mut has_changed) = (&self.cx.env, false);
        while !(self.events.is_empty() && is_enough(self, has_changed)) {
            let left = end.saturating_sub(env.now());
            match env.timeout(left, self.events.recv()).await.flatten() {
                Some(Event::Changed) => has_changed = true,
                Some(Event::Report(from, report)) => self.note(from, report),
                None => return,
            }
        }
    }

    fn note(&mut self, from: NodeId, Report { round, usage, progress, log, .. }: Report) {
        self.contacts.insert(from, Contact { answered_round: round, silent_rounds: 0 });
        self.unsaved.stats |= self.stats.note(from, usage, progress);
        if !log.lines.is_empty() {
            self.log.lines.extend(log.lines);
            self.log.lines.sort_by_key(|line| line.at_ms);
            self.log.dropped += log.dropped;
            stats::shorten(&mut self.log);
            self.unsaved.log = true;
        }
    }

    fn have_all_answered(&self) -> bool {
        self.contacts.values().all(|it| it.answered_round >= self.round || it.is_suspect())
    }

    /// Stops the workers, records how the job has ended, and cleans up after it. Each part may be
    /// repeated, by this supervisor or the next.
    async fn finish(&mut self, record: &Record, state: State, error: Option<Error>) -> Result<()> {
        let (cluster, space, job) = (&self.cx.cluster, self.space, self.job);
        self.order(&[]);
        self.listen(self.cx.env.now() + LAST_REPORTS, |this, _| this.have_all_answered()).await;
        self.unsaved.stats = true;
        transact!(cluster, space, |transaction| {
            self.save(transaction)?;
            cells::end(transaction, job, state, error.clone()).await
        })?;
        self.revoke_locks(record.workers).await?;
        self.delete_scratch().await?;
        transact!(cluster, space, |it| cells::retire(it, job, record.keep_ms).await)
    }

    /// Frees the locks of workers that were stopped, in a transaction of bounded size for each.
    async fn revoke_locks(&self, workers: u32) -> Result<()> {
        let holders = transact!(self.cx.cluster, self.space, |transaction| {
            let mut holders = Vec::new();
            for index in 0..workers {
                let worker = WorkerId::new(self.job, index);
                if locks::workers::has_requests(transaction, &worker).await? {
                    holders.push(worker);
                }
            }
            Ok(holders)
        })?;
        for holder in &holders {
            transact!(self.cx.cluster, self.space, |transaction| {
                transaction.waive_room();
                locks::workers::revoke(transaction, holder).await
            })?;
        }
        Ok(())
    }

    async fn delete_scratch(&self) -> Result<()> {
        let mut rest = Some(KeyRange::with_prefix(JobKeys(self.job).scratch().as_bytes()));
        while let Some(range) = rest {
            rest = transact!(self.cx.cluster, self.space, |transaction| {
                let page = transaction.list(CellKind::Key, range.clone(), SCRATCH_AT_ONCE).await?;
                for (key, _) in page.entries {
                    transaction.remove(CellKey::head(Name::Key(&key)))?;
                }
                Ok(page.rest)
            })?;
        }
        Ok(())
    }
}

impl Status {
    fn restarts(&self) -> u64 {
        self.assignments.iter().map(|it| u64::from(it.incarnation.saturating_sub(1))).sum()
    }

    /// How the job has ended, or is to end now.
    fn verdict(&self) -> Option<(State, Option<Error>)> {
        let Self { record, assignments, now_ms } = self;
        if record.state != State::Running {
            return Some((record.state, None));
        }
        for (index, assignment) in assignments.iter().enumerate() {
            if let Some(Err(Error { code, message })) = &assignment.outcome {
                let error = Error::new(code.clone(), format!("worker {index}: {message}"));
                return Some((State::Failed, Some(error)));
            }
        }
        if assignments.iter().all(|it| it.outcome.is_some()) {
            return Some((State::Done, None));
        }
        (*now_ms >= record.deadline_ms).then(|| {
            let time = Duration::from_millis(record.deadline_ms - record.started_ms);
            let message =
                format!("the job was stopped after {time:?}, by its timeout or by job_time");
            (State::Failed, Some(Error::new(Code::GuestTimeout, message)))
        })
    }
}
