//! What all the code of one shard, or of the control part, may look at or add to.

use crate::clock::Clock;
use crate::disk_budget::DiskBudget;
use crate::group::Group;
use crate::journal::Journal;
use crate::message::Message;
use crate::{Config, Output, Part, Time};
use atoll_model::{LaneId, NodeId, SpaceId, codec};
use std::collections::{BTreeMap, VecDeque};

/// How long a node that failed to answer, or said that it is unfit, is passed over.
const SUSPICION_MS: u64 = 2_000;

#[derive(Default)]
struct Suspect {
    until_ms: u64,
    failed_ms: Option<u64>,
}

pub(crate) struct Context {
    pub me: NodeId,
    pub part: Part,
    pub config: Config,
    /// The time of the last tick, as `clock` gives it.
    pub now: Time,
    pub clock: Clock,
    pub rng: fastrand::Rng,
    pub journal: Journal,
    /// Messages for other nodes. Each step ends by emptying it.
    pub outbox: Vec<(NodeId, Message)>,
    /// Messages for this node, which are always for this part. The next step delivers them.
    pub loopback: VecDeque<Message>,
    /// Whether this node is shutting down.
    pub stopping: bool,
    /// Whether any part of this node has long waited for a write to the log.
    pub is_log_stuck: bool,
    /// Whether the checkpoint is being written while the node's fellow holders leave theirs free.
    pub is_disk_covered: bool,
    /// Whether more commits are about to come, which an open batch should wait for.
    pub is_gathering: bool,
    /// Why the disk can take no more, if it cannot.
    pub disk_fault: Option<String>,
    pub disk: DiskBudget,

    /// The memory of the logs of all the node's lanes at the last tick, and how many those were.
    pub logs: (u64, u64),
    /// The bytes that have gone to other nodes on behalf of each space.
    pub bytes_sent: BTreeMap<SpaceId, u64>,
    suspects: BTreeMap<NodeId, Suspect>,
}

impl Context {
    pub fn new(me: NodeId, part: Part, config: Config, now: Time, seed: u64) -> Self {
        Self {
            me,
            part,
            disk: DiskBudget::new(config.shards),
            config,
            now,
            clock: Clock::new(now),
            rng: fastrand::Rng::with_seed(seed),
            journal: Journal::default(),
            outbox: Vec::new(),
            loopback: VecDeque::new(),
            stopping: false,
            is_log_stuck: false,
            is_disk_covered: false,
            is_gathering: false,
            disk_fault: None,

            logs: (0, 0),
            bytes_sent: BTreeMap::new(),
            suspects: BTreeMap::new(),
        }
    }

    pub fn tick(&mut self) {
        self.now = self.clock.now();
        self.journal.tick();
    }

    /// Ends a step: hands over what is to be sent and logged.
    pub fn drain_into(&mut self, output: &mut Output) {
        output.messages.append(&mut self.outbox);
        assert!(output.write.is_none(), "the driver has left a write lying");
        output.write = self.journal.start_write(self.part);
    }

    pub fn owns_lane(&self, lane: LaneId) -> bool {
        Part::of_lane(lane, self.config.shards) == self.part
    }

    pub fn owns_region(&self, region: u16) -> bool {
        Part::of_region(region, self.config.shards) == self.part
    }

    /// One shard's equal share of something that the node has.
    pub fn share_of(&self, whole: u64) -> u64 {
        whole.div_ceil(self.config.shards as u64)
    }

    pub fn send(&mut self, to: NodeId, message: Message) {
        if to == self.me {
            self.loopback.push_back(message);
        } else {
            self.outbox.push((to, message));
        }
    }

    /// As [`Self::send`], on behalf of a space.
    pub fn send_for(&mut self, space: SpaceId, to: NodeId, message: Message) {
        if to != self.me {
            self.count_sent(space, codec::encoded_len(&message));
        }
        self.send(to, message);
    }

    pub fn count_sent(&mut self, space: SpaceId, bytes: usize) {
        *self.bytes_sent.entry(space).or_default() += bytes as u64;
    }

    /// Sets the cluster's time, as an offset from the steady clock.
    pub fn set_clock(&mut self, offset_ms: i64) {
        let was_set = self.clock.is_set();
        self.clock.set(offset_ms);
        // The last tick went by the machine's clock alone, and a lane may be led before the next.
        if !was_set {
            let now = self.clock.now();
            let since_tick_ms = now.steady_ms.saturating_sub(self.now.steady_ms);
            self.now.wall_ms = now.wall_ms.saturating_sub(since_tick_ms);
        }
    }

    /// The milliseconds since a reading of the steady clock.
    pub fn since(&self, then_ms: u64) -> u64 {
        self.now.steady_ms.saturating_sub(then_ms)
    }

    /// Whether `period_ms` has passed since `last_ms`, which is then set to now.
    pub fn every(&self, last_ms: &mut u64, period_ms: u64) -> bool {
        let due = self.since(*last_ms) >= period_ms;
        if due {
            *last_ms = self.now.steady_ms;
        }
        due
    }

    /// Whether this node should lead nothing that another could.
    pub fn is_unfit(&self) -> bool {
        self.stopping || self.is_log_stuck
    }

    /// Whether this node leads a group that another could lead.
    pub fn can_hand_over(&self, group: &Group) -> bool {
        group.leading_term().is_some() && group.transferee(self).is_some()
    }

    /// Prefers other nodes to this one for a while. It is a hint: safety never depends on it.
    pub fn pass_over(&mut self, node: NodeId) {
        self.suspects.entry(node).or_default().until_ms = self.now.steady_ms + SUSPICION_MS;
    }

    /// The same, for a node that has failed to answer.
    pub fn suspect(&mut self, node: NodeId) {
        let now_ms = self.now.steady_ms;
        let suspect = Suspect { until_ms: now_ms + SUSPICION_MS, failed_ms: Some(now_ms) };
        self.suspects.insert(node, suspect);
    }

    pub fn trust(&mut self, node: NodeId) {
        self.suspects.remove(&node);
    }

    pub fn is_suspect(&self, node: NodeId) -> bool {
        self.suspects.get(&node).is_some_and(|it| it.until_ms > self.now.steady_ms)
    }

    /// When a node last failed to answer, if that was lately.
    pub fn failed_ms(&self, node: NodeId) -> Option<u64> {
        self.suspects.get(&node)?.failed_ms.filter(|&ms| self.since(ms) < SUSPICION_MS)
    }
}
