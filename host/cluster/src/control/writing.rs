//! Coordinated writing: holders of one region take turns to write their checkpoints, so that the
//! disk of another is free for reads.
//!
//! A holder asks all its partners before each flush, and of two that ask the earlier goes first. That
//! is Ricart and Agrawala's mutual exclusion, but only as a courtesy: a partner that is silent is not waited for.

use crate::context::Context;
use crate::message::{Message, WritingMessage};
use atoll_model::NodeId;
use std::collections::{BTreeMap, BTreeSet};

const REPEAT_MS: u64 = 200;
const SILENCE_MS: u64 = 600;
/// The longest wait for partners that keep saying that they write.
const PATIENCE_MS: u64 = 10_000;

#[derive(Default)]
pub(super) struct Writing {
    turn: Option<Turn>,
}

struct Turn {
    partners: BTreeSet<NodeId>,
    /// Those that have not let this node go, each with when it last spoke.
    awaited: BTreeMap<NodeId, u64>,
    wall_ms: u64,
    since_ms: u64,
    asked_ms: u64,
}

impl Writing {
    /// Asks for a turn. With no partners it has come at once.
    pub fn ask(&mut self, cx: &mut Context, partners: BTreeSet<NodeId>) {
        let (wall_ms, now_ms) = (cx.now.wall_ms, cx.now.steady_ms);
        let awaited = partners.iter().map(|&node| (node, now_ms)).collect();
        let turn = Turn { partners, awaited, wall_ms, since_ms: now_ms, asked_ms: now_ms };
        self.turn.insert(turn).ask(cx);
    }

    pub fn has_asked(&self) -> bool {
        self.turn.is_some()
    }

    pub fn has_turn(&self) -> bool {
        self.turn.as_ref().is_some_and(|turn| turn.awaited.is_empty())
    }

    /// Whether its partners leave their disks to readers for now.
    pub fn is_covered(&self) -> bool {
        self.has_turn() && self.turn.as_ref().is_some_and(|turn| !turn.partners.is_empty())
    }

    pub fn end(&mut self, cx: &mut Context) {
        for node in self.turn.take().into_iter().flat_map(|turn| turn.partners) {
            cx.send(node, Message::Writing(WritingMessage::Go));
        }
    }

    pub fn handle_message(&mut self, cx: &mut Context, from: NodeId, message: WritingMessage) {
        let now_ms = cx.now.steady_ms;
        let reply = match (message, &mut self.turn) {
            (WritingMessage::Ask { .. }, None) => WritingMessage::Go,
            (WritingMessage::Ask { wall_ms }, Some(turn)) => {
                turn.partners.insert(from);
                if turn.awaited.is_empty() || (turn.wall_ms, cx.me) < (wall_ms, from) {
                    WritingMessage::Wait
                } else {
                    turn.awaited.insert(from, now_ms);
                    WritingMessage::Go
                }
            }
            (WritingMessage::Wait, Some(turn)) => {
                turn.awaited.entry(from).and_modify(|heard_ms| *heard_ms = now_ms);
                return;
            }
            (WritingMessage::Go, Some(turn)) => {
                turn.awaited.remove(&from);
                return;
            }
            (WritingMessage::Wait | WritingMessage::Go, None) => return,
        };
        cx.send(from, Message::Writing(reply));
    }

    pub fn tick(&mut self, cx: &mut Context) {
        let Some(turn) = &mut self.turn else { return };
        let is_patient = cx.since(turn.since_ms) < PATIENCE_MS && !cx.stopping;
        turn.awaited.retain(|_, heard_ms| is_patient && cx.since(*heard_ms) < SILENCE_MS);
        if cx.every(&mut turn.asked_ms, REPEAT_MS) {
            turn.ask(cx);
        }
    }
}

impl Turn {
    fn ask(&self, cx: &mut Context) {
        for &node in self.awaited.keys() {
            cx.send(node, Message::Writing(WritingMessage::Ask { wall_ms: self.wall_ms }));
        }
    }
}
