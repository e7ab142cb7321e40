//! The cooperative cache: a holder lends cells that it evicts to nodes with memory to spare.
//!
//! The [`Lender`] picks a keeper for each such cell and remembers the loan. Every read still comes to
//! the holder, which takes the cell back, or only confirms its version if the keeper is the reader.
//! A write ends a loan without a word, since the keeper's [`Lodgers`] serve nothing by themselves.
//! So no lost message or crash can make a read wrong: it merely goes to the disk.

mod intentions;
mod lender;
mod lodgers;
mod recency;
mod rooms;

pub(crate) use lender::Lender;
pub(crate) use lodgers::Lodgers;
pub use rooms::Room;

use atoll_model::{Cell, CellKey, SpaceId, Version};
use serde::{Deserialize, Serialize};

/// What holders and keepers say to each other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LoanMessage {
    /// From a holder that evicts.
    AskRoom,
    /// The reply to that.
    Room(Room),
    /// Cells to keep. Unless they `may_displace` older ones, those that do not fit are dropped.
    Lend { space: SpaceId, cells: Vec<(CellKey, Cell)>, may_displace: bool },
    /// Takes cells back.
    Recall { id: u64, space: SpaceId, cells: Vec<(CellKey, Version)> },
    /// The reply to that, in the same order.
    Recalled { id: u64, cells: Vec<Option<Cell>> },
    /// The keeper no longer has these.
    Dropped(Vec<(SpaceId, CellKey)>),
}
