//! A group of two on disks that do what the simulator's do not.

use super::*;
use crate::{Config, Time};

const LANE: LaneId = LaneId(1);
const NODES: [NodeId; 2] = [NodeId(1), NodeId(2)];

struct Peer {
    cx: Context,
    group: Group,
    disk: Image,
    is_stuck: bool,
}

impl Peer {
    fn bootstrap(node: NodeId) -> Self {
        let mut cx =
            Context::new(node, crate::Part::CONTROL, Config::default(), Time::default(), 1);
        cx.set_clock(0);
        let group = Group::bootstrap(&mut cx, LANE, &NODES, Vec::new());
        Self { cx, group, disk: Image::default(), is_stuck: false }
    }

    fn restart_from(&mut self, disk: Image) {
        self.group = Group::open(&self.cx, LANE, disk.clone());
        self.disk = disk;
    }

    /// Does all that it can, and says whether it has sent anything.
    fn talk_to(&mut self, other: &mut Self) -> bool {
        loop {
            while self.group.advance(&mut self.cx).is_some() {}
            if self.is_stuck {
                break;
            }
            let Some(write) = self.cx.journal.start_write(self.cx.part) else { break };
            write.records.into_iter().for_each(|(_, record)| self.disk.apply(record));
            self.cx.journal.finish_write(write.sequence);
        }
        let has_sent = !self.cx.outbox.is_empty();
        for (_, message) in self.cx.outbox.drain(..) {
            let Message::Raft { message, .. } = message else { panic!("it is not Raft's") };
            other.group.step(&mut other.cx, message);
        }
        has_sent
    }
}

fn settle(leader: &mut Peer, follower: &mut Peer) {
    while leader.talk_to(follower) | follower.talk_to(leader) {}
}

fn beat(leader: &mut Peer, follower: &mut Peer) {
    leader.group.raw.ping();
    settle(leader, follower);
}

/// A leader of term 2 and its follower, which have both applied the entry at index 2.
fn elect() -> (Peer, Peer) {
    let [mut leader, mut follower] = NODES.map(Peer::bootstrap);
    leader.group.campaign();
    settle(&mut leader, &mut follower);
    assert_eq!((leader.group.leading_term(), follower.group.applied()), (Some(2), 2));
    (leader, follower)
}

#[test]
fn a_follower_gets_back_the_end_of_its_log_without_an_election() {
    let (mut leader, mut follower) = elect();
    let earlier = follower.disk.clone();
    leader.group.propose(vec![7]);
    settle(&mut leader, &mut follower);
    follower.restart_from(earlier);
    beat(&mut leader, &mut follower);
    assert_eq!(follower.disk.entries, leader.disk.entries);
    assert_eq!((leader.group.leading_term(), follower.group.applied()), (Some(2), 3));
}

#[test]
fn a_follower_copies_anew_a_lost_write_that_had_replaced_entries() {
    let (mut leader, mut follower) = elect();
    let mut earlier = follower.disk.clone();
    (earlier.entries[0].term, earlier.standing.commit) = (1, 1);
    follower.restart_from(earlier);
    (0..3).for_each(|_| beat(&mut leader, &mut follower));
    assert_eq!(follower.disk.entries, leader.disk.entries);
    assert_eq!(follower.group.applied(), 2);
}

#[test]
fn a_follower_with_a_stuck_disk_holds_a_bounded_number_of_replies() {
    let (mut leader, mut follower) = elect();
    follower.is_stuck = true;
    leader.group.propose(vec![7]);
    (0..2 * MAX_UNSYNCED).for_each(|_| beat(&mut leader, &mut follower));
    assert_eq!(follower.group.unsynced.len(), MAX_UNSYNCED);

    follower.is_stuck = false;
    beat(&mut leader, &mut follower);
    assert_eq!(follower.group.applied(), 3);
}
