//! Hands each message for a lane's leader to the part of the leader that it is for.

use super::Lane;
use super::reservations::Taker;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::{Answer, Message, Question, Request};
use crate::{CommitId, Forwarded, SessionId, SpaceRef};
use atoll_model::NodeId;
use std::collections::VecDeque;

impl Lane {
    /// Takes a message that is meant for the lane's leader. Operations to run go to `forwarded`.
    pub fn handle_request(
        &mut self,
        cx: &mut Context,
        catalog: &Catalog,
        from: NodeId,
        message: Message,
        forwarded: &mut VecDeque<Forwarded>,
    ) {
        let lane = self.id;
        let Some((leader, replica)) = self.leading() else {
            return cx.send(from, Message::NotLeader { lane });
        };
        let id_of = |session: SessionId, sequence| CommitId { session, sequence };
        match message {
            Message::Ask { id, question: Question::Begin(opening), .. } => {
                leader.begin_for(from, id, opening);
            }
            Message::Ask { id, question: Question::Reserve { space, turn, reads }, .. } => {
                leader.validator.reservations.join(
                    cx,
                    space,
                    (turn, Taker::Asking(from, id)),
                    reads,
                );
            }
            Message::CancelReservation { space, turn } => {
                leader.validator.reservations.leave(cx, space.id, turn)
            }
            Message::Watch { id, space, at, reads } => {
                leader.watch(cx, replica, (from, id), (space.id, at), reads);
            }
            Message::Ask {
                id, question: Question::Changes { space, reader, after, to }, ..
            } => {
                let answer = leader.tails.read(cx, &replica.group, (space, reader), (after, to));
                leader.answer(cx, (from, id), answer);
            }
            Message::Ask { id, question: Question::EndChanges { reader }, .. } => {
                leader.tails.end(reader);
                cx.send(from, Message::Answer { lane, id, answer: Ok(Answer::Pong) });
            }
            Message::Ask { id, question: Question::Events { space, after, may_wait }, .. } => {
                leader.ask_events(cx, replica, (from, id), (space, after, may_wait));
            }
            Message::Ask { id, question: Question::Size(space), .. } => {
                let answer = Ok(Answer::Size(leader.size_of(replica, space)));
                cx.send(from, Message::Answer { lane, id, answer });
            }
            Message::Ask { id, question: Question::ResetTime, .. } => {
                leader.reset_time(cx, replica, (from, id));
            }
            Message::Ask { id, question: Question::Layout, .. } => {
                let answer = Ok(Answer::Layout(leader.layout(replica, catalog)));
                cx.send(from, Message::Answer { lane, id, answer });
            }
            Message::Ask { id, question: Question::Ping, .. } => {
                cx.send(from, Message::Answer { lane, id, answer: Ok(Answer::Pong) });
            }
            // Once it knows the term, the sender asks what became of this.
            Message::Submit { term, .. } if term != leader.term => {
                cx.send(from, Message::Leads { lane, term: leader.term });
            }
            Message::Submit {
                session,
                settled,
                request: Request::Commit { sequence, commit },
                ..
            } => {
                let id = id_of(session, sequence);
                if leader.claim(id, settled)
                    && let Err(refusal) =
                        leader.commit_claimed(cx, (replica, catalog), id, commit, &[])
                {
                    leader.conclude(id, Err(refusal), None);
                }
            }
            Message::Submit {
                term,
                session,
                settled,
                request: Request::Forward { first, space, operations },
                ..
            } => {
                let numbered = (first..).map(|sequence| id_of(session, sequence)).zip(operations);
                let operations: Vec<_> =
                    numbered.filter(|(id, _)| leader.claim(*id, settled)).collect();
                forwarded.push_back(Forwarded {
                    space: SpaceRef { id: space, lane },
                    term,
                    operations,
                });
            }
            Message::Inquire { session, submissions, .. } => {
                for (sequence, term) in submissions {
                    leader.inquire(cx, replica, id_of(session, sequence), term);
                }
            }
            Message::Pinned { version, .. } => leader.renew_lease(cx, from, version),
            Message::Follow(follow) => leader.handle_follow(cx, replica, from, follow),
            Message::Progress(progress) => leader.handle_progress(cx, replica, from, progress),
            _ => {}
        }
    }
}
