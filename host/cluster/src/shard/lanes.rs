//! The lanes of which a shard has the log, and which of them have news.
//!
//! Whoever may have changed a lane wakes it, and a step advances only those that are awake.

use crate::lane::{Lane, LaneLog, Leader};
use atoll_model::{Error, LaneId, Result};
use atoll_store::log::PeerId;
use std::collections::BTreeMap;

struct Slot {
    lane: Lane,
    is_awake: bool,
}

#[derive(Default)]
pub(super) struct Lanes {
    slots: BTreeMap<LaneId, Slot>,
    /// For each lane that this node has left, the last peer that it was.
    retired: BTreeMap<LaneId, PeerId>,
}

impl Lanes {
    pub fn get(&self, id: LaneId) -> Option<&Lane> {
        self.slots.get(&id).map(|slot| &slot.lane)
    }

    pub fn get_mut(&mut self, id: LaneId) -> Option<&mut Lane> {
        self.slots.get_mut(&id).map(Slot::wake)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Lane> {
        self.slots.values().map(|slot| &slot.lane)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (LaneId, &mut Lane)> {
        self.slots.iter_mut().map(|(&id, slot)| (id, slot.wake()))
    }

    /// The lane's leader, if it is this node.
    pub fn leading(&mut self, id: LaneId) -> Option<(&mut Leader, &mut LaneLog)> {
        self.get_mut(id)?.leading()
    }

    /// The lane's leader, if it is this node in `term`. An attempt that read tentative state dies
    /// with that term, because the next leader may give the same versions to other commits.
    pub fn leader_in(&mut self, id: LaneId, term: u64) -> Result<(&mut Leader, &mut LaneLog)> {
        self.leading(id).filter(|(leader, _)| leader.term == term).ok_or_else(Error::retry)
    }

    /// The leaders that this node is, to look at.
    pub fn leaders(&mut self) -> impl Iterator<Item = (&Leader, &LaneLog)> {
        let led = self.slots.values_mut().filter_map(|slot| slot.lane.leading());
        led.map(|(leader, log)| (&*leader, &*log))
    }

    pub fn wake_all(&mut self) {
        self.slots.values_mut().for_each(|slot| slot.is_awake = true);
    }

    pub fn take_woken(&mut self, stay_awake: bool) -> impl Iterator<Item = &mut Lane> {
        self.slots.values_mut().filter(|slot| slot.is_awake).map(move |slot| {
            slot.is_awake = stay_awake;
            &mut slot.lane
        })
    }

    /// Whether this node has never been a peer of the lane.
    pub fn is_unknown(&self, id: LaneId) -> bool {
        !self.slots.contains_key(&id) && !self.retired.contains_key(&id)
    }

    /// Whether this node may become `peer`: it is none now, and has been no later one.
    pub fn may_join(&self, id: LaneId, peer: PeerId) -> bool {
        !self.slots.contains_key(&id) && self.retired.get(&id).is_none_or(|&last| last < peer)
    }

    pub fn insert(&mut self, id: LaneId, lane: Lane) {
        self.slots.insert(id, Slot { lane, is_awake: true });
    }

    pub fn note_retired(&mut self, id: LaneId, peer: PeerId) {
        self.retired.insert(id, peer);
    }

    /// Takes a lane out, if this node's peer in it `is_over`.
    pub fn retire(&mut self, id: LaneId, is_over: impl Fn(PeerId) -> bool) -> Option<Lane> {
        let peer = Some(self.get(id)?.log.group.peer()).filter(|&peer| is_over(peer))?;
        self.note_retired(id, peer);
        self.slots.remove(&id).map(|slot| slot.lane)
    }
}

impl Slot {
    fn wake(&mut self) -> &mut Lane {
        self.is_awake = true;
        &mut self.lane
    }
}
