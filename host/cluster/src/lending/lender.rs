//! The holder's side: which of its cells are with which host.

use super::intentions::Intentions;
use super::recency::Recency;
use super::rooms::Rooms;
use super::victims::size_of_victim;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::{Displacing, LoanMessage, Room};
use crate::{Lending, SpaceRef};
use atoll_model::{Cell, CellKey, NodeId, SpaceId, Version};
use std::collections::BTreeMap;

/// The most that a node lends between two ticks.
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
    unsent: BTreeMap<(NodeId, SpaceRef), Vec<(CellKey, Cell)>>,
    tick_bytes: u64,
    /// The memory that `loans` may take.
    limit: u64,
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
    pub fn lend(&mut self, cx: &mut Context, space: SpaceRef, key: CellKey, cell: Cell) -> bool {
        if cx.config.lending == Lending::Off
            || cell.bytes.len() < cx.config.min_lent_bytes
            || self.tick_bytes > cx.share_of(TICK_BYTES)
        {
            return false;
        }
        let size = size_of_victim(&cell);
        let Some(host) = self.rooms.pick(cx, space.lane, size, &self.intentions.of(space.id, &key))
        else {
            return false;
        };
        self.tick_bytes += size;
        self.loans.insert((space.id, key.clone()), Loan { host, version: cell.version });
        self.unsent.entry((host, space)).or_default().push((key, cell));
        while self.loans.memory() > self.limit {
            self.loans.pop_oldest();
        }
        true
    }

    pub fn send(&mut self, cx: &mut Context) {
        while let Some(((host, space), cells)) = self.unsent.pop_first() {
            let displacing = match cx.config.lending {
                Lending::Intention => Displacing::Overdue,
                Lending::Lottery | Lending::Oldest => Displacing::Oldest,
                Lending::Random | Lending::Off => Displacing::Nothing,
            };
            let lend = LoanMessage::Lend { space: space.id, cells, displacing };
            cx.send_for(space.id, host, lend.about(space.lane));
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

    pub fn tick(&mut self, cx: &mut Context, catalog: &Catalog, cell_memory: u64) {
        (self.tick_bytes, self.limit) = (0, cell_memory / MEMORY_PART);
        self.rooms.tick(cx, catalog);
    }
}
