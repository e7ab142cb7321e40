//! What a node tells the leaders of the coordinator and the lanes unasked, and how it finds them.

use super::Node;
use crate::group::Group;
use crate::lane::Lane;
use crate::message::{Heartbeat, Message};
use atoll_model::LaneId;
use std::collections::BTreeSet;

impl Node {
    pub(super) fn heartbeat(&mut self) {
        let (vitals, cx) = (self.vitals(), &mut self.cx);
        self.heartbeat_ms = cx.now.steady_ms;
        if cx.is_unfit() {
            for &node in self.coordinator.catalog.members.keys() {
                cx.send(node, Message::Unfit);
            }
        }
        let route = self.requester.route(LaneId::COORDINATOR);
        route.is_wanted |= route.leader().is_none() || self.coordinator.is_leader_silent(cx);
        let Some((leader, _)) = route.leader() else { return };
        let led = self.lanes.values_mut().filter_map(Lane::leading);
        let heartbeat = Heartbeat {
            catalog_index: self.coordinator.catalog.index,
            url: cx.config.url.clone(),
            peer: cx.config.peer.clone(),
            failures: cx.config.failures,
            vitals,
            lanes: led.map(|(leader, replica)| leader.report(cx, replica)).collect(),
            regions: self.holder.busiest_regions(cx),
            cache: self.caches.report(cx, &self.coordinator.catalog),
            spending: self.rates.spending().collect(),
            scale_name: cx.config.scale_name.clone(),
            can_scale: cx.config.scaling.is_some(),
            clock: cx.clock.reading(),
        };
        cx.send(leader, Message::Heartbeat(Box::new(heartbeat)));
    }

    /// Others pass over a node that has stopped. In a rolling restart the next stops before that
    /// wears off, and this one may then be the only heir of a lane or holder of a region.
    pub(super) fn announce_if_ready(&mut self) {
        if !self.has_announced && self.is_ready() {
            self.has_announced = true;
            for &node in self.coordinator.catalog.members.keys() {
                self.cx.send(node, Message::Ready);
            }
        }
    }

    pub(super) fn report_progress(&mut self, lane: LaneId) {
        let route = self.requester.route(lane);
        route.is_wanted |= self.holder.is_unheard(&self.cx, lane);
        let Some((leader, _)) = route.leader() else {
            route.is_wanted = true;
            return;
        };
        let has_log = self.lanes.get(&lane).is_some_and(|lane| lane.replica.group.base().index > 0);
        if let Some(progress) = self.holder.poll_progress(&self.cx, lane, has_log) {
            self.cx.send(leader, Message::Progress(progress));
        }
    }

    pub(super) fn seek_leaders(&mut self) {
        for lane in self.requester.poll_seeks(&self.cx) {
            self.send_to_voters(lane, Message::WhoLeads { lane });
        }
    }

    /// Sends to every node that may be a voter of `lane`, by any account that this node has.
    pub(super) fn send_to_voters(&mut self, lane: LaneId, message: Message) {
        let catalog = &self.coordinator.catalog;
        let mut nodes = BTreeSet::new();
        if lane == LaneId::COORDINATOR {
            nodes.extend(self.coordinator.group.iter().flat_map(Group::voters));
            nodes.extend(self.contacts.iter().filter(|_| catalog.members.is_empty()));
            // All the voters that it knows of may have been replaced while it was away.
            nodes.extend(self.cx.rng.choice(catalog.members.keys()));
        } else {
            nodes.extend(
                self.lanes.get(&lane).into_iter().flat_map(|lane| lane.replica.group.voters()),
            );
            nodes.extend(catalog.lanes.get(&lane).into_iter().flat_map(|lane| &lane.voters));
            nodes.extend(catalog.plan_lane(lane, std::iter::empty()).voters);
        }
        nodes.into_iter().for_each(|node| self.cx.send(node, message.clone()));
    }
}
