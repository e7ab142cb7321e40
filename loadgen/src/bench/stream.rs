//! The requests of one connection to a bank, which are the same whichever server they go to.

use crate::bank::{Ledger, Transfer};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::sync::Arc;

pub const LARGEST_AMOUNT: u32 = 9;
const SUMMED_ACCOUNTS: usize = 100;
/// Enough that no transfer is ever refused.
const OPENING_BALANCE: i64 = 1_000_000_000;

/// What is asked of a bank.
#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    Transfers,
    /// Transfers that are all between the same two accounts.
    HotTransfers,
    /// Sums of 100 accounts, drawn anew for each.
    Sums,
}

pub fn ledger(accounts: u32) -> Arc<Ledger> {
    Arc::new(Ledger::new(accounts, OPENING_BALANCE))
}

pub struct Stream {
    pub work: Work,
    pub depth: u32,
    random: SmallRng,
    ledger: Arc<Ledger>,
    transfers: Vec<Transfer>,
    summed: [u32; SUMMED_ACCOUNTS],
}

impl Stream {
    /// A stream for each of `connections`.
    pub fn all(
        ledger: &Arc<Ledger>,
        work: Work,
        depth: u32,
        connections: u32,
        seed: u32,
    ) -> impl Iterator<Item = Self> {
        (0..connections).map(move |index| Self {
            work,
            depth,
            random: SmallRng::seed_from_u64(u64::from(seed) << 32 | u64::from(index)),
            ledger: ledger.clone(),
            transfers: Vec::new(),
            summed: [0; _],
        })
    }

    /// Draws the transfers of the next round.
    pub fn next_transfers(&mut self) -> &[Transfer] {
        let accounts = if self.work == Work::HotTransfers { 2 } else { self.ledger.accounts() };
        let draw = |_| Transfer::draw(&mut self.random, accounts, LARGEST_AMOUNT);
        self.transfers.clear();
        self.transfers.extend((0..self.depth).map(draw));
        &self.transfers
    }

    /// Enters the round's transfer at `index` in the ledger.
    pub fn acknowledge(&self, index: usize) {
        self.ledger.record(self.transfers[index]);
    }

    /// Draws the accounts of the next sum.
    pub fn next_sum(&mut self) -> &[u32] {
        self.summed.fill_with(|| self.random.random_range(0..self.ledger.accounts()));
        &self.summed
    }

    /// Fails unless `text` is the sum of those.
    pub fn check_sum(&self, text: &[u8]) -> anyhow::Result<()> {
        let sum: i64 = self.summed.iter().map(|&account| self.ledger.balance(account)).sum();
        let is_right = text == itoa::Buffer::new().format(sum).as_bytes();
        anyhow::ensure!(is_right, "a sum of {sum} came as {}", String::from_utf8_lossy(text));
        Ok(())
    }
}
