//! The messages about the coordinator, and about the node as a whole.

use super::Control;
use crate::coordinator;
use crate::group::Group;
use crate::message::{Answer, Message, Question, RaftMessage, ReplyTo};
use atoll_model::{LaneId, NodeId};

impl Control {
    pub(super) fn handle_message(&mut self, from: NodeId, message: Message) {
        let (cx, shards) = (&mut self.cx, &self.shared.shards);
        match message {
            Message::Raft { message, .. } => self.handle_raft(message),
            Message::WhoLeads { .. } | Message::Heartbeat(_)
                if self.coordinator.catalog.is_removed(from) =>
            {
                cx.send(from, Message::Removed);
            }
            Message::WhoLeads { lane } => {
                if let Some((leader, ..)) = self.coordinator.leading() {
                    cx.send(from, Message::Leads { lane, term: leader.term });
                }
            }
            Message::Leads { term, .. } => self.note_leader(from, term),
            Message::NotLeader { .. } => self.route.doubt(from),
            Message::Answer { id, answer, .. } => self.route.handle_answer(cx, id, answer),
            Message::Heartbeat(_) | Message::Ask { .. } => self.handle_as_leader(from, message),
            Message::Heard { term, catalog_index, elsewhere, clock } => {
                if let Some(offset_ms) = cx.clock.judge_reply(term, clock).filter(|_| from != cx.me)
                {
                    cx.set_clock(offset_ms);
                }
                self.shared.rates.handle_elsewhere(elsewhere);
                if cx.clock.is_set() {
                    self.coordinator.handle_heard(cx, catalog_index);
                }
                self.note_leader(from, term);
                self.note_readiness();
            }
            Message::Lease(lease) if cx.clock.is_set() => {
                // Under a lease a shard lets items expire, so it must have the clock first.
                self.publish_state();
                self.shared.shards.each().for_each(|mut shard| shard.handle_lease(&lease));
            }
            Message::Writing(message) => self.checkpoints.writing.handle_message(cx, from, message),
            Message::Removed => self.is_removed = true,
            Message::Unfit if from != cx.me => {
                cx.pass_over(from);
                shards.each().for_each(|mut shard| shard.cx.pass_over(from));
            }
            Message::Ready => {
                cx.trust(from);
                shards.each().for_each(|mut shard| shard.cx.trust(from));
            }
            _ => {}
        }
    }

    fn note_leader(&mut self, leader: NodeId, term: u64) {
        let before = self.route.leader();
        self.route.note_leader(&mut self.cx, leader, term);
        if self.route.leader() != before {
            self.heartbeat();
        }
    }

    fn handle_as_leader(&mut self, from: NodeId, message: Message) {
        let (cx, lane) = (&mut self.cx, LaneId::COORDINATOR);
        let Some((leader, group, catalog)) = self.coordinator.leading() else {
            return cx.send(from, Message::NotLeader { lane });
        };
        let (reply_to, question) = match message {
            Message::Heartbeat(heartbeat) => {
                return leader.handle_heartbeat(cx, group, catalog, from, *heartbeat);
            }
            Message::Ask { id, question, .. } => (ReplyTo { node: from, id }, question),
            _ => return,
        };
        let answer = match question {
            Question::Command { id, command } => {
                return leader.handle_command(group, reply_to, id, command);
            }
            Question::Index => return leader.confirm_for(reply_to),
            Question::Status => {
                Answer::Status(Box::new(coordinator::describe(cx, catalog, Some(leader))))
            }
            Question::Usage => Answer::Usage(leader.usage(None)),
            Question::UsageOf(tenant) => Answer::Usage(leader.usage(Some(tenant))),
            Question::Ping => Answer::Pong,
            _ => return,
        };
        reply_to.answer(cx, lane, Ok(answer));
    }

    fn handle_raft(&mut self, message: RaftMessage) {
        if message.is_for_added_peer() && self.coordinator.group.is_none() {
            self.coordinator.open(Group::join(&self.cx, LaneId::COORDINATOR, message.to));
        }
        if let Some(group) = self.coordinator.group.as_mut().filter(|it| it.peer() == message.to) {
            group.step(&mut self.cx, message);
        }
    }
}
