//! Hands each message about a lane or a cache region to the part of the shard that it is for.

use super::Shard;
use crate::SpaceRef;
use crate::group::Group;
use crate::lane::Lane;
use crate::message::{Address, LoanMessage, Message, RaftMessage};
use atoll_model::{LaneId, NodeId};
use atoll_store::log::PeerId;

impl Shard {
    pub(super) fn handle_message(&mut self, from: NodeId, message: Message) {
        let (cx, catalog) = (&mut self.cx, &*self.catalog);
        match message {
            Message::Raft { lane, message } => self.handle_raft(lane, message),
            Message::Forgotten { lane, peer } => {
                if let Some(lane) = self.lanes.get(lane) {
                    lane.log.group.retire_if_removed(cx, peer);
                }
            }
            Message::Retire { lane, peer } => self.retire(lane, |current| current == peer),
            Message::Volatile { lane, from, message } => {
                if let Some(lane) = self.lanes.get_mut(lane) {
                    lane.log.group.handle_volatile(cx, from, message);
                }
            }

            // Only the control part takes `Removed`, and that of this node knows already.
            Message::WhoLeads { .. } if from != cx.me && catalog.is_removed(from) => {
                cx.send(from, Message::Removed)
            }
            Message::WhoLeads { lane } => {
                if let Some((leader, _)) = self.lanes.leading(lane) {
                    cx.send(from, Message::Leads { lane, term: leader.term });
                }
            }
            Message::Leads { lane, term } => self.requester.route(lane).note_leader(cx, from, term),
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
            Message::Fetched { id, found, confirmed, .. } => {
                let keep = |found: Option<&_>| self.replicas.handle_fetched(id, found);
                self.requester.handle_fetched(cx, id, found, &confirmed, keep);
            }
            Message::StillFetching { id, .. } => {
                self.holder.handle_still_fetching(cx, id);
                self.requester.handle_still_fetching(cx, id);
            }
            Message::Loan { lane, message } => self.handle_loan(from, lane, message),
            Message::Notices(notices) => self.replicas.handle_notices(cx, notices),
            Message::Feed(feed) => self.holder.handle_feed(cx, feed, catalog),
            Message::Watermarks(watermarks, time_ms) => {
                self.holder.handle_watermarks(cx, watermarks, time_ms);
                if let Some(lane) = self.lanes.get_mut(watermarks.lane) {
                    lane.handle_watermarks(cx, from, watermarks);
                }
                self.requester.route(watermarks.lane).note_leader(cx, from, watermarks.term);
            }
            Message::Cache { region, message } => {
                self.caches.handle_message(cx, catalog, from, region, message);
            }

            for_leader => {
                let Address::Lane(id) = for_leader.address() else {
                    unreachable!("a shard was given a message for the control part");
                };
                match self.lanes.get_mut(id) {
                    Some(lane) => {
                        lane.handle_request(cx, catalog, from, for_leader, &mut self.forwarded)
                    }
                    None => cx.send(from, Message::NotLeader { lane: id }),
                }
            }
        }
    }

    fn handle_loan(&mut self, from: NodeId, lane: LaneId, message: LoanMessage) {
        let cx = &mut self.cx;
        match message {
            LoanMessage::AskRoom => {
                cx.send(from, LoanMessage::Room(self.victims.room(cx)).about(lane))
            }
            LoanMessage::Lend { space, cells, displacing } => {
                self.victims.handle_lend(cx, from, SpaceRef { id: space, lane }, cells, displacing);
            }
            LoanMessage::Recall { id, space, cells } => {
                let cells = self.victims.handle_recall(cx, space, cells);
                cx.send_for(space, from, LoanMessage::Recalled { id, cells }.about(lane));
            }
            LoanMessage::Room(room) => self.holder.lender.handle_room(cx, from, room),
            LoanMessage::Recalled { id, cells } => self.holder.handle_recalled(cx, id, cells),
            LoanMessage::Dropped(cells) => self.holder.lender.handle_dropped(from, cells),
        }
    }

    fn handle_raft(&mut self, id: LaneId, message: RaftMessage) {
        if message.is_for_added_peer() {
            // A leader speaks to a later peer on this node only after removing the earlier one.
            self.retire(id, |current| current < message.to);
            if self.lanes.may_join(id, message.to) {
                let group = Group::join(&self.cx, id, message.to);
                self.lanes
                    .insert(id, Lane::open(&self.cx, id, group, &mut self.holder, &self.catalog));
            }
        }
        let group = self.lanes.get_mut(id).map(|lane| &mut lane.log.group);
        if let Some(group) = group.filter(|group| group.peer() == message.to) {
            group.step(&mut self.cx, message);
        }
    }

    fn retire(&mut self, id: LaneId, is_over: impl Fn(PeerId) -> bool) {
        if let Some(lane) = self.lanes.retire(id, is_over) {
            lane.log.group.retire(&mut self.cx);
        }
    }
}
