//! How commands change the members, and the ring with them.

use super::{Applied, Catalog, Member};
use atoll_model::api::NodeState;
use atoll_model::{Code, Error, NodeId, Result};
use atoll_store::log::PeerId;

pub(super) fn add(
    catalog: &mut Catalog,
    folder: String,
    url: String,
    peer: String,
) -> Result<Applied> {
    if let Some((&node, _)) = catalog.members.iter().find(|(_, member)| member.folder == folder) {
        return Ok(Applied::Member(node));
    }
    if catalog.last_node == PeerId::LAST_NODE {
        return Err(Error::limit(
            "another join",
            "the most joins in a cluster's life",
            catalog.last_node,
        ));
    }
    catalog.last_node.0 += 1;
    catalog.members.insert(catalog.last_node, Member::new(folder, url, peer));
    Ok(Applied::Member(catalog.last_node))
}

pub(super) fn note_up(
    catalog: &mut Catalog,
    node: NodeId,
    url: String,
    peer: String,
    scale_name: Option<String>,
) -> Result<()> {
    let is_new = catalog.members.get(&node).is_some_and(|it| !it.has_joined && !it.is_leaving);
    if let Some((_, divides)) =
        catalog.fleet.ordered.take_if(|(name, _)| is_new && scale_name.as_ref() == Some(name))
    {
        catalog.ring.join(node, divides);
    }
    change(catalog, node, |member| {
        (member.url, member.peer, member.scale_name) = (url, peer, scale_name);
        (member.has_joined, member.is_down) = (true, false);
    })
}

pub(super) fn change(
    catalog: &mut Catalog,
    node: NodeId,
    change: impl FnOnce(&mut Member),
) -> Result<()> {
    let unknown =
        || Error::not_found(format!("there is no node {node}; `atoll status` lists them"));
    let mut member = catalog.members.get(&node).ok_or_else(unknown)?.clone();
    change(&mut member);
    if member.state() == NodeState::Up {
        catalog.ring.join(node, None);
    } else if catalog.ring.walk_from(0).all(|up| up == node) {
        let message = format!("node {node} is the only one that is up; add another first");
        return Err(Error::new(Code::Conflict, message));
    } else {
        catalog.ring.leave(node);
        for lane in catalog.lanes.values_mut() {
            lane.leader.take_if(|leader| *leader == node);
        }
        let led =
            catalog.spaces.iter().filter(|(_, it)| it.primaries.values().any(|&it| it == node));
        for id in led.map(|(&id, _)| id).collect::<Vec<_>>() {
            catalog.spaces[&id].primaries.retain(|_, primary| *primary != node);
        }
    }
    catalog.members.insert(node, member);
    catalog.placed_at = catalog.index;
    Ok(())
}
