//! How commands change the members, and the ring with them.

use super::{Applied, Catalog, Member};
use atoll_model::api::NodeState;
use atoll_model::{Code, Error, NodeId, Result};
use atoll_store::log::PeerId;

impl Catalog {
    pub(super) fn add_node(
        &mut self,
        folder: String,
        url: String,
        peer: String,
    ) -> Result<Applied> {
        if let Some((&node, _)) = self.members.iter().find(|(_, member)| member.folder == folder) {
            return Ok(Applied::Member(node));
        }
        if self.last_node == PeerId::LAST_NODE {
            return Err(Error::limit(
                "another join",
                "the most joins in a cluster's life",
                self.last_node,
            ));
        }
        self.last_node.0 += 1;
        self.members.insert(self.last_node, Member::new(folder, url, peer));
        Ok(Applied::Member(self.last_node))
    }

    pub(super) fn note_up(
        &mut self,
        node: NodeId,
        url: String,
        peer: String,
        scale_name: Option<String>,
    ) -> Result<()> {
        let is_new = self.members.get(&node).is_some_and(|it| !it.has_joined && !it.is_leaving);
        if let Some((_, divides)) =
            self.fleet.ordered.take_if(|(name, _)| is_new && scale_name.as_ref() == Some(name))
        {
            self.ring.join(node, divides);
        }
        self.change_member(node, |member| {
            (member.url, member.peer, member.scale_name) = (url, peer, scale_name);
            (member.has_joined, member.is_down) = (true, false);
        })
    }

    pub(super) fn change_member(
        &mut self,
        node: NodeId,
        change: impl FnOnce(&mut Member),
    ) -> Result<()> {
        let unknown =
            || Error::not_found(format!("there is no node {node}; `atoll status` lists them"));
        let mut member = self.members.get(&node).ok_or_else(unknown)?.clone();
        change(&mut member);
        if member.state() == NodeState::Up {
            self.ring.join(node, None);
        } else if self.ring.walk_from(0).all(|up| up == node) {
            let message = format!("node {node} is the only one that is up; add another first");
            return Err(Error::new(Code::Conflict, message));
        } else {
            self.ring.leave(node);
            for lane in self.lanes.values_mut() {
                lane.leader.take_if(|leader| *leader == node);
            }
            let led =
                self.spaces.iter().filter(|(_, it)| it.primaries.values().any(|&it| it == node));
            for id in led.map(|(&id, _)| id).collect::<Vec<_>>() {
                self.spaces[&id].primaries.retain(|_, primary| *primary != node);
            }
        }
        self.members.insert(node, member);
        self.placed_at = self.index;
        Ok(())
    }
}
