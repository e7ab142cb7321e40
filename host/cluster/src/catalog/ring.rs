//! The ring: a binary tree over the 64-bit range, whose leaves are the nodes' arcs.
//!
//! A join halves the widest arc, and a departure lets one of the narrowest be absorbed by its
//! sibling. So no two arcs differ in depth by more than one, or in width by more than a factor of
//! two. The autoscaler halves the busiest arc instead, which may make that two, and four.

use atoll_model::{NodeId, Prefix};
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;

/// Which node has which arc.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ring {
    /// In order, and covering the whole range unless there are none.
    arcs: Vec<(Prefix, NodeId)>,
}

impl Ring {
    /// The number of nodes on it.
    pub fn size(&self) -> usize {
        self.arcs.len()
    }

    /// A node's arc, if it has one.
    pub fn arc_of(&self, node: NodeId) -> Option<Prefix> {
        self.arcs.iter().find(|(_, owner)| *owner == node).map(|(arc, _)| *arc)
    }

    /// Every node once, starting with the one whose arc has `point`.
    pub fn walk_from(&self, point: u64) -> impl Iterator<Item = NodeId> {
        let (before, from) =
            self.arcs.split_at(self.arcs.partition_point(|it| it.0.last() < point));
        from.iter().chain(before).map(|(_, node)| *node)
    }

    /// Gives `node` the upper half of the arc of `divides`, unless that is far narrower than
    /// another. Otherwise it halves the widest.
    pub(super) fn join(&mut self, node: NodeId, divides: Option<NodeId>) {
        if self.arc_of(node).is_some() {
            return;
        }
        // Among equals, the order of reversed bits spreads the divisions around the ring.
        let order = |&at: &usize| (self.arcs[at].0.depth(), self.arcs[at].0.start().reverse_bits());
        let widest = (0..self.arcs.len()).min_by_key(order);
        let depth = |at: usize| self.arcs[at].0.depth();
        let chosen = self.arcs.iter().position(|(_, owner)| Some(*owner) == divides);
        match chosen
            .filter(|&at| widest.is_some_and(|widest| depth(at) <= depth(widest) + 1))
            .or(widest)
        {
            None => self.arcs.push((Prefix::ALL, node)),
            Some(at) => {
                let [lower, upper] = self.arcs[at].0.halves();
                self.arcs[at].0 = lower;
                self.arcs.insert(at + 1, (upper, node));
            }
        }
    }

    /// Takes `node` off. Its sibling absorbs its arc if it is among the narrowest. Otherwise one of
    /// the narrowest pair takes its place, and is absorbed by its own sibling.
    pub(super) fn leave(&mut self, node: NodeId) {
        let Some(leaver) = self.arcs.iter().position(|(_, owner)| *owner == node) else { return };
        let order = |&at: &usize| (Reverse(self.arcs[at].0.depth()), at != leaver, Reverse(at));
        let absorbed = (0..self.arcs.len()).min_by_key(order).unwrap_or(leaver);
        self.arcs[leaver].1 = self.arcs[absorbed].1;
        let (arc, _) = self.arcs.remove(absorbed);
        if let Some(sibling) = self.arcs.iter_mut().find(|it| Some(it.0) == arc.sibling()) {
            sibling.0 = arc.parent().expect("an arc with a sibling has a parent");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    /// The primary and backup of each of 256 evenly spread points.
    fn holders(ring: &Ring) -> Vec<BTreeSet<NodeId>> {
        (0..256u64).map(|point| ring.walk_from(point << 56).take(2).collect()).collect()
    }

    #[test]
    fn arcs_tile_the_ring_within_a_factor_of_two_and_a_join_involves_three_nodes() {
        for seed in 0..50 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut ring, mut nodes) = (Ring::default(), Vec::new());
            for id in 1..80 {
                if nodes.len() > 1 && rng.u8(..5) < 2 {
                    ring.leave(nodes.swap_remove(rng.usize(..nodes.len())));
                } else {
                    let before = holders(&ring);
                    ring.join(NodeId(id), None);
                    nodes.push(NodeId(id));
                    let changed = before.into_iter().zip(holders(&ring)).filter(|(a, b)| a != b);
                    let involved: BTreeSet<_> = changed.flat_map(|(a, b)| &a | &b).collect();
                    assert!(involved.len() <= 3, "seed {seed}: {involved:?}");
                }
                let arcs: Vec<_> = nodes.iter().map(|&node| ring.arc_of(node).unwrap()).collect();
                assert_eq!(ring.size(), nodes.len());
                assert_eq!(arcs.iter().map(|arc| arc.share()).sum::<f64>(), 1.0);
                assert!(ring.arcs.windows(2).all(|it| it[0].0.last() + 1 == it[1].0.start()));
                let depths = arcs.iter().map(|arc| arc.depth());
                assert!(depths.clone().max().unwrap() - depths.min().unwrap() <= 1, "seed {seed}");
            }
        }
    }
}
