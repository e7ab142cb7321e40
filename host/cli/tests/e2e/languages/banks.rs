//! The bank in four languages, on one set of accounts.

use crate::harness::{Bed, HttpClient, SPACE, assert_mentions, guest};
use futures_util::future::join_all;
use serde_json::json;

const BANKS: [&str; 4] = ["bank", "bank-python", "bank-js", "bank-c"];
const ACCOUNTS: usize = 8;
/// Past 53 bits, and the total past 64: a bank that counts in floats would lose money.
const OPENING: i64 = (1 << 62) + 1;

/// Moves money at random, and says what that did to each account.
async fn teller(http: &HttpClient, bank: &str, seed: u64) -> [i64; ACCOUNTS] {
    let (mut rng, mut changes) = (fastrand::Rng::with_seed(seed), [0; ACCOUNTS]);
    let whole =
        format!(r#"{{"accounts":{ACCOUNTS},"total":{}}}"#, OPENING as u128 * ACCOUNTS as u128);
    for _ in 0..50 {
        let (from, to, amount) = (rng.usize(..ACCOUNTS), rng.usize(..ACCOUNTS), rng.i64(1..100));
        let transfer =
            json!({"from": format!("é{from}"), "to": format!("é{to}"), "amount": amount});
        http.call(&format!("{bank}/transfer"), transfer).await;
        changes[from] -= amount;
        changes[to] += amount;
        assert_eq!(http.post(&format!("call/{bank}/audit"), json!({})).await.text(), whole);
    }
    changes
}

#[tokio::test]
async fn four_banks_transfer_among_the_same_accounts_at_once_and_the_total_holds() {
    let bed = Bed::single().await;
    let (http, space) = (bed.http(0), bed.client().unwrap().space(SPACE).unwrap());
    for bank in BANKS {
        space.deploy(bank, guest(bank)).await.unwrap();
    }
    for (account, bank) in BANKS.iter().cycle().take(ACCOUNTS).enumerate() {
        let open = json!({"account": format!("é{account}"), "balance": OPENING});
        http.call(&format!("{bank}/open"), open).await;
    }

    let tellers = BANKS.iter().cycle().zip(0..8).map(|(bank, seed)| teller(&http, bank, seed));
    let ledgers = join_all(tellers).await;

    for bank in BANKS {
        for (function, argument, code, cause) in [
            ("open", json!({"account": "é0", "balance": 1}), "guest_error", "exists already"),
            (
                "transfer",
                json!({"from": "é0", "to": "é1", "amount": i64::MAX}),
                "guest_error",
                "insufficient",
            ),
            (
                "transfer",
                json!({"from": "é0", "to": "é1", "amount": -1}),
                "guest_error",
                "positive",
            ),
            ("transfer", json!({"from": "é0", "to": "eve", "amount": 1}), "not_found", "eve"),
            (
                "transfer",
                json!({"from": "é0", "to": "é1", "amount": 1.5}),
                "invalid_argument",
                "expected",
            ),
        ] {
            let reply = http.post(&format!("call/{bank}/{function}"), argument).await;
            assert_mentions(&reply.error(422, code), &[cause]);
        }
        for account in 0..ACCOUNTS {
            let name = json!({"account": format!("é{account}")});
            let change: i64 = ledgers.iter().map(|changes| changes[account]).sum();
            assert_eq!(http.call(&format!("{bank}/balance"), name).await, OPENING + change);
        }
    }
}
