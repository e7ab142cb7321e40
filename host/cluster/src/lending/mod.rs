//! Cooperative caching, as a remote victim cache: a holder lends cells that it evicts to nodes with memory to spare.
//!
//! The [`Lender`] picks a host for each such cell and remembers the loan. Every read still comes to
//! the holder, which takes the cell back, or only confirms its version if the host is the reader.
//! A write ends a loan without a word, since the host's [`VictimCache`] serves nothing by itself.
//! So no lost message or crash can make a read wrong: it merely goes to the disk.

mod admission;
mod intentions;
mod lender;
mod recency;
mod rooms;
mod victims;

pub(crate) use lender::Lender;
pub(crate) use victims::VictimCache;
