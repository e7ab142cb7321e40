//! Cells that one node keeps in memory for another.

use atoll_model::{Cell, CellKey, SpaceId, Version};
use serde::{Deserialize, Serialize};

/// What holders and hosts say to each other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LoanMessage {
    /// From a holder that evicts.
    AskRoom,
    /// The reply to that.
    Room(Room),
    /// Cells to keep. Those for which no room is made are dropped.
    Lend { space: SpaceId, cells: Vec<(CellKey, Cell)>, displacing: Displacing },
    /// Takes cells back.
    Recall { id: u64, space: SpaceId, cells: Vec<(CellKey, Version)> },
    /// The reply to that, in the same order.
    Recalled { id: u64, cells: Vec<Option<Cell>> },
    /// The host no longer has these.
    Dropped(Vec<(SpaceId, CellKey)>),
}

/// What gives way to a lent cell on a host that is full.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Displacing {
    Nothing,
    /// The cell that has been unused longest, if it is not likely to be used again.
    Overdue,
    /// That cell in any case.
    Oldest,
}

/// A node's memory for the cells of others.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Room {
    /// All of it.
    pub limit: u64,
    /// The part that is not taken.
    pub free: u64,
    /// How long the cell that would go first has been unused.
    pub idle_ms: u64,
}
