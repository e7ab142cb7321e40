//! One Raft group, on TiKV's `raft` crate. No other module names that crate.
//!
//! Raft elects a leader for each term, and commits an entry once a majority of the voters has it on
//! disk. A group uses pre-vote, check-quorum, learners, leadership transfer, changes of one member at a
//! time, and [`ReadIndex`]. Raft's snapshot is called the *base* here, since "snapshot" is MVCC's word.
//!
//! Records go to the node's journal and are synced behind the group's back; a message that vouches
//! for a record waits until it is. The state machine is the owner's: [`Group::advance`] gives it
//! committed entries, and [`Group::trim`] takes its state for the base of the log.
//!
//! Invariants, asserted here and in `log`: terms never fall, and a peer votes once in each. Only
//! committed entries are applied, in order and once. What is applied is never overwritten, and
//! nothing else is trimmed.
//!
//! Left out: joint consensus, leader leases, and proposals or reads by way of followers.

mod log;
mod losses;
mod peers;
mod read_index;
mod reconfiguration;
#[cfg(test)]
mod tests;
mod volatile;
mod wire;

pub(crate) use read_index::ReadIndex;

use crate::catalog::GroupPlan;
use crate::context::Context;
use crate::message::{Message, RaftKind, RaftMessage, VolatileMessage, Witness};
use atoll_model::{LaneId, NodeId, codec};
use atoll_store::log::{Base, Entry, Image, PeerId, Record, Standing};
use bytes::Bytes;
use log::Log;
use peers::Peers;
use raft::eraftpb::{self, ConfChange, ConfChangeType};
use raft::{RawNode, SnapshotStatus, StateRole};
use reconfiguration::MemberChange;
use std::collections::VecDeque;
use std::ops::Range;
use volatile::{AHEAD_ENTRIES, Volatile};

const HEARTBEAT_TICKS: usize = 2;
/// 0.8 s to 1.3 s, so that even a split vote is over within 3 s.
const ELECTION_TICKS: Range<usize> = 16..26;
/// How long a peer goes without a leader before it asks whether it is still a member.
const FORGOTTEN_MS: u64 = 2_000;
/// How often the state may be encoded for a new base, unless the trim is urgent.
const BASE_INTERVAL_MS: u64 = 1_000;
/// While the log waits to be trimmed, a further base is made for each such part of `max_log`.
const BASE_PART: u64 = 8;
/// Entries that are sent and not acknowledged may take this part of `memory`, for each follower.
const IN_FLIGHT_PART: u64 = 64;
const MESSAGE_BYTES: u64 = 1 << 20;
/// A follower with this many batches of replies waiting for its disk ignores further messages.
const MAX_UNSYNCED: usize = 1_024;

/// What the owner of a group has to act on.
#[derive(Default)]
pub(crate) struct Advance {
    /// Replaces the state machine, before `entries`.
    pub restored: Option<Base>,
    /// Committed entries, in order. Those that are not the owner's have no data.
    pub entries: Vec<Entry>,
    /// The latest round of [`Group::start_round`] that a quorum has answered.
    pub confirmed_round: Option<u64>,
}

/// Messages that wait for a write, and the `raft` crate's number for what that write holds.
struct Unsynced {
    write: u64,
    ready: u64,
    messages: Vec<eraftpb::Message>,
}

/// A state that becomes the base once no holder needs the entries that it includes.
struct NextBase {
    base: Base,
    made_ms: u64,
    /// [`Log::appended_bytes`] at that time.
    appended_bytes: u64,
}

pub(crate) struct Group {
    lane: LaneId,
    raw: RawNode<Log>,
    unsynced: VecDeque<Unsynced>,
    last_write: u64,
    /// The write with the latest change of term or vote.
    vote_write: u64,
    /// The same, or with any later change of members.
    members_write: u64,
    /// The election timeout, and the term that it was drawn for.
    timeout: (u64, usize),
    leader_heard_ms: u64,
    /// The oldest first.
    next_bases: VecDeque<NextBase>,
    base_made_ms: u64,
    peers: Peers,
    /// `None` unless entries are acknowledged before they are synced.
    volatile: Option<Volatile>,
}

impl Group {
    /// Resumes from what was stored.
    pub fn open(cx: &Context, lane: LaneId, image: Image) -> Self {
        let config = raft::Config {
            id: image.standing.peer.0,
            applied: image.base.index,
            heartbeat_tick: HEARTBEAT_TICKS,
            election_tick: ELECTION_TICKS.start,
            min_election_tick: ELECTION_TICKS.start,
            max_election_tick: ELECTION_TICKS.end,
            pre_vote: true,
            check_quorum: true,
            read_only_option: raft::ReadOnlyOption::Safe,
            max_size_per_msg: MESSAGE_BYTES,
            max_inflight_msgs: (cx.config.memory / IN_FLIGHT_PART / MESSAGE_BYTES).clamp(16, 64)
                as usize,
            max_committed_size_per_ready: 8 << 20,
            ..Default::default()
        };
        let logger = slog::Logger::root(slog::Discard, slog::o!());
        Self {
            lane,
            raw: RawNode::new(&config, Log::new(image), &logger)
                .expect("a valid Raft configuration"),
            unsynced: VecDeque::new(),
            last_write: 0,
            vote_write: 0,
            members_write: 0,
            timeout: (u64::MAX, ELECTION_TICKS.start),
            leader_heard_ms: cx.now.steady_ms,
            next_bases: VecDeque::new(),
            base_made_ms: cx.now.steady_ms,
            peers: Peers::default(),
            volatile: None,
        }
    }

    /// Starts a group of which this node is one of the `founders`, all with the same `state`.
    pub fn bootstrap(cx: &mut Context, lane: LaneId, founders: &[NodeId], state: Vec<u8>) -> Self {
        let mut voters: Vec<_> = founders.iter().map(|&node| PeerId::new(node, 0)).collect();
        voters.sort();
        // The log starts after index 1, so that every later peer needs a base, and learns the
        // members from it.
        let base = Base { index: 1, term: 1, voters, learners: Vec::new(), state: state.into() };
        let standing = Standing { peer: PeerId::new(cx.me, 0), term: 1, ..Standing::default() };
        let mut group =
            Self::open(cx, lane, Image { standing, base: base.clone(), ..Image::default() });
        group.record(cx, Record::Standing(standing));
        group.record(cx, Record::Restore(base));
        group
    }

    /// Starts as a peer that a leader has added, with nothing until it sends a base.
    pub fn join(cx: &Context, lane: LaneId, peer: PeerId) -> Self {
        let standing = Standing { peer, ..Standing::default() };
        Self::open(cx, lane, Image { standing, ..Image::default() })
    }

    /// Leaves the group for good.
    pub fn retire(self, cx: &mut Context) {
        let standing = Standing { peer: self.peer(), retired: true, ..Standing::default() };
        cx.journal.push(self.lane, Record::Standing(standing));
    }

    pub fn peer(&self) -> PeerId {
        PeerId(self.raw.raft.id)
    }

    pub fn term(&self) -> u64 {
        self.raw.raft.term
    }

    pub fn applied(&self) -> u64 {
        self.log().applied
    }

    pub fn last_index(&self) -> u64 {
        self.raw.raft.raft_log.last_index()
    }

    pub fn base(&self) -> &Base {
        &self.log().image.base
    }

    pub fn entry(&self, index: u64) -> Option<&Entry> {
        self.log().entry(index)
    }

    pub fn log_bytes(&self) -> u64 {
        self.log().bytes
    }

    /// The bytes of the entries that it has, and has yet to apply.
    pub fn unapplied_bytes(&self) -> u64 {
        let entries = (self.applied() + 1..).map_while(|index| self.entry(index));
        entries.map(|entry| entry.data.len() as u64).sum()
    }

    /// Whether holders should checkpoint for the log's sake.
    pub fn is_trim_urgent(&self, cx: &Context) -> bool {
        self.has_waiting_learner()
            || self.log_load(cx) > (cx.config.max_log / 2).min(cx.disk.log_bytes())
    }

    /// Whether snapshots, backups and silent holders should no longer be waited for.
    pub fn is_log_overlong(&self, cx: &Context) -> bool {
        self.log_load(cx) > cx.config.max_log
    }

    /// The bytes a second to which writers should be slowed, so that the log does not become full.
    pub fn max_rate(&self, cx: &Context) -> Option<u64> {
        let quarter = cx.config.max_log / 4;
        crate::lane::rate_for(self.log_load(cx), 3 * quarter..quarter.saturating_mul(6))
    }

    /// Whether writers should wait.
    pub fn is_log_full(&self, cx: &Context) -> bool {
        self.log_load(cx) > cx.config.max_log.saturating_add(cx.config.max_log / 2)
    }

    /// Whether even deletes should, though a full disk keeps the log from being trimmed.
    pub fn is_log_overfull(&self, cx: &Context) -> bool {
        self.log_load(cx) > cx.config.max_log.saturating_mul(2)
    }

    /// All of a node's logs share one bound, for which those that are longer than most answer.
    fn log_load(&self, cx: &Context) -> u64 {
        let (own, (total, count)) = (self.log_bytes(), cx.logs);
        if own * count >= total { own.max(total) } else { own }
    }

    pub fn voters(&self) -> impl Iterator<Item = NodeId> {
        self.log().voters.iter().map(|peer| peer.node())
    }

    /// The nodes of the voters and the learners.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.log().peers().map(PeerId::node)
    }

    fn log(&self) -> &Log {
        self.raw.store()
    }

    /// The term in which this peer leads, once it has applied all entries of earlier terms.
    pub fn leading_term(&self) -> Option<u64> {
        (self.is_leader() && self.log().applied_term == self.term()).then(|| self.term())
    }

    fn is_leader(&self) -> bool {
        self.raw.raft.state == StateRole::Leader
    }

    /// A lane's leader stamps the time on its log, so it must have learnt that from the coordinator.
    fn lacks_time(&self, cx: &Context) -> bool {
        self.lane != LaneId::COORDINATOR && !cx.clock.is_set()
    }

    /// Whether [`Self::propose`] would take an entry: not during a transfer of leadership.
    pub fn can_propose(&self) -> bool {
        self.is_leader() && self.raw.raft.lead_transferee.is_none()
    }

    pub fn propose(&mut self, data: Vec<u8>) {
        assert!(self.can_propose(), "only a leader proposes");
        self.raw.propose(Vec::new(), data).expect("a leader takes proposals");
    }

    /// Asks the voters whether this peer still leads. Heartbeats repeat the question until answered.
    pub fn start_round(&mut self, round: u64) {
        let earlier = self.raw.raft.msgs.len();
        self.raw.read_index([self.term(), round].map(u64::to_be_bytes).concat());
        // The crate asks the learners too, whose answers do not count.
        if !self.log().learners.is_empty() {
            let mut asked = self.raw.raft.msgs.split_off(earlier);
            asked.retain(|message| self.log().voters.contains(&PeerId(message.to)));
            self.raw.raft.msgs.extend(asked);
        }
    }

    /// What this peer can tell a leader in place of its answer to a round.
    pub fn witness(&self) -> Witness {
        Witness { peer: self.peer(), term: self.term() }
    }

    /// On the leader, whether it and `witness` are a quorum, so that a round would add nothing.
    pub fn is_confirmed_by(&self, Witness { peer, term }: Witness) -> bool {
        let voters = &self.log().voters;
        let is_other_voter = peer != self.peer() && voters.contains(&peer);
        is_other_voter
            && term == self.term()
            && voters.len() <= 3
            && !self.raw.raft.has_pending_conf()
    }

    /// Stands for election now. Pre-vote keeps that from disturbing a leader.
    pub fn campaign(&mut self) {
        if self.log().voters.contains(&self.peer())
            && self.unsynced.is_empty()
            && !self.is_recovering()
        {
            _ = self.raw.campaign();
        }
    }

    /// The only voter need not wait for a timeout.
    pub fn campaign_if_alone(&mut self, cx: &Context) {
        if !self.is_leader() && !self.lacks_time(cx) && self.log().voters == [self.peer()] {
            self.campaign();
        }
    }

    pub fn step(&mut self, cx: &mut Context, mut message: RaftMessage) {
        let is_restoring = self.raw.raft.raft_log.applied < self.applied();
        let cannot_lead = || cx.is_unfit() || is_restoring || self.lacks_time(cx);
        if (message.kind == RaftKind::TimeoutNow && cannot_lead())
            || self
                .volatile
                .as_mut()
                .is_some_and(|it| it.must_abstain(cx, &self.raw.raft, &message))
        {
            return;
        }
        if message.kind.is_from_leader() && message.term >= self.term() {
            self.leader_heard_ms = cx.now.steady_ms;
        }
        if self.is_leader() {
            self.peers.note_heard(cx, message.from);
        } else if self.unsynced.len() >= MAX_UNSYNCED {
            return;
        }
        match message.kind {
            RaftKind::Heartbeat => {
                losses::check_heartbeat(cx, self.lane, &self.raw.raft, &mut message)
            }
            RaftKind::HeartbeatResponse if message.reject => {
                losses::handle_refusal(&mut self.raw.raft, &message)
            }
            _ => {}
        }
        // The only error is a reply from a peer that has been removed.
        _ = self.raw.step(message.into_raft());
    }

    pub fn tick(&mut self, cx: &mut Context) {
        self.volatile.iter_mut().for_each(|volatile| volatile.tick(cx, &self.raw.raft));
        if self.is_leader() {
            self.leader_heard_ms = cx.now.steady_ms;
            // No writes are taken during a transfer, and a node that is stopping will not take over.
            if self.raw.raft.lead_transferee.is_some_and(|it| cx.is_suspect(PeerId(it).node())) {
                self.raw.raft.abort_leader_transfer();
            }
        } else if self.is_recovering() || self.lacks_time(cx) {
            // It stands for no election, but must not stay loyal to a leader that has fallen silent.
            let elapsed = &mut self.raw.raft.election_elapsed;
            *elapsed = (*elapsed + 1).min(ELECTION_TICKS.start);
            return;
        } else if !self.unsynced.is_empty() {
            // A peer whose disk is stuck should not stand for election.
            return;
        }
        self.campaign_if_alone(cx);
        // The crate draws its timeouts from the thread's generator. Ours repeat with the seed.
        if self.timeout.0 != self.term() || self.raw.raft.election_elapsed == 0 {
            self.timeout = (self.term(), cx.rng.usize(ELECTION_TICKS));
        }
        self.raw.raft.set_randomized_election_timeout(self.timeout.1);
        self.raw.tick();
    }

    /// Now and then, while no leader speaks to this peer, the question whether it is still a member.
    pub fn poll_forgotten(&mut self, cx: &Context) -> Option<Message> {
        let is_due = cx.every(&mut self.leader_heard_ms, FORGOTTEN_MS);
        is_due.then(|| Message::Forgotten { lane: self.lane, peer: self.peer() })
    }

    /// Stores and sends what Raft has produced. Call it until it gives `None`.
    pub fn advance(&mut self, cx: &mut Context) -> Option<Advance> {
        self.release_synced(cx);
        if !self.raw.has_ready() {
            return None;
        }
        let mut ready = self.raw.ready();
        let mut advance = Advance::default();
        let must_sync =
            ready.must_sync() || ready.committed_entries().iter().any(|it| !it.context.is_empty());
        if !ready.snapshot().is_empty() {
            let base = wire::base_from_raft(ready.snapshot());
            self.next_bases.clear();
            self.record(cx, Record::Restore(base.clone()));
            advance.restored = Some(base);
        }
        if !ready.entries().is_empty() {
            self.record(
                cx,
                Record::Entries(ready.entries().iter().map(wire::entry_from_raft).collect()),
            );
        }
        if must_sync {
            self.record_standing(cx);
        }

        let mut entries = ready.entries().iter().chain(ready.committed_entries());
        if advance.restored.is_some() || entries.any(|entry| !entry.context.is_empty()) {
            self.members_write = self.last_write;
        }

        let mut messages = ready.take_persisted_messages();
        if let Some(volatile) = self.acknowledging_early(cx) {
            volatile.tell_received(cx, &self.raw.raft, &messages);
        }
        if cx.journal.is_synced(self.vote_write) {
            // A leader's entries may reach its followers before its own disk.
            self.send(cx, ready.take_messages());
        } else {
            messages.extend(ready.take_messages());
        }
        self.unsynced.push_back(Unsynced {
            write: self.last_write,
            ready: ready.number(),
            messages,
        });

        let round_of = |state: &raft::ReadState| {
            let round = state.request_ctx.strip_prefix(&self.term().to_be_bytes())?;
            Some(u64::from_be_bytes(round.try_into().ok()?))
        };
        advance.confirmed_round = ready.read_states().iter().filter_map(round_of).max();
        advance.entries = ready.committed_entries().iter().map(wire::entry_from_raft).collect();
        self.raw.advance_append_async(ready);
        for entry in &mut advance.entries {
            self.raw.mut_store().note_applied(entry);
            if entry.changes_members {
                self.change_members(&std::mem::take(&mut entry.data));
            }
        }
        assert!(self.applied() <= self.raw.raft.raft_log.committed, "what is applied is committed");
        self.note_applied();
        Some(advance)
    }

    /// Trims the log, but not past `needed_after`. `state` encodes the state machine as applied.
    pub fn trim(&mut self, cx: &mut Context, needed_after: u64, state: impl FnOnce() -> Vec<u8>) {
        if let Some(next) = self.next_bases.pop_front_if(|next| next.base.index <= needed_after) {
            self.record(cx, Record::Trim(next.base));
        }
        let (log, made_ms) = (self.log(), cx.now.steady_ms);
        let (last, is_due) = match self.next_bases.back() {
            None => (
                self.base(),
                cx.since(self.base_made_ms) >= BASE_INTERVAL_MS || self.is_trim_urgent(cx),
            ),
            // So each flush that lands frees a part of the log. Bases take less memory than that.
            Some(NextBase { base, appended_bytes, .. }) => {
                let spacing =
                    (cx.config.max_log / BASE_PART).max(BASE_PART * base.state.len() as u64);
                (base, log.appended_bytes - appended_bytes >= spacing)
            }
        };
        if is_due && log.applied > last.index {
            let base = Base {
                index: log.applied,
                term: log.applied_term,
                voters: log.voters.clone(),
                learners: log.learners.clone(),
                state: state().into(),
            };
            self.next_bases.push_back(NextBase {
                base,
                made_ms,
                appended_bytes: log.appended_bytes,
            });
            self.base_made_ms = made_ms;
        }
    }

    /// Whether a learner can be sent nothing until the log is trimmed.
    pub fn has_waiting_learner(&self) -> bool {
        self.log().learners.last().is_some_and(|&newest| !self.log().base_includes(newest))
    }

    /// The index that [`Self::trim`] is waiting to be allowed past.
    pub fn next_base_index(&self) -> Option<u64> {
        self.next_bases.front().map(|next| next.base.index)
    }

    /// How long [`Self::trim`] has been waiting for that.
    pub fn next_base_age_ms(&self, cx: &Context) -> u64 {
        cx.since(self.next_bases.front().map_or(self.base_made_ms, |next| next.made_ms))
    }

    /// Takes at most one step towards `plan`, and says whether the group is in place. It may
    /// propose an entry, so the caller must not have promised the next index to anything.
    pub fn reconfigure(&mut self, cx: &Context, plan: &GroupPlan) -> bool {
        self.can_propose() && self.peers.reconfigure(cx, self.lane, &mut self.raw, plan)
    }

    /// Another voter that could lead.
    pub fn transferee(&self, cx: &Context) -> Option<PeerId> {
        self.peers.transferee(cx, &self.raw.raft)
    }

    /// Transfers the leadership to that, if there is one.
    pub fn transfer_leadership(&mut self, cx: &Context) {
        if let Some(peer) = self.transferee(cx).filter(|_| self.can_propose()) {
            self.raw.transfer_leader(peer.0);
        }
    }

    /// Whether every live voter knows that the last change of members is committed. Until then a
    /// removed peer's vote may still be needed.
    pub fn is_change_known(&self, cx: &Context) -> bool {
        self.peers.is_change_known(cx, &self.raw.raft)
    }

    /// Tells `peer` to retire if it has been removed.
    pub fn retire_if_removed(&self, cx: &mut Context, peer: PeerId) {
        let was_added = peer.added_at() <= self.applied();
        let is_removed = was_added && self.log().peers().all(|member| member != peer);
        if is_removed && self.leading_term().is_some() && self.is_change_known(cx) {
            cx.send(peer.node(), Message::Retire { lane: self.lane, peer });
        }
    }

    /// How many entries the slowest voter lacks.
    pub fn lag(&self) -> u64 {
        let voters = self.log().voters.iter().filter_map(|peer| self.raw.raft.prs().get(peer.0));
        voters.map(|voter| self.applied().saturating_sub(voter.matched)).max().unwrap_or(0)
    }

    /// Lets entries be acknowledged before they are synced; see [`volatile`].
    pub fn make_volatile(&mut self) {
        self.volatile.get_or_insert_with(|| Volatile::new(self.lane));
    }

    /// Notes that this peer has been opened from its disk.
    pub fn begin_recovery(&mut self, cx: &mut Context) {
        self.volatile.iter_mut().for_each(|it| it.begin_recovery(cx, self.raw.raft.term));
    }

    pub fn handle_volatile(&mut self, cx: &mut Context, from: PeerId, message: VolatileMessage) {
        self.volatile.iter_mut().for_each(|it| it.handle(cx, &self.raw.raft, from, message));
    }

    /// On a new leader, proposes the term's empty entries. Says whether they have been applied.
    pub fn pad_term(&mut self) -> bool {
        self.volatile.as_mut().is_none_or(|volatile| volatile.pad_term(&mut self.raw))
    }

    /// Whether another entry could be acknowledged without waiting for the disk.
    pub fn may_run_ahead(&self) -> bool {
        self.volatile.is_some() && self.last_index() < self.applied() + AHEAD_ENTRIES / 2
    }

    /// On the leader, the last entry that may be acknowledged.
    pub fn received(&self, cx: &Context) -> u64 {
        let volatile = self.acknowledging_early(cx).filter(|_| !self.raw.raft.has_pending_conf());
        volatile.map_or(self.applied(), |volatile| volatile.received(&self.raw.raft))
    }

    /// A peer that restarts must know the term and the members under which it has acknowledged.
    fn acknowledging_early(&self, cx: &Context) -> Option<&Volatile> {
        self.volatile.as_ref().filter(|_| cx.journal.is_synced(self.members_write))
    }

    fn is_recovering(&self) -> bool {
        self.volatile.as_ref().is_some_and(Volatile::is_recovering)
    }

    fn record(&mut self, cx: &mut Context, record: Record) {
        self.last_write = cx.journal.push(self.lane, record.clone());
        self.raw.mut_store().store(record);
    }

    fn record_standing(&mut self, cx: &mut Context) {
        let old = self.log().image.standing;
        let new = self.raw.raft.hard_state();
        let standing =
            Standing { term: new.term, vote: PeerId(new.vote), commit: new.commit, ..old };
        self.record(cx, Record::Standing(standing));
        if (standing.term, standing.vote) != (old.term, old.vote) {
            (self.vote_write, self.members_write) = (self.last_write, self.last_write);
        }
    }

    /// A base is applied at once, but the `raft` crate may hear of that only once it is synced.
    fn note_applied(&mut self) {
        if self.applied() <= self.raw.raft.raft_log.persisted {
            self.raw.advance_apply_to(self.applied());
        }
    }

    fn release_synced(&mut self, cx: &mut Context) {
        while let Some(synced) = self.unsynced.pop_front_if(|it| cx.journal.is_synced(it.write)) {
            self.raw.on_persist_ready(synced.ready);
            self.note_applied();
            self.send(cx, synced.messages);
        }
    }

    fn send(&mut self, cx: &mut Context, messages: Vec<eraftpb::Message>) {
        for message in messages.into_iter().filter_map(RaftMessage::from_raft) {
            if message.kind == RaftKind::Snapshot {
                // If it is lost, the next append is rejected, and it is sent again.
                self.raw.report_snapshot(message.to.0, SnapshotStatus::Finish);
            }
            cx.send(message.to.node(), Message::Raft { lane: self.lane, message });
        }
    }

    fn change_members(&mut self, data: &Bytes) {
        let (change_type, peer) = match codec::decode(data).expect("a logged change decodes") {
            MemberChange::Learner(peer) => (ConfChangeType::AddLearnerNode, peer),
            MemberChange::Voter(peer) => (ConfChangeType::AddNode, peer),
            MemberChange::Remove(peer) => (ConfChangeType::RemoveNode, peer),
        };
        let change = ConfChange { change_type, node_id: peer.0, ..Default::default() };
        let members = self.raw.apply_conf_change(&change).expect("a change leaves a voter");
        let log = self.raw.mut_store();
        (log.voters, log.learners) = wire::members_from_raft(&members);
        self.peers.changed_at = self.applied();
        // A new leader may commit its own removal, after which the crate would let it lead on.
        if self.is_leader() && !self.log().voters.contains(&self.peer()) {
            self.raw.raft.become_follower(self.term(), raft::INVALID_ID);
        }
    }
}
