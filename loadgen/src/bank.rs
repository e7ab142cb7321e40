//! The bank guest as its clients see it, and their own ledger of what it has acknowledged.

use crate::bulk::call_each;
use anyhow::{Result, ensure};
use atoll_client::Space;
use rand::Rng;
use serde::Deserialize;
use serde_json::{Value, json};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

pub const MODULE: &str = "bank";

/// A transfer between accounts, which are named by their numbers.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub from: u32,
    pub to: u32,
    pub amount: u32,
}

impl Transfer {
    /// A transfer between two different accounts of the first `accounts`.
    pub fn draw(random: &mut impl Rng, accounts: u32, largest: u32) -> Self {
        let from = random.random_range(0..accounts);
        let to = (from + random.random_range(1..accounts)) % accounts;
        Self { from, to, amount: random.random_range(1..=largest) }
    }

    /// Appends the guest's argument.
    pub fn write_json(self, out: &mut Vec<u8>) {
        let mut digits = itoa::Buffer::new();
        let fields = [
            (r#"{"from":""#, self.from),
            (r#"","to":""#, self.to),
            (r#"","amount":"#, self.amount),
        ];
        for (before, number) in fields {
            out.extend_from_slice(before.as_bytes());
            out.extend_from_slice(digits.format(number).as_bytes());
        }
        out.push(b'}');
    }
}

/// Appends the argument of the guest's `sum`.
pub fn write_sum(accounts: &[u32], out: &mut Vec<u8>) {
    out.extend_from_slice(br#"{"accounts":"#);
    for (index, &account) in accounts.iter().enumerate() {
        out.extend_from_slice(if index == 0 { b"[\"" } else { b",\"" });
        out.extend_from_slice(itoa::Buffer::new().format(account).as_bytes());
        out.push(b'"');
    }
    out.extend_from_slice(b"]}");
}

/// What each balance must be, given the acknowledged transfers. Their order does not matter.
pub struct Ledger {
    pub opening: i64,
    balances: Vec<AtomicI64>,
}

impl Ledger {
    pub fn new(accounts: u32, opening: i64) -> Self {
        Self { opening, balances: (0..accounts).map(|_| opening.into()).collect() }
    }

    pub fn accounts(&self) -> u32 {
        self.balances.len() as u32
    }

    pub fn total(&self) -> i64 {
        self.opening * i64::from(self.accounts())
    }

    pub fn balance(&self, account: u32) -> i64 {
        self.balances[account as usize].load(Relaxed)
    }

    pub fn record(&self, transfer: Transfer) {
        self.balances[transfer.from as usize].fetch_sub(transfer.amount.into(), Relaxed);
        self.balances[transfer.to as usize].fetch_add(transfer.amount.into(), Relaxed);
    }

    /// Fails unless these are the balances of all accounts, in order.
    pub fn check(&self, found: &[i64]) -> Result<()> {
        let accounts = self.balances.len();
        ensure!(found.len() == accounts, "{} balances came for {accounts} accounts", found.len());
        for (account, (expected, &found)) in self.balances.iter().zip(found).enumerate() {
            let expected = expected.load(Relaxed);
            ensure!(
                found == expected,
                "account {account} holds {found}, but the acknowledged transfers leave {expected}"
            );
        }
        Ok(())
    }
}

pub async fn open(space: &Space, ledger: &Ledger) -> Result<()> {
    let argument =
        |account: u32| json!({"account": account.to_string(), "balance": ledger.opening});
    call_each::<Value>(space, MODULE, "open", (0..ledger.accounts()).map(argument)).await.map(drop)
}

/// Fails unless the guest's `audit` finds every account and all the money.
pub async fn audit(space: &Space, ledger: &Ledger) -> Result<()> {
    #[derive(Deserialize)]
    struct Audit {
        accounts: u32,
        total: i64,
    }
    let Audit { accounts, total } = space.call(MODULE, "audit", &json!({})).await?;
    let expected = (ledger.accounts(), ledger.total());
    ensure!(
        (accounts, total) == expected,
        "an audit found {total} in {accounts} accounts, and not {} in {}",
        expected.1,
        expected.0
    );
    Ok(())
}

/// Fails unless the total and every balance agree with the ledger.
pub async fn verify(space: &Space, ledger: &Ledger) -> Result<()> {
    audit(space, ledger).await?;
    let arguments = (0..ledger.accounts()).map(|account| json!({"account": account.to_string()}));
    ledger.check(&call_each(space, MODULE, "balance", arguments).await?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_or_repeated_transfer_is_caught_though_the_total_holds() {
        let ledger = Ledger::new(2, 10);
        ledger.record(Transfer { from: 0, to: 1, amount: 3 });
        assert!(ledger.check(&[7, 13]).is_ok());
        for wrong in [&[10, 10][..], &[4, 16], &[7]] {
            assert!(ledger.check(wrong).is_err());
        }
    }
}
