//! Where lanes and regions should be, as a function of the catalog alone.
//!
//! Each lane has an anchor on the ring, and its voters are the nodes from there on. A region's
//! point is its left-aligned prefix XOR its lane's anchor. So a space of one region lies on its
//! lane's leader, where calls read it with no round trip, and a split moves only the upper half.

use super::Catalog;
use atoll_model::api::NodeState;
use atoll_model::{LaneId, NodeId, Prefix, SpaceId};

/// Who should be in a group.
#[derive(Clone, Debug, Default)]
pub(crate) struct GroupPlan {
    pub voters: Vec<NodeId>,
    /// Nodes that should have the log without voting.
    pub learners: Vec<NodeId>,
    /// Nodes that are down and have no replacement. They keep a vote that they have: it costs no
    /// availability, and gives it back the moment they return.
    pub spared: Vec<NodeId>,
    /// Who should lead, if it matters.
    pub leader: Option<NodeId>,
}

/// Lanes 1, 2, 3, 4... lie at 0, 1/2, 1/4, 3/4... of the ring, so any number of them spreads evenly.
fn anchor(lane: LaneId) -> u64 {
    u64::from(lane.0 - 1).reverse_bits()
}

/// A view of the catalog that says where things should be.
#[derive(Clone, Copy)]
pub(crate) struct Placement<'a>(pub(super) &'a Catalog);

impl Placement<'_> {
    /// The nodes that should hold a region, the primary first.
    pub fn holders_for(self, space: SpaceId, region: Prefix) -> Vec<NodeId> {
        let Some(space) = self.0.spaces.get(&space) else { return Vec::new() };
        let migrated = space.primaries.iter().find(|(prefix, _)| prefix.contains(region.start()));
        let leader = self.0.lanes.get(&space.lane).and_then(|lane| lane.leader);
        let exceptions = [migrated.map(|it| *it.1), leader.filter(|_| region.start() == 0)];
        self.choose(
            exceptions,
            region.start() ^ anchor(space.lane),
            usize::from(self.0.failures) + 1,
        )
    }

    /// The nodes in the order in which they should hold a region of the cache spaces. The first 256
    /// regions lie evenly around the ring, and each doubling puts one more between each two.
    pub fn cache_ring(self, region: u16) -> impl Iterator<Item = NodeId> {
        let [high, low] = region.to_be_bytes();
        self.0.ring.walk_from(u64::from(u16::from_be_bytes([low, high.reverse_bits()])) << 48)
    }

    /// Who should vote in a lane, and lead it.
    pub fn plan_lane(self, lane: LaneId, current: impl Iterator<Item = NodeId>) -> GroupPlan {
        let migrated = self.0.lanes.get(&lane).and_then(|lane| lane.leader);
        let voters = self.choose([migrated, None], anchor(lane), self.voter_count());
        let spared = self.spared(&voters, current);
        GroupPlan { leader: voters.first().copied(), voters, learners: Vec::new(), spared }
    }

    /// Who should vote in the coordinator. Its voters stay while they are up, and every other
    /// member is a learner, which is how it gets the catalog.
    pub fn plan_coordinator(self, current: &[NodeId]) -> GroupPlan {
        let mut voters: Vec<_> = self.0.ring.walk_from(0).collect();
        voters.sort_by_key(|node| (!current.contains(node), *node));
        voters.truncate(self.voter_count());
        let spared = self.spared(&voters, current.iter().copied());
        let learners =
            self.0.members.keys().copied().filter(|node| !voters.contains(node)).collect();
        GroupPlan { voters, learners, spared, leader: None }
    }

    fn voter_count(self) -> usize {
        2 * usize::from(self.0.failures) + 1
    }

    fn choose(self, exceptions: [Option<NodeId>; 2], point: u64, count: usize) -> Vec<NodeId> {
        let mut chosen = Vec::with_capacity(count);
        for node in exceptions.into_iter().flatten().chain(self.0.ring.walk_from(point)) {
            if chosen.len() == count {
                break;
            }
            if !chosen.contains(&node) {
                chosen.push(node);
            }
        }
        chosen
    }

    fn spared(self, voters: &[NodeId], current: impl Iterator<Item = NodeId>) -> Vec<NodeId> {
        let is_down = |node: &NodeId| {
            self.0.members.get(node).is_some_and(|it| it.state() == NodeState::Down)
        };
        // Those that are up must stay a majority, or a drain could never end.
        let most = (self.voter_count() - voters.len()).min(voters.len().saturating_sub(1));
        current.filter(is_down).take(most).collect()
    }
}
