//! What a holder knows of other nodes' spare memory, and how it picks a host by that.

use crate::Lending;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::{LoanMessage, Room};
use atoll_model::{LaneId, NodeId};
use std::collections::BTreeMap;

/// While it evicts, a holder asks this many nodes this often.
const ASKED_NODES: usize = 16;
const ASK_MS: u64 = 250;
const FORGET_MS: u64 = 2_000;

#[derive(Default)]
pub(super) struct Rooms {
    /// Each with when it was told.
    known: BTreeMap<NodeId, (u64, Room)>,
    /// A lane of which a cell has been evicted since others were last asked.
    needed_for: Option<LaneId>,
    asked_ms: u64,
}

impl Rooms {
    pub fn handle_room(&mut self, cx: &Context, node: NodeId, room: Room) {
        self.known.insert(node, (cx.now.steady_ms, room));
    }

    pub fn tick(&mut self, cx: &mut Context, catalog: &Catalog) {
        let Some(lane) = self.needed_for.take_if(|_| cx.every(&mut self.asked_ms, ASK_MS)) else {
            return;
        };
        self.known.retain(|_, (told_ms, _)| cx.since(*told_ms) < FORGET_MS);
        let me = cx.me;
        let others = catalog.ring.walk_from(0).filter(|&node| node != me);
        for node in cx.rng.choose_multiple(others, ASKED_NODES) {
            cx.send(node, LoanMessage::AskRoom.about(lane));
        }
    }

    /// The host of a cell of `size` whose intention set is `intended`.
    pub fn pick(
        &mut self,
        cx: &mut Context,
        lane: LaneId,
        size: u64,
        intended: &[NodeId],
    ) -> Option<NodeId> {
        self.needed_for = Some(lane);
        let fit = self.known.iter().filter(|(node, _)| !cx.is_suspect(**node));
        let rooms: Vec<_> = fit.map(|(&node, &(_, room))| (node, room)).collect();
        let host = pick(cx.config.lending, &mut cx.rng, &rooms, size, intended)?;
        let (_, room) = self.known.get_mut(&host)?;
        // A full host gives up its oldest cell for this one, and the next is a little younger.
        if room.free < size {
            room.idle_ms -= (room.idle_ms * size).div_ceil(room.limit.max(size));
        }
        room.free = room.free.saturating_sub(size);
        Some(host)
    }
}

fn pick(
    policy: Lending,
    rng: &mut fastrand::Rng,
    rooms: &[(NodeId, Room)],
    size: u64,
    intended: &[NodeId],
) -> Option<NodeId> {
    let roomy = rooms.iter().filter(|(_, room)| room.limit >= size);
    let free = roomy.clone().filter(|it| it.1.free >= size).map(|(node, room)| (*node, room.free));
    let full = roomy.map(|(node, room)| (*node, room.idle_ms + 1));
    match policy {
        Lending::Off => None,
        Lending::Random => rng.choice(rooms).map(|(node, _)| *node),
        Lending::Oldest => {
            free.max_by_key(|it| it.1).or_else(|| full.max_by_key(|it| it.1)).map(|it| it.0)
        }
        Lending::Lottery => draw(rng, free).or_else(|| draw(rng, full)),
        Lending::Intention => {
            let is_intended = |(node, _): &(NodeId, u64)| intended.contains(node);
            // Cells that are much younger than another node's are not displaced for this.
            let oldest_ms = full.clone().map(|it| it.1).max().unwrap_or(0);
            let is_as_old = |(_, idle_ms): &(NodeId, u64)| 4 * idle_ms >= 3 * oldest_ms;
            draw(rng, free.clone().filter(is_intended))
                .or_else(|| draw(rng, free))
                .or_else(|| draw(rng, full.clone().filter(is_as_old).filter(is_intended)))
                .or_else(|| draw(rng, full.filter(is_as_old)))
        }
    }
}

/// The lottery: each node's chance is in proportion to its tickets.
fn draw(
    rng: &mut fastrand::Rng,
    mut tickets: impl Iterator<Item = (NodeId, u64)> + Clone,
) -> Option<NodeId> {
    let total = tickets.clone().map(|(_, count)| u128::from(count)).sum::<u128>();
    let mut left = rng.u128(..total.max(1));
    tickets.find_map(|(node, count)| match left.checked_sub(count.into()) {
        Some(rest) => {
            left = rest;
            None
        }
        None => Some(node),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The percentage of cells that each node gets, given its free memory and its oldest cell's age.
    fn shares(policy: Lending, rooms: [(u64, u64); 3], intended: &[u32]) -> [u32; 3] {
        let room = |(node, (free, idle_ms))| (NodeId(node), Room { limit: 1_000, free, idle_ms });
        let rooms: Vec<_> = (0..).zip(rooms).map(room).collect();
        let intended: Vec<_> = intended.iter().copied().map(NodeId).collect();
        let (mut rng, mut counts) = (fastrand::Rng::with_seed(1), [0; 3]);
        for _ in 0..1_000_000 {
            counts[pick(policy, &mut rng, &rooms, 10, &intended).unwrap().0 as usize] += 1;
        }
        counts.map(|count: u32| (count + 5_000) / 10_000)
    }

    #[test]
    fn the_lottery_follows_free_memory_and_prefers_the_intention_set() {
        let rooms = [(0, 0), (250, 0), (750, 0)];
        assert_eq!(shares(Lending::Lottery, rooms, &[1]), [0, 25, 75]);
        assert_eq!(shares(Lending::Intention, rooms, &[1]), [0, 100, 0]);
        assert_eq!(shares(Lending::Intention, rooms, &[0]), [0, 25, 75]);
        assert_eq!(shares(Lending::Oldest, rooms, &[1]), [0, 0, 100]);
        assert_eq!(shares(Lending::Random, rooms, &[1]), [33, 33, 33]);
    }

    #[test]
    fn among_full_nodes_the_oldest_cells_give_way() {
        let rooms = [(0, 99), (0, 899), (0, 999)];
        assert_eq!(shares(Lending::Lottery, rooms, &[]), [5, 45, 50]);
        assert_eq!(shares(Lending::Intention, rooms, &[0, 1]), [0, 100, 0]);
        assert_eq!(shares(Lending::Oldest, rooms, &[]), [0, 0, 100]);
    }
}
