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
