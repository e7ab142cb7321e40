//! The things that are yet to happen, in order of time.

use atoll_cluster::message::Message;
use atoll_cluster::{DiskRead, Input, Part};
use atoll_model::NodeId;
use futures_channel::oneshot;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

pub(super) enum Happening {
    /// A part of the node is stepped, with or without news.
    Step(Part, Option<Box<Input>>),
    /// A task has been spawned.
    Work,
    Timer(oneshot::Sender<()>),
    /// The log's frame is synced.
    Synced,
    Flushed,
    /// A read of the checkpoint takes place.
    Read(Box<DiskRead>),
    Message(NodeId, Box<Message>),
    ServiceMessage(NodeId, Box<atoll_service::Message>),
    Unreachable(NodeId),
}

pub(super) struct Event {
    pub node: NodeId,
    /// The run of the node that it is for. A message is for whichever is running when it arrives.
    pub run: Option<u32>,
    /// Whether a client's request caused it, as opposed to a clock.
    pub is_requested: bool,
    pub what: Happening,
}

#[derive(Default)]
pub(super) struct Events {
    /// Each with its time, how many were pushed before it, and its slot.
    order: BinaryHeap<Reverse<(u64, u64, usize)>>,
    slots: Vec<Option<Event>>,
    free_slots: Vec<usize>,
    pushed: u64,
}

impl Events {
    pub fn push(&mut self, at_us: u64, event: Event) {
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(event);
        self.order.push(Reverse((at_us, self.pushed, slot)));
        self.pushed += 1;
    }

    pub fn pop_until(&mut self, until_us: u64) -> Option<(u64, Event)> {
        let &Reverse((at_us, _, slot)) = self.order.peek().filter(|it| it.0.0 <= until_us)?;
        self.order.pop();
        self.free_slots.push(slot);
        Some((at_us, self.slots[slot].take().expect("a queued event has a slot")))
    }
}
