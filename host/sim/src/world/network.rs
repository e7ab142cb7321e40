//! What happens to a message between two machines.

use super::Spindle;
use crate::workload::digest;
use atoll_cluster::message::Message;
use atoll_model::NodeId;
use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;
use std::ops::RangeInclusive;

/// How well the network and the disks work.
#[derive(Clone, Debug)]
pub struct Weather {
    /// The usual time of a message.
    pub delay_us: RangeInclusive<u64>,
    /// The usual time of a write with its sync.
    pub sync_us: RangeInclusive<u64>,
    /// The chance that a message is lost.
    pub loss: f64,
    /// The chance that it arrives twice.
    pub repeat: f64,
    /// The chance that it, or its double, is up to three seconds late.
    pub lateness: f64,
    /// The chance that a node is told to gather more commits before it logs any.
    pub gathering: f64,
    /// The megabits a second that each machine can send, if that is bounded.
    pub megabits: Option<u64>,
    /// The time of the checkpoints' reads and writes, if it does not go by `sync_us`.
    pub spindle: Option<Spindle>,
}

impl Default for Weather {
    fn default() -> Self {
        Self {
            delay_us: 100..=1_500,
            sync_us: 200..=4_000,
            loss: 0.0,
            repeat: 0.0,
            lateness: 0.0,
            gathering: 0.0,
            megabits: None,
            spindle: None,
        }
    }
}

/// What a scenario does with a message.
pub enum Verdict {
    /// Leaves it to the weather.
    Pass,
    /// Loses it.
    Drop,
    /// Leaves it to the weather, and answers its sender in the receiver's name.
    Forge(Box<Message>),
}

pub(super) type Tap = Box<dyn FnMut(NodeId, NodeId, &mut Message) -> Verdict>;

#[derive(Default)]
pub(super) struct Network {
    /// Each as its sender and receiver.
    pub cut_links: BTreeSet<(NodeId, NodeId)>,
    /// Nodes that miss some kinds of message, each with the number that picks those.
    pub deaf: BTreeMap<NodeId, u64>,
    pub tap: Option<Tap>,
    /// When each machine will have sent all that it has been given.
    pub busy_until_ns: BTreeMap<NodeId, u64>,
}

impl Network {
    pub fn carries<M>(&self, from: NodeId, to: NodeId, message: &M) -> bool {
        let is_missed = |pick: &u64| digest((pick, discriminant(message))).is_multiple_of(4);
        !self.cut_links.contains(&(from, to)) && !self.deaf.get(&to).is_some_and(is_missed)
    }
}

impl Weather {
    /// The delay of each copy of a message that arrives.
    pub(super) fn delays_us(&self, rng: &mut fastrand::Rng) -> [Option<u64>; 2] {
        [1.0 - self.loss, self.repeat].map(|chance| {
            (rng.f64() < chance).then(|| match rng.f64() < self.lateness {
                true => rng.u64(..3_000_000),
                false => rng.u64(self.delay_us.clone()),
            })
        })
    }
}
