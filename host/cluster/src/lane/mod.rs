//! A lane: a replicated state machine that orders the commits of some spaces.
//!
//! Every voter of its Raft [`Group`] applies the log to the lane's [`state`] and to its own holder.
//! A version is an index of that log with a place in its entry, so all agree on the order of
//! commits. The one that leads also decides what goes into the log, for as long as its term lasts:
//!
//! | Module | Job |
//! |---|---|
//! | `dedup`, `backpressure` | Let a submission in once, and only if there is room |
//! | `validator`, `window`, `reservations`, `key_leases`, `time` | Decide whether it commits, and give it a version and a time |
//! | `batch`, `logged` | Encode the entries |
//! | `outcomes`, `followers` | Tell its sender, and all who follow the log |
//! | `gc` | Say which versions and entries may be dropped |
//! | `reconciler`, `planner` | Move voters and regions to where the catalog wants them |
//!
//! All of that belongs to one [`Leader`], which starts only once every entry of earlier terms is
//! applied. So a new leader takes over nothing but the log.

mod backpressure;
mod batch;
mod dedup;
mod followers;
mod gc;
mod key_leases;
mod leader;
mod logged;
mod outcomes;
mod planner;
mod reconciler;
mod reservations;
mod state;
mod throttle;
mod time;
mod validator;
mod window;

pub(crate) use leader::Leader;
pub(crate) use reservations::Waiter;
pub(crate) use throttle::rate_for;
pub(crate) use validator::Submission;

use crate::catalog::{Catalog, LanePlan};
use crate::context::Context;
use crate::group::Group;
use crate::holder::Holder;
use crate::message::{Message, Watermarks};
use crate::replicas::Replicas;
use crate::{Forwarded, SpaceRef};
use atoll_model::{CellKey, CellRef, LaneId, NodeId, Version, codec};
use atoll_store::log::{Base, Entry};
use batch::{Batch, Decoded};
use followers::Retention;
use state::LaneState;
use std::collections::VecDeque;

/// A lane's log, and what it adds up to.
pub(crate) struct LaneLog {
    pub group: Group,
    pub state: LaneState,
    retention: Retention,
}

impl LaneLog {
    /// The snapshot that sees every applied commit.
    pub fn applied_version(&self) -> Version {
        Version::end_of(self.group.applied())
    }
}

/// This node's part in a lane, as a voter or a learner.
pub(crate) struct Lane {
    id: LaneId,
    pub log: LaneLog,
    leader: Option<Leader>,
    /// No holder needs the entries up to here.
    trim: u64,
    /// Whether it is a new lane's first founder, and so should not wait to stand for election.
    is_eager: bool,
}

impl Lane {
    pub fn open(
        cx: &Context,
        id: LaneId,
        group: Group,
        holder: &mut Holder,
        catalog: &Catalog,
    ) -> Self {
        let base = group.base().clone();
        let log = LaneLog { group, state: LaneState::default(), retention: Retention::default() };
        let mut lane = Self { id, log, leader: None, trim: 0, is_eager: false };
        if base.index > 0 {
            lane.restore(cx, &base, holder, catalog);
        }
        lane
    }

    pub fn bootstrap(
        cx: &mut Context,
        id: LaneId,
        planned: &LanePlan,
        holder: &mut Holder,
        catalog: &Catalog,
    ) -> Self {
        let LanePlan { founders, kind, .. } = planned;
        let group = Group::bootstrap(cx, id, founders, codec::encode(&LaneState::new(*kind)));
        Self {
            is_eager: founders.first() == Some(&cx.me),
            ..Self::open(cx, id, group, holder, catalog)
        }
    }

    /// The leader, if this node is it and may validate.
    pub fn leading(&mut self) -> Option<(&mut Leader, &mut LaneLog)> {
        // Any message may end the term, so this asks Raft rather than wait for the next advance.
        let term = self.log.group.leading_term()?;
        Some((self.leader.as_mut().filter(|leader| leader.term == term)?, &mut self.log))
    }

    /// The transactions a second that this node begins as its leader.
    pub fn load(&self) -> u64 {
        self.leader.as_ref().map_or(0, |leader| leader.meter.load.total)
    }

    /// The bytes of the commits that this node has accepted or logged, and has yet to apply.
    pub fn unapplied_bytes(&self) -> u64 {
        let open_bytes = self.leader.as_ref().map_or(0, |leader| leader.validator.open_bytes());
        open_bytes + self.log.group.unapplied_bytes()
    }

    /// Takes a message that is meant for the lane's leader. Operations to run go to `forwarded`.
    pub fn handle_request(
        &mut self,
        cx: &mut Context,
        catalog: &Catalog,
        from: NodeId,
        message: Message,
        forwarded: &mut VecDeque<Forwarded>,
    ) {
        let Some((leader, log)) = self.leading() else {
            return cx.send(from, Message::NotLeader { lane: self.id });
        };
        forwarded.extend(leader.handle_message(cx, log, catalog, from, message));
    }

    pub fn handle_watermarks(&mut self, cx: &Context, from: NodeId, watermarks: Watermarks) {
        self.trim = self.trim.max(watermarks.trim);
        if watermarks.is_watched && from != cx.me {
            self.log.retention.renew(cx);
        }
    }

    /// `plan` is the catalog if it is known to be current.
    pub fn tick(&mut self, cx: &mut Context, plan: Option<&Catalog>) {
        if let Some((leader, log)) = self.leading() {
            leader.tick(cx, log, plan);
        }
        let LaneLog { group, state, retention } = &mut self.log;
        group.tick(cx);
        if self.is_eager && group.term() == 1 && cx.clock.is_set() {
            group.campaign();
        }
        let trim = if retention.delays_trim(cx, group) { 0 } else { self.trim };
        group.trim(cx, trim, || codec::encode(state));
    }

    /// Does all that can be done without new input.
    pub fn advance(
        &mut self,
        cx: &mut Context,
        holder: &mut Holder,
        replicas: &Replicas,
        catalog: &Catalog,
        is_current: bool,
    ) {
        loop {
            if let Some((leader, log)) = self.leading() {
                leader.propose(cx, log, is_current.then_some(catalog));
            }
            let Some(advance) = self.log.group.advance(cx) else { break };
            let term = self.log.group.leading_term();
            self.leader.take_if(|leader| Some(leader.term) != term);
            if let Some(base) = &advance.restored {
                self.restore(cx, base, holder, catalog);
            }
            for entry in &advance.entries {
                self.apply(cx, entry, holder, replicas, catalog);
            }
            if let Some((leader, round)) = self.leader.as_mut().zip(advance.confirmed_round) {
                leader.note_round(round);
            }
            let group = &mut self.log.group;
            if let Some(term) = term.filter(|_| self.leader.is_none() && group.pad_term()) {
                tracing::debug!(lane = %self.id, term, "leading");
                self.log.retention.begin_term();
                self.leader = Some(Leader::new(cx, self.id, term, &self.log));
                for &node in catalog.members.keys() {
                    cx.send(node, Message::Leads { lane: self.id, term });
                }
            }
        }
        let id = self.id;
        if let Some((leader, log)) = self.leading() {
            holder.raise_watermark(id, leader.reply(cx, log));
        }
    }

    fn restore(&mut self, cx: &Context, base: &Base, holder: &mut Holder, catalog: &Catalog) {
        self.log.state = codec::decode(&base.state).expect("a lane's base decodes");
        let state = &self.log.state;
        if state.is_volatile {
            self.log.group.make_volatile();
        }
        holder.skip_to(self.id, base.index);
        holder.set_tables(
            cx,
            self.id,
            state.tables_at,
            state.tables.iter().map(|(&id, it)| (id, &**it)),
            catalog,
        );
    }

    fn apply(
        &mut self,
        cx: &mut Context,
        entry: &Entry,
        holder: &mut Holder,
        replicas: &Replicas,
        catalog: &Catalog,
    ) {
        let state = &mut self.log.state;
        let batch = Batch::of(entry);
        let decoded = Decoded::new(entry.index, batch.as_ref());
        match batch {
            Some(Batch::Commits { time_ms, .. }) => {
                state.time_ms = state.time_ms.max(time_ms);
                holder.note_logged_time(cx, self.id, time_ms);
            }
            Some(Batch::Layout { tables, departed, .. }) => {
                let present =
                    tables.iter().filter_map(|(id, table)| Some((*id, table.as_deref()?)));
                holder.set_tables(cx, self.id, entry.index, present, catalog);
                state.tables_at = entry.index;
                let added = (tables.iter())
                    .map(|(id, table)| table.clone().filter(|_| !state.tables.contains_key(id)))
                    .collect();
                for (space, table) in tables {
                    match table {
                        Some(table) => state.tables.insert(space, table),
                        None => state.tables.remove(&space),
                    };
                }
                departed.into_iter().for_each(|node| state.forget(node));
                if let Some(leader) = &mut self.leader {
                    leader.followers.feeds.note_tables(state, added);
                    leader.reconciler.is_plan_stale = true;
                }
            }
            Some(Batch::TimeOffset { offset_ms, .. }) => {
                state.time_offset_ms = offset_ms;
                if let Some(leader) = &mut self.leader {
                    leader.validator.time.offset_ms = offset_ms;
                }
            }
            None => {}
        }
        decoded.commits.iter().for_each(|(version, commit)| state.record(*version, commit));
        let changes = decoded.commits.iter().flat_map(|(version, commit)| {
            commit.writes.iter().map(|(key, bytes)| (commit.space, key, *version, *bytes))
        });
        holder.apply(cx, self.id, entry.index, changes);
        if let Some(leader) = &mut self.leader {
            let (lane, before) = (self.id, Version::end_of(entry.index - 1));
            let bases = &mut |id, key: &CellKey| {
                let held = holder.get(SpaceRef { id, lane }, key, before, None);
                held.map(CellRef::copied).or_else(|| replicas.peek(id, key, before))
            };
            leader.outcomes.acknowledge_applied(&decoded);
            leader.followers.offer(cx, &self.log, catalog, &decoded, bases);
        }
    }
}
