//! Transfers and audits through all nodes, with a ledger to check the bank against.

use super::{Bed, PATIENCE, SPACE, eventually, holds};
use atoll_client::{Client, Operation, Space};
use serde_json::{Value, json};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::Relaxed};
use tokio::task::JoinSet;

const ACCOUNTS: usize = 20;
/// So much that no transfer lacks funds.
const OPENING: i64 = 1_000_000;

#[derive(Default)]
struct Ledger {
    changes: [AtomicI64; ACCOUNTS],
    transfers: AtomicUsize,
    audits: AtomicUsize,
    is_closing: AtomicBool,
}

/// Clients that retry under idempotency keys, so each transfer must apply exactly once.
pub struct Bank {
    ledger: Arc<Ledger>,
    clients: JoinSet<()>,
}

impl Bank {
    /// Opens the accounts, and starts two tellers and an auditor at each node.
    pub async fn open(bed: &Bed) -> Self {
        bed.deploy("bank").await;
        let open = |account: usize| json!({"account": account.to_string(), "balance": OPENING});
        let opens: Vec<_> =
            (0..ACCOUNTS).map(|at| Operation::call("bank", "open", open(at))).collect();
        bed.space(0).txn(&opens).await.unwrap();

        let (ledger, mut clients) = (Arc::<Ledger>::default(), JoinSet::new());
        for first in 0..bed.nodes.len() {
            bed.http(first).call("bank/audit", json!({})).await;
            let client = Client::new(&bed.urls(first), bed.admin_token()).unwrap();
            let space = client.with_deadline(PATIENCE).space(SPACE).unwrap();
            clients.spawn(transfer(space.clone(), ledger.clone()));
            clients.spawn(transfer(space.clone(), ledger.clone()));
            clients.spawn(audit(space, ledger.clone()));
        }
        Self { ledger, clients }
    }

    /// Waits until some more transfers and audits are done.
    pub async fn progress(&mut self) {
        let counts = || (self.ledger.transfers.load(Relaxed), self.ledger.audits.load(Relaxed));
        let before = counts();
        eventually(async || {
            assert!(self.clients.try_join_next().is_none(), "a client has failed");
            holds(counts().0 > before.0 + 100 && counts().1 > before.1 + 20, (before, counts()))
        })
        .await;
    }

    /// Stops the clients, and checks every balance through each of these nodes.
    pub async fn close(mut self, bed: &Bed, nodes: &[usize]) {
        self.progress().await;
        self.ledger.is_closing.store(true, Relaxed);
        self.clients.join_all().await;
        for http in nodes.iter().map(|&index| bed.http(index)) {
            for (account, change) in self.ledger.changes.iter().enumerate() {
                let balance = http.call("bank/balance", json!({"account": account.to_string()}));
                assert_eq!(balance.await, OPENING + change.load(Relaxed), "account {account}");
            }
        }
    }
}

async fn transfer(space: Space, ledger: Arc<Ledger>) {
    while !ledger.is_closing.load(Relaxed) {
        let [from, to] = [(); 2].map(|()| fastrand::usize(..ACCOUNTS));
        let amount = fastrand::i64(1..10);
        let argument = json!({"from": from.to_string(), "to": to.to_string(), "amount": amount});
        space.call::<()>("bank", "transfer", &argument).await.unwrap();
        ledger.changes[from].fetch_sub(amount, Relaxed);
        ledger.changes[to].fetch_add(amount, Relaxed);
        ledger.transfers.fetch_add(1, Relaxed);
    }
}

async fn audit(space: Space, ledger: Arc<Ledger>) {
    while !ledger.is_closing.load(Relaxed) {
        let seen: Value = space.call("bank", "audit", &json!({})).await.unwrap();
        assert_eq!(seen, json!({"accounts": ACCOUNTS, "total": OPENING * ACCOUNTS as i64}));
        ledger.audits.fetch_add(1, Relaxed);
    }
}
