//! Hands each message to the part of the node that it is for.

use super::Node;
use crate::SpaceRef;
use crate::coordinator;
use crate::group::Group;
use crate::lane::Lane;
use crate::message::{Answer, Follow, LoanMessage, Message, Question, RaftMessage};
use atoll_model::{LaneId, NodeId};
use atoll_store::log::PeerId;

impl Node {
    /// Takes a message from a node that has proved that it belongs to this cluster.
    pub fn handle_message(&mut self, from: NodeId, message: Message) {
        let cx = &mut self.cx;
        let catalog = &self.coordinator.catalog;
        match message {
            Message::Raft { lane, message } => self.handle_raft(lane, message),
            Message::Forgotten { lane, peer } => {
                self.lanes
                    .get(&lane)
                    .into_iter()
                    .for_each(|lane| lane.replica.group.dismiss(cx, peer));
            }
            Message::Retire { lane, peer } => self.retire(lane, |current| current == peer),
            Message::Volatile { lane, from, message } => {
                self.lanes.entry(lane).and_modify(|lane| {
                    lane.replica.group.handle_volatile(cx, from, message);
                });
            }

            Message::WhoLeads { .. } | Message::Heartbeat(_) if catalog.is_removed(from) => {
                cx.send(from, Message::Removed);
            }
            Message::WhoLeads { lane } => {
                if let Some(term) = self.leading_term(lane) {
                    self.cx.send(from, Message::Leads { lane, term });
                }
            }
            Message::Leads { lane, term } => self.note_leader(lane, from, term),
            Message::NotLeader { lane } => self.requester.route(lane).doubt(from),
            Message::Answer { lane, id, answer } => {
                self.requester.route(lane).handle_answer(cx, id, answer)
            }
            Message::Woken { lane, id } => self.requester.route(lane).handle_woken(id),
            Message::Outcomes { lane, session, outcomes } => {
                if session == self.requester.session {
                    self.replicas.handle_outcomes(lane, &outcomes);
                }
                self.requester.route(lane).handle_outcomes(cx, session, outcomes);
            }

            Message::Fetch(fetch) => {
                let lane = fetch.space.lane;
                if self.holder.handle_fetch(cx, from, fetch) {
                    self.report_progress(lane);
                }
            }
            Message::Fetched { id, found, .. } if self.holder.awaits(id) => {
                self.holder.handle_fetched(cx, id, found)
            }
            Message::Fetched { id, found, confirmed } => {
                let keep = |found: Option<&_>| self.replicas.handle_fetched(id, found);
                self.requester.handle_fetched(cx, id, (found, &confirmed), keep);
            }
            Message::StillFetching { id } => {
                self.holder.handle_still_fetching(cx, id);
                self.requester.handle_still_fetching(cx, id);
            }
            Message::Loan(message) => self.handle_loan(from, message),
            Message::Writing(message) => self.holder.handle_writing(cx, from, message),
            Message::Notices(notices) => self.replicas.handle_notices(cx, notices),
            Message::Feed(feed) => self.holder.handle_feed(cx, feed, catalog),
            Message::Marks(marks, time_ms) => {
                self.holder.handle_marks(cx, marks, time_ms);
                if let Some(lane) = self.lanes.get_mut(&marks.lane) {
                    lane.trim = lane.trim.max(marks.trim);
                    if marks.is_watched && from != cx.me {
                        lane.replica.retention.renew(cx);
                    }
                }
                self.note_leader(marks.lane, from, marks.term);
            }

            Message::Cache { region, message } => {
                self.caches.handle_message(cx, catalog, (from, region), message);
            }
            Message::Lease(_) if !cx.clock.is_set() => {}
            Message::Lease(lease) => self.caches.handle_lease(catalog, lease),

            Message::Heard { term, catalog_index, elsewhere, clock } => {
                if let Some(offset_ms) = cx.clock.judge_reply(term, clock).filter(|_| from != cx.me)
                {
                    cx.set_clock(offset_ms);
                    self.caches.now = cx.clock.now();
                }
                self.rates.handle_elsewhere(elsewhere);
                if cx.clock.is_set() {
                    self.coordinator.handle_heard(cx, catalog_index);
                }
                self.note_leader(LaneId::COORDINATOR, from, term);
                self.announce_if_ready();
                self.note_filled_caches();
            }
            Message::Removed => self.is_removed = true,
            Message::Unfit if from == cx.me => {}
            Message::Unfit => cx.pass_over(from),
            Message::Ready => cx.trust(from),

            Message::Heartbeat(_) | Message::Ask { lane: LaneId::COORDINATOR, .. } => {
                self.handle_as_coordinator(from, message);
            }
            Message::Ask { lane, .. }
            | Message::Submit { lane, .. }
            | Message::Inquire { lane, .. }
            | Message::Pinned { lane, .. }
            | Message::Watch { space: SpaceRef { lane, .. }, .. }
            | Message::Follow(Follow { space: SpaceRef { lane, .. }, .. })
            | Message::CancelReservation { space: SpaceRef { lane, .. }, .. }
            | Message::Progress(crate::message::Progress { lane, .. }) => {
                self.handle_as_leader(lane, from, message)
            }
        }
    }

    fn handle_loan(&mut self, from: NodeId, message: LoanMessage) {
        let cx = &mut self.cx;
        match message {
            LoanMessage::AskRoom => {
                cx.send(from, Message::Loan(LoanMessage::Room(self.victims.room(cx))));
            }
            LoanMessage::Lend { space, cells, may_displace } => {
                self.victims.handle_lend(cx, (from, space), cells, may_displace);
            }
            LoanMessage::Recall { id, space, cells } => {
                let cells = self.victims.handle_recall(space, cells);
                cx.send_for(space, from, Message::Loan(LoanMessage::Recalled { id, cells }));
            }
            LoanMessage::Room(room) => self.holder.lender.handle_room(cx, from, room),
            LoanMessage::Recalled { id, cells } => self.holder.handle_recalled(cx, id, cells),
            LoanMessage::Dropped(cells) => self.holder.lender.handle_dropped(from, cells),
        }
    }

    fn leading_term(&mut self, lane: LaneId) -> Option<u64> {
        match lane {
            LaneId::COORDINATOR => self.coordinator.leading().map(|(leader, ..)| leader.term),
            _ => self.lanes.get_mut(&lane)?.leading().map(|(leader, _)| leader.term),
        }
    }

    fn note_leader(&mut self, lane: LaneId, leader: NodeId, term: u64) {
        let route = self.requester.route(lane);
        let before = route.leader();
        route.note_leader(&mut self.cx, leader, term);
        if lane == LaneId::COORDINATOR && route.leader() != before {
            self.heartbeat();
        }
    }

    fn handle_as_coordinator(&mut self, from: NodeId, message: Message) {
        let (cx, lane) = (&mut self.cx, LaneId::COORDINATOR);
        let Some((leader, group, catalog)) = self.coordinator.leading() else {
            return cx.send(from, Message::NotLeader { lane });
        };
        let (id, answer) = match message {
            Message::Heartbeat(heartbeat) => {
                return leader.handle_heartbeat(cx, (group, catalog), from, *heartbeat);
            }
            Message::Ask { id: asked, question: Question::Command { id, command }, .. } => {
                return leader.handle_command(group, (from, asked), id, command);
            }
            Message::Ask { id, question: Question::Index, .. } => {
                return leader.confirm_for(from, id);
            }
            Message::Ask { id, question: Question::Status, .. } => {
                (id, Answer::Status(Box::new(coordinator::describe(cx, catalog, Some(leader)))))
            }
            Message::Ask { id, question: Question::Usage, .. } => {
                (id, Answer::Usage(leader.usage(None)))
            }
            Message::Ask { id, question: Question::UsageOf(tenant), .. } => {
                (id, Answer::Usage(leader.usage(Some(tenant))))
            }
            Message::Ask { id, question: Question::Ping, .. } => (id, Answer::Pong),
            _ => return,
        };
        cx.send(from, Message::Answer { lane, id, answer: Ok(answer) });
    }

    fn handle_as_leader(&mut self, lane: LaneId, from: NodeId, message: Message) {
        let (cx, catalog) = (&mut self.cx, &self.coordinator.catalog);
        match self.lanes.get_mut(&lane) {
            Some(lane) => lane.handle_request(cx, catalog, from, message, &mut self.forwarded),
            None => cx.send(from, Message::NotLeader { lane }),
        }
    }

    fn handle_raft(&mut self, lane: LaneId, message: RaftMessage) {
        // A leader speaks to a later peer on this node only after removing the earlier one.
        let is_enlisting = message.kind.is_from_leader() && message.to.added_at() > 0;
        if lane == LaneId::COORDINATOR {
            if is_enlisting && self.coordinator.group.is_none() {
                self.coordinator.open(Group::enlist(&self.cx, lane, message.to));
            }
        } else if is_enlisting {
            self.retire(lane, |current| current < message.to);
            if !self.lanes.contains_key(&lane)
                && self.retired.get(&lane).is_none_or(|&last| last < message.to)
            {
                let group = Group::enlist(&self.cx, lane, message.to);
                self.lanes.insert(
                    lane,
                    Lane::open(&self.cx, lane, group, &mut self.holder, &self.coordinator.catalog),
                );
            }
        }
        let group = match lane {
            LaneId::COORDINATOR => self.coordinator.group.as_mut(),
            _ => self.lanes.get_mut(&lane).map(|lane| &mut lane.replica.group),
        };
        if let Some(group) = group.filter(|group| group.peer() == message.to) {
            group.step(&mut self.cx, message);
        }
    }

    fn retire(&mut self, id: LaneId, is_over: impl Fn(PeerId) -> bool) {
        if self.lanes.get(&id).is_some_and(|lane| is_over(lane.replica.group.peer()))
            && let Some(lane) = self.lanes.remove(&id)
        {
            self.retired.insert(id, lane.replica.group.peer());
            lane.replica.group.retire(&mut self.cx);
        }
    }
}
