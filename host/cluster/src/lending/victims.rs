//! The host's side: other nodes' cells, in the memory that this one has no use for.

use super::admission::Admission;
use super::recency::{Name, Recency};
use crate::SpaceRef;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::{Displacing, LoanMessage, Room};
use atoll_model::{Cell, CellKey, LaneId, NodeId, SpaceId, Version};
use std::collections::BTreeMap;

/// The most cells that a holder is told of in one tick. It learns of the rest when it recalls them.
const DROPPED_CELLS: usize = 8_192;

/// A holder's shard: its node, and one of its lanes.
type Origin = (NodeId, LaneId);

struct Victim {
    origin: Origin,
    cell: Cell,
    used_ms: u64,
}

#[derive(Default)]
pub(crate) struct VictimCache {
    victims: Recency<Victim>,
    admission: Admission,
    cell_bytes: u64,
    limit: u64,
    dropped: BTreeMap<Origin, Vec<Name>>,
}

/// About the memory that a host needs for a cell.
pub(super) fn size_of_victim(cell: &Cell) -> u64 {
    cell.bytes.len() as u64 + 256
}

impl VictimCache {
    pub fn memory(&self) -> u64 {
        self.cell_bytes + self.victims.memory()
    }

    pub fn room(&self, cx: &Context) -> Room {
        let idle_ms = self.victims.oldest().map_or(0, |victim| cx.since(victim.used_ms));
        Room { limit: self.limit, free: self.limit.saturating_sub(self.memory()), idle_ms }
    }

    pub fn handle_lend(
        &mut self,
        cx: &Context,
        holder: NodeId,
        space: SpaceRef,
        cells: Vec<(CellKey, Cell)>,
        displacing: Displacing,
    ) {
        let origin = (holder, space.lane);
        for (key, cell) in cells {
            let name = (space.id, key);
            self.take(&name);
            if self.memory() + size_of_victim(&cell) <= self.limit || self.displaces(cx, displacing)
            {
                self.cell_bytes += cell.bytes.len() as u64;
                self.victims.insert(name, Victim { origin, cell, used_ms: cx.now.steady_ms });
                self.make_room();
            } else {
                self.note_dropped(origin, name);
            }
        }
    }

    pub fn handle_recall(
        &mut self,
        cx: &Context,
        space: SpaceId,
        cells: Vec<(CellKey, Version)>,
    ) -> Vec<Option<Cell>> {
        let take = |(key, version)| {
            let victim = self.take(&(space, key))?;
            self.admission.note_use(cx.since(victim.used_ms), self.victims.len());
            Some(victim.cell).filter(|it| it.version == version)
        };
        cells.into_iter().map(take).collect()
    }

    /// The cells among `keys` that are here, in whatever version, each with its place.
    pub fn find(&mut self, cx: &Context, space: SpaceId, keys: &[CellKey]) -> Vec<(u32, Cell)> {
        if self.victims.is_empty() {
            return Vec::new();
        }
        let cells = self.victims.len();
        let find = |(place, key): (u32, &CellKey)| {
            let victim = self.victims.get(&(space, key.clone()))?;
            self.admission.note_use(cx.since(victim.used_ms), cells);
            victim.used_ms = cx.now.steady_ms;
            Some((place, victim.cell.clone()))
        };
        (0..).zip(keys).filter_map(find).collect()
    }

    /// `limit` is the memory that the node has no other use for.
    pub fn tick(&mut self, cx: &mut Context, limit: u64) {
        self.limit = limit;
        self.make_room();
        while let Some(((holder, lane), cells)) = self.dropped.pop_first() {
            cx.send(holder, LoanMessage::Dropped(cells).about(lane));
        }
    }

    pub fn drop_deleted(&mut self, catalog: &Catalog) {
        for victim in self.victims.remove_spaces(|space| catalog.is_deleted(space)) {
            self.cell_bytes -= victim.cell.bytes.len() as u64;
        }
    }

    fn displaces(&mut self, cx: &Context, displacing: Displacing) -> bool {
        match displacing {
            Displacing::Nothing => false,
            Displacing::Overdue => {
                self.admission.displaces(self.room(cx).idle_ms, self.victims.len())
            }
            Displacing::Oldest => true,
        }
    }

    fn take(&mut self, name: &Name) -> Option<Victim> {
        let victim = self.victims.remove(name)?;
        self.cell_bytes -= victim.cell.bytes.len() as u64;
        Some(victim)
    }

    fn make_room(&mut self) {
        while self.memory() > self.limit
            && let Some((name, victim)) = self.victims.pop_oldest()
        {
            self.cell_bytes -= victim.cell.bytes.len() as u64;
            self.note_dropped(victim.origin, name);
        }
    }

    fn note_dropped(&mut self, origin: Origin, name: Name) {
        let names = self.dropped.entry(origin).or_default();
        if names.len() < DROPPED_CELLS {
            names.push(name);
        }
    }
}
