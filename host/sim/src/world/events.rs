//! The things that are yet to happen, in order of time.

use atoll_model::{NodeId, SpaceId};
use atoll_store::tier::{Fault, Load, Loaded};
use futures_channel::oneshot;
use std::collections::BTreeMap;

pub(super) enum Happening {
    Tick,
    /// A task has been spawned.
    Work,
    Timer(oneshot::Sender<()>),
    Written,
    Flushed,
    /// A read of the checkpoint takes place.
    Load(u64, SpaceId, Load),
    /// The node hears of it.
    Loaded(u64, Result<Loaded, Fault>),
    Message(NodeId, Vec<u8>),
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
    by_time: BTreeMap<(u64, u64), Event>,
    pushed: u64,
}

impl Events {
    pub fn push(&mut self, at_us: u64, event: Event) {
        self.pushed += 1;
        self.by_time.insert((at_us, self.pushed), event);
    }

    pub fn pop_until(&mut self, until_us: u64) -> Option<(u64, Event)> {
        let first = self.by_time.first_entry().filter(|first| first.key().0 <= until_us)?;
        Some((first.key().0, first.remove()))
    }
}
