//! Clients that watch a space. They hang up, fall behind, lose their nodes, and resume on any.

use crate::check::{self, Audit, Calls};
use crate::history::History;
use crate::{CallId, Checker, Completion, Coverage, SimEnv, Violation, World};
use atoll_cluster::SpaceRef;
use atoll_model::{Code, Error, NodeId, Result, TenantId, Version};
use atoll_service::Env;
use atoll_service::watch::{Charge, Scope, Watches};
use atoll_txn::Cluster;
use futures_channel::oneshot::Receiver;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::{Arc, Weak};

/// All keys, the receipts, two parts of the others, one key, and none.
const PREFIXES: [&str; 6] = ["", "receipt/", "key/0000", "key/0001", "key/00003", "nothing"];

/// A commit's keys, with whether they were deleted.
type Keys = Vec<(Vec<u8>, bool)>;

/// What a client has been told by one watch, however often it has resumed that.
#[derive(Debug)]
pub(crate) struct Transcript {
    pub space: SpaceRef,
    pub prefix: &'static str,
    /// The calls from this one on began after the watch was open.
    pub first_later_call: CallId,
    pub start: Version,
    pub position: Version,
    pub commits: Vec<(Version, Keys)>,
}

#[derive(Default)]
struct Observed {
    transcripts: Vec<Transcript>,
    /// Why connections ended, unless they were hung up or their node crashed.
    errors: Vec<Error>,
    resumptions: u64,
    is_over: bool,
    /// Each client's place in `transcripts`, while it has a watch to resume.
    open: BTreeMap<usize, usize>,
    /// The watches of each process, which live as long as any of its tasks has them.
    nodes: BTreeMap<NodeId, Weak<Watches<SimEnv>>>,
}

#[derive(Default)]
pub(crate) struct Watchers {
    /// Each client's space and prefix, and the end of its connection.
    clients: Vec<(SpaceRef, &'static str, Option<Receiver<()>>)>,
    observed: Rc<RefCell<Observed>>,
}

/// One connection of a client to a node.
struct Connection {
    client: usize,
    space: SpaceRef,
    prefix: &'static str,
    rng: fastrand::Rng,
    observed: Rc<RefCell<Observed>>,
    history: Rc<RefCell<History>>,
}

impl Watchers {
    pub fn add(&mut self, space: SpaceRef, rng: &mut fastrand::Rng) {
        self.clients.push((space, PREFIXES[rng.usize(..PREFIXES.len())], None));
    }

    /// Connects each client that has no connection to any node.
    pub fn reconnect(&mut self, world: &mut World, history: &Rc<RefCell<History>>) {
        for (client, &mut (space, prefix, ref mut ended)) in self.clients.iter_mut().enumerate() {
            if ended.as_mut().is_some_and(|ended| ended.try_recv() == Ok(None)) {
                continue;
            }
            let running = world.running();
            let Some(node) = world.rng.choice(running) else { return };
            let (observed, history, rng) =
                (self.observed.clone(), history.clone(), world.rng.fork());
            let mut connection = Connection { client, space, prefix, rng, observed, history };
            *ended = Some(world.spawn(node, async move |cluster, guests| {
                let watches = connection.watches_of(node, cluster, &guests.env);
                if let Err(error) = connection.run(watches, &guests.env).await {
                    connection.note_error(error);
                    guests.env.sleep_ms(200).await;
                }
            }));
        }
    }

    /// Whether every watch has come as far as every call that is known to have ended.
    pub fn have_caught_up(&self, history: &History) -> bool {
        let Observed { open, transcripts, .. } = &*self.observed.borrow();
        let has_caught_up = |Transcript { space, position, .. }: &Transcript| {
            let mut calls = history.calls.iter().filter(|call| call.space == *space);
            !calls.any(|call| matches!(call.completion, Completion::Done(at, _) if at > *position))
        };
        open.len() == self.clients.len() && open.values().all(|&at| has_caught_up(&transcripts[at]))
    }

    /// Hangs up for good, so that no watch reports more than the next audit finds.
    pub fn stop(&mut self) {
        self.clients.clear();
        self.observed.borrow_mut().is_over = true;
    }

    pub fn check(
        &self,
        space: SpaceRef,
        calls: &Calls<'_>,
        audit: &Audit,
    ) -> Result<(), Violation> {
        use Code::{Overloaded, Retry, TooFarBehind, Unavailable};
        let Observed { transcripts, errors, .. } = &*self.observed.borrow();
        let is_excused =
            |it: &Error| matches!(it.code, Overloaded | Retry | TooFarBehind | Unavailable);
        if let Some(error) = errors.iter().find(|error| !is_excused(error)) {
            return Checker::Errors.fails(format!("a watch ended with {error:?}"));
        }
        let mut watches = transcripts.iter().filter(|watch| watch.space == space);
        watches.try_for_each(|watch| check::check_watch(watch, calls, audit))
    }

    pub fn count(&self, coverage: &mut Coverage) {
        let Observed { transcripts, errors, resumptions, .. } = &*self.observed.borrow();
        coverage.watched = transcripts.iter().map(|watch| watch.commits.len() as u64).sum();
        coverage.resumed = *resumptions;
        coverage.trimmed = errors.iter().filter(|it| it.code == Code::TooFarBehind).count() as u64;
    }
}

impl Observed {
    /// Has a client read all again from where its watch began, which the log may no longer have.
    fn rewind(&mut self, client: usize) {
        let Some(at) = self.open.get_mut(&client) else { return };
        let old = &self.transcripts[std::mem::replace(at, self.transcripts.len())];
        self.transcripts.push(Transcript { position: old.start, commits: Vec::new(), ..*old });
    }
}

impl Connection {
    fn watches_of(&mut self, node: NodeId, cluster: Cluster, env: &SimEnv) -> Arc<Watches<SimEnv>> {
        let nodes = &mut self.observed.borrow_mut().nodes;
        nodes.get(&node).and_then(Weak::upgrade).unwrap_or_else(|| {
            let dice = env.clone();
            let charge = move |_, _| match dice.random() {
                [0] => Err(Error::new(Code::Overloaded, "the tenant's memory is in use")),
                _ => Ok(Box::new(()) as Charge),
            };
            let watches = Watches::new(env.clone(), cluster, charge);
            nodes.insert(node, Arc::downgrade(&watches));
            watches
        })
    }

    async fn run(&mut self, watches: Arc<Watches<SimEnv>>, env: &SimEnv) -> Result<()> {
        let Self { client, space, prefix, rng, observed, history } = self;
        if rng.u8(..3) == 0 {
            observed.borrow_mut().rewind(*client);
        }
        let known = observed.borrow().open.get(client).copied();
        let after = known.map(|at| observed.borrow().transcripts[at].position);
        let scope = Scope { space: *space, tenant: TenantId(1), prefix: prefix.as_bytes().into() };
        let mut watch = watches.open(scope, after).await?;
        observed.borrow_mut().resumptions += u64::from(known.is_some());
        let at = known.unwrap_or_else(|| {
            let Observed { open, transcripts, .. } = &mut *observed.borrow_mut();
            open.insert(*client, transcripts.len());
            transcripts.push(Transcript {
                space: *space,
                prefix,
                first_later_call: history.borrow().calls.len(),
                start: watch.position(),
                position: watch.position(),
                commits: Vec::new(),
            });
            transcripts.len() - 1
        });
        for _ in 0..rng.u8(1..150) {
            let batch = watch.next().await?;
            if observed.borrow().is_over {
                break;
            }
            let commits = batch.commits();
            // A client may hang up between two commits of a batch, even of one entry of the log.
            let is_cut = commits.len() > 1 && rng.u8(..8) == 0;
            let count = if is_cut { rng.usize(1..commits.len()) } else { commits.len() };
            {
                let transcript = &mut observed.borrow_mut().transcripts[at];
                for (version, changes) in commits.into_iter().take(count) {
                    let keys = changes.iter().map(|it| (it.key.to_vec(), it.object.is_none()));
                    transcript.commits.push((version, keys.collect()));
                    transcript.position = version;
                }
                if is_cut {
                    break;
                }
                transcript.position = watch.position();
            }
            if rng.u8(..50) == 0 {
                env.sleep_ms(rng.u64(..4_000)).await;
            }
        }
        Ok(())
    }

    fn note_error(&self, error: Error) {
        let mut observed = self.observed.borrow_mut();
        if error.code == Code::TooFarBehind {
            observed.open.remove(&self.client);
        }
        observed.errors.push(error);
    }
}
