//! Sees one job to its end: keeps its workers on nodes that answer, and gathers their reports.
//!
//! It keeps nothing that the next leader's supervisor cannot read or learn again.

use super::locks::{self, Owner};
use super::records::{self, Keys, Post, Record};
use super::tally::{self, Tally};
use super::{ROUND, Worker};
use crate::envelope::job::{Memo, Order, Report};
use ahash::AHashMap;
use atoll_cluster::SpaceRef;
use atoll_model::job::{Log, State};
use atoll_model::{CellKey, CellKind, Code, Error, KeyRange, Name, NodeId, Objects, Result};
use atoll_txn::Transaction;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout_at};

/// A node loses its workers once it has not answered for this many whole rounds. Rounds and not
/// time, so that a supervisor that was paused blames nobody.
const SILENT_ROUNDS: u32 = 5;
/// How long the end of a job waits for the last reports.
const LAST_CALL: Duration = Duration::from_secs(1);
/// The scratch objects that one transaction deletes.
const SCRATCH_AT_ONCE: u32 = 1_000;

pub enum Mail {
    /// The records have changed.
    Wake,
    Report(NodeId, Report),
}

#[derive(Default)]
struct Contact {
    answered_round: u64,
    silent_rounds: u32,
}

/// What has changed since it was last stored.
#[derive(Default)]
struct Unsaved {
    tally: bool,
    log: bool,
}

pub struct Supervisor<'a> {
    worker: &'a Worker,
    space: SpaceRef,
    job: &'a str,
    mail: mpsc::Receiver<Mail>,
    round: u64,
    /// When the silence of nodes is next counted.
    roll_call: Instant,
    contacts: AHashMap<NodeId, Contact>,
    tally: Tally,
    log: Log,
    unsaved: Unsaved,
}

impl<'a> Supervisor<'a> {
    pub fn new(
        worker: &'a Worker,
        space: SpaceRef,
        job: &'a str,
        mail: mpsc::Receiver<Mail>,
    ) -> Self {
        let (contacts, tally, log, unsaved) = Default::default();
        let roll_call = Instant::now() + ROUND;
        Self { worker, space, job, mail, round: 0, roll_call, contacts, tally, log, unsaved }
    }

    /// Works until the job is cleared away, or this node's term as leader is over.
    pub async fn run(mut self, term: u64) {
        while self.worker.term_of(self.space.lane) == Some(term) {
            match self.step().await {
                Ok(true) => {}
                Ok(false) => return,
                Err(error) if error.code == Code::NotFound => return self.order(&[]),
                Err(error) => {
                    tracing::debug!(job = self.job, %error, "cannot supervise a job just now");
                    sleep(ROUND).await;
                }
            }
        }
    }

    /// One round. Says whether there is to be another.
    async fn step(&mut self) -> Result<bool> {
        let (cluster, space, job) = (&self.worker.cluster, self.space, self.job);
        if self.round == 0 {
            (self.tally, self.log) = transact!(cluster, space, |transaction| {
                let tally = records::load(transaction, Keys(job).tally()).await?;
                let log = records::load(transaction, Keys(job).log()).await?;
                Ok((tally.unwrap_or_default(), log.unwrap_or_default()))
            })?;
        }
        let Some((record, posts, now_ms)) =
            transact!(cluster, space, |transaction| self.review(transaction).await)?
        else {
            return Ok(false);
        };
        self.unsaved = Unsaved::default();
        if record.state == State::Running {
            let restarts =
                posts.iter().map(|post| u64::from(post.incarnation.saturating_sub(1))).sum();
            self.unsaved.tally = std::mem::replace(&mut self.tally.restarts, restarts) != restarts;
        }
        let Some((state, error)) = verdict(&record, &posts, now_ms) else {
            self.order(&posts);
            let deadline = Instant::now() + Duration::from_millis(record.deadline_ms - now_ms);
            self.listen(self.roll_call.min(deadline), |_, is_woken| is_woken).await;
            if Instant::now() >= self.roll_call {
                self.roll_call = Instant::now() + ROUND;
                self.contacts.values_mut().for_each(|contact| contact.silent_rounds += 1);
            }
            return Ok(true);
        };

        self.order(&[]);
        self.listen(Instant::now() + LAST_CALL, |this, _| this.have_all_answered()).await;
        self.unsaved.tally = true;
        transact!(cluster, space, |transaction| {
            self.save(transaction)?;
            records::end(transaction, job, state, error.clone()).await
        })?;
        self.clear_locks(record.workers).await?;
        self.clear_scratch().await?;
        transact!(cluster, space, |it| records::retire(it, job, record.keep_ms).await)?;
        Ok(false)
    }

    /// Saves what has been reported, and moves the open posts of nodes that are gone. Gives the
    /// record, the posts and the time, unless the job has been cleared away.
    async fn review(
        &self,
        transaction: &mut Transaction,
    ) -> Result<Option<(Record, Vec<Post>, u64)>> {
        let record = records::record(transaction, self.job).await?;
        let (keys, mut posts) = (Keys(self.job), Vec::<Post>::new());
        if record.state == State::Running {
            for worker in 0..record.workers {
                let post = records::load(transaction, keys.post(worker)).await?;
                posts.push(post.ok_or_else(|| Error::internal("a job has lost a post"))?);
            }
        } else if !records::roster(transaction).await?.iter().any(|(job, _)| job == self.job) {
            return Ok(None);
        }
        self.save(transaction)?;

        let mut fit = self.worker.members(false);
        fit.retain(|node| {
            self.contacts.get(node).is_none_or(|it| it.silent_rounds <= SILENT_ROUNDS)
        });
        for worker in 0..posts.len() {
            if posts[worker].outcome.is_some() || fit.contains(&posts[worker].node) {
                continue;
            }
            let load = |node: &&NodeId| {
                posts.iter().filter(|post| post.node == **node && post.outcome.is_none()).count()
            };
            let Some(&node) = fit.iter().min_by_key(load) else { break };
            posts[worker].node = node;
            records::store(transaction, keys.post(worker as u32), &posts[worker])?;
        }
        Ok(Some((record, posts, transaction.now_ms())))
    }

    fn save(&self, transaction: &mut Transaction) -> Result<()> {
        transaction.waive_room();
        if self.unsaved.tally {
            records::store(transaction, Keys(self.job).tally(), &self.tally)?;
        }
        if self.unsaved.log {
            records::store(transaction, Keys(self.job).log(), &self.log)?;
        }
        Ok(())
    }

    /// Tells each node to run its share of the open `posts`, and no other worker.
    fn order(&mut self, posts: &[Post]) {
        self.round += 1;
        let members = self.worker.members(true);
        self.contacts.retain(|node, _| members.contains(node));
        for node in members {
            self.contacts.entry(node).or_default();
            let open = (0..).zip(posts).filter(|(_, it)| it.node == node && it.outcome.is_none());
            let workers = open.map(|(index, _)| index).collect();
            let order =
                Order { space: self.space, job: self.job.into(), round: self.round, workers };
            self.worker.send_memo(node, Memo::Order(order));
        }
    }

    fn have_all_answered(&self) -> bool {
        let is_due =
            |it: &Contact| it.answered_round < self.round && it.silent_rounds <= SILENT_ROUNDS;
        !self.contacts.values().any(is_due)
    }

    /// Takes mail until `end`, or until there is none left and it has `is_enough`.
    async fn listen(&mut self, end: Instant, is_enough: impl Fn(&Self, bool) -> bool) {
        let mut is_woken = false;
        while !(self.mail.is_empty() && is_enough(self, is_woken)) {
            match timeout_at(end, self.mail.recv()).await {
                Ok(Some(Mail::Wake)) => is_woken = true,
                Ok(Some(Mail::Report(from, report))) => self.note(from, report),
                Ok(None) | Err(_) => return,
            }
        }
    }

    fn note(&mut self, from: NodeId, Report { round, usage, progress, log, .. }: Report) {
        self.contacts.insert(from, Contact { answered_round: round, silent_rounds: 0 });
        self.unsaved.tally |= self.tally.note(from, usage, progress);
        if !log.lines.is_empty() {
            self.log.lines.extend(log.lines);
            self.log.lines.sort_by_key(|line| line.at_ms);
            self.log.dropped += log.dropped;
            tally::shorten(&mut self.log);
            self.unsaved.log = true;
        }
    }

    /// Frees the locks of workers that were stopped, in a transaction of bounded size for each.
    async fn clear_locks(&self, workers: u32) -> Result<()> {
        let (cluster, space, job) = (&self.worker.cluster, self.space, self.job);
        let owners: Vec<Owner> =
            transact!(cluster, space, |it| locks::owners(it, job, workers).await)?;
        for owner in &owners {
            transact!(cluster, space, |transaction| {
                transaction.waive_room();
                locks::forfeit(transaction, owner).await
            })?;
        }
        Ok(())
    }

    async fn clear_scratch(&self) -> Result<()> {
        let mut rest = Some(KeyRange::with_prefix(Keys(self.job).scratch().as_bytes()));
        while let Some(range) = rest {
            rest = transact!(self.worker.cluster, self.space, |transaction| {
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

/// How the job has ended, or is to end now.
fn verdict(record: &Record, posts: &[Post], now_ms: u64) -> Option<(State, Option<Error>)> {
    if record.state != State::Running {
        return Some((record.state, None));
    }
    for (index, post) in posts.iter().enumerate() {
        if let Some(Err(Error { code, message })) = &post.outcome {
            let error = Error::new(code.clone(), format!("worker {index}: {message}"));
            return Some((State::Failed, Some(error)));
        }
    }
    if posts.iter().all(|post| post.outcome.is_some()) {
        return Some((State::Done, None));
    }
    (now_ms >= record.deadline_ms).then(|| {
        let time = Duration::from_millis(record.deadline_ms - record.started_ms);
        let message = format!("the job was stopped after {time:?}, by its timeout or by job_time");
        (State::Failed, Some(Error::new(Code::GuestTimeout, message)))
    })
}
