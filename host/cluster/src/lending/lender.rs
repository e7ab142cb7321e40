//! The holder's side: which of its cells are with which host.

use super::intentions::Intentions;
use super::recency::Recency;
use super::rooms::Rooms;
use super::victims::size_of_victim;
use crate::Lending;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::{LoanMessage, Message, Room};
use atoll_model::{Cell, CellKey, NodeId, SpaceId, Version};
use std::collections::BTreeMap;

/// The most that is lent between two ticks.
const TICK_BYTES: u64 = 4 << 20;
/// The list of loans may take this part of the memory for cells.
const MEMORY_PART: u64 = 4;

/// A cell that has not been written since it was lent.
#[derive(Clone, Copy)]
pub(crate) struct Loan {
    pub host: NodeId,
    pub version: Version,
}

#[derive(Default)]
pub(crate) struct Lender {
    loans: Recency<Loan>,
    intentions: Intentions,
    rooms: Rooms,
    unsent: BTreeMap<(NodeId, SpaceId), Vec<(CellKey, Cell)>>,
    tick_bytes: u64,
}

impl Lender {
    pub fn memory(&self) -> u64 {
        self.loans.memory()
    }

    pub fn note_read(&mut self, cx: &Context, space: SpaceId, key: &CellKey, reader: NodeId) {
        if cx.config.lending == Lending::Intention && reader != cx.me {
            self.intentions.note_read(cx.now.steady_ms, space, key, reader);
        }
    }

    /// Finds a host for an evicted cell, and says whether it did. [`Self::send`] sends it.
    pub fn lend(&mut self, cx: &mut Context, space: SpaceId, key: CellKey, cell: Cell) -> bool {
        if cx.config.lending == Lending::Off || self.tick_bytes > TICK_BYTES {
            return false;
        }
        let size = size_of_victim(&cell);
        let Some(host) = self.rooms.pick(cx, size, &self.intentions.of(space, &key)) else {
            return false;
        };
        self.tick_bytes += size;
        self.loans.insert((space, key.clone()), Loan { host, version: cell.version });
        self.unsent.entry((host, space)).or_default().push((key, cell));
        while self.loans.memory() > cx.config.cell_memory / MEMORY_PART {
            self.loans.pop_oldest();
        }
        true
    }

    pub fn send(&mut self, cx: &mut Context) {
        while let Some(((host, space), cells)) = self.unsent.pop_first() {
            let may_displace = cx.config.lending != Lending::Random;
            let lend = LoanMessage::Lend { space, cells, may_displace };
            cx.send_for(space, host, Message::Loan(lend));
        }
    }

    /// It counts as a use.
    pub fn loan(&mut self, space: SpaceId, key: &CellKey) -> Option<Loan> {
        self.loans.get(&(space, key.clone())).copied()
    }

    /// Forgets a cell's loan, as the cell is written or comes back.
    #[inline]
    pub fn end(&mut self, space: SpaceId, key: &CellKey) {
        if !self.loans.is_empty() {
            self.loans.remove(&(space, key.clone()));
        }
    }

    /// Forgets the loans of a space, some of whose writes this node will miss.
    pub fn end_all(&mut self, space: SpaceId) {
        self.loans.remove_spaces(|lent| lent == space);
    }

    pub fn handle_dropped(&mut self, host: NodeId, cells: Vec<(SpaceId, CellKey)>) {
        for name in cells {
            if self.loans.peek(&name).is_some_and(|loan| loan.host == host) {
                self.loans.remove(&name);
            }
        }
    }

    pub fn handle_room(&mut self, cx: &Context, node: NodeId, room: Room) {
        self.rooms.handle_room(cx, node, room);
    }

    pub fn tick(&mut self, cx: &mut Context, catalog: &Catalog) {
        self.tick_bytes = 0;
        self.rooms.tick(cx, catalog);
    }
}
