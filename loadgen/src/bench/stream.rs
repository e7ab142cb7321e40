//! The transfers of one connection, which are the same whichever server they go to.

use super::Case;
use crate::bank::{Ledger, Transfer};
use rand::{SeedableRng, rngs::SmallRng};
use std::sync::Arc;

const LARGEST_AMOUNT: u32 = 9;

pub struct Stream {
    pub depth: u32,
    accounts: u32,
    random: SmallRng,
    ledger: Arc<Ledger>,
    in_flight: Vec<Transfer>,
}

impl Stream {
    pub fn new(ledger: Arc<Ledger>, case: Case, seed: u64) -> Self {
        let accounts = if case.hot { 2 } else { ledger.accounts() };
        let random = SmallRng::seed_from_u64(seed);
        Self { depth: case.depth, accounts, random, ledger, in_flight: Vec::new() }
    }

    /// Draws the transfers of the next round.
    pub fn next_round(&mut self) -> &[Transfer] {
        let draw = |_| Transfer::draw(&mut self.random, self.accounts, LARGEST_AMOUNT);
        self.in_flight.clear();
        self.in_flight.extend((0..self.depth).map(draw));
        &self.in_flight
    }

    /// Enters the round's transfer at `index` in the ledger.
    pub fn acknowledge(&self, index: usize) {
        self.ledger.record(self.in_flight[index]);
    }
}
