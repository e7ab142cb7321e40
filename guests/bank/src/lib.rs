//! A bank. Transfers never change the total, so every audit must see the same one.

use atoll_sdk::{Error, Map, Result, Tx, ensure};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;

const ACCOUNTS: Map<str, i64> = Map::new("account/");

#[derive(Deserialize)]
struct Open {
    account: String,
    balance: i64,
}

#[atoll_sdk::function]
fn open(tx: &Tx, Open { account, balance }: Open) -> Result<()> {
    ensure!(!account.is_empty(), "an account needs a name");
    ensure!(balance >= 0, "an account cannot open with the negative balance {balance}");
    ensure!(!ACCOUNTS.contains(tx, &account)?, "the account {account:?} exists already");
    ACCOUNTS.set(tx, &account, &balance)
}

#[derive(Deserialize)]
struct Transfer<'a> {
    #[serde(borrow)]
    from: Cow<'a, str>,
    #[serde(borrow)]
    to: Cow<'a, str>,
    amount: i64,
}

#[atoll_sdk::function]
fn transfer(tx: &Tx, Transfer { from, to, amount }: Transfer<'_>) -> Result<()> {
    ensure!(amount > 0, "the amount must be positive, not {amount}");
    let funds = ACCOUNTS.require(tx, &from)?;
    ensure!(funds >= amount, "insufficient funds: {from:?} has {funds}, not {amount}");
    ACCOUNTS.set(tx, &from, &(funds - amount))?;
    // Read after the debit, so that a transfer to the same account changes nothing.
    let credited = ACCOUNTS.require(tx, &to)?.checked_add(amount);
    let credited = credited.ok_or_else(|| Error::new(format!("{to:?} cannot hold that much")))?;
    ACCOUNTS.set(tx, &to, &credited)
}

#[derive(Deserialize)]
struct Balance {
    account: String,
}

#[atoll_sdk::function]
fn balance(tx: &Tx, args: Balance) -> Result<i64> {
    ACCOUNTS.require(tx, &args.account)
}

#[derive(Deserialize)]
struct Sum<'a> {
    #[serde(borrow)]
    accounts: Vec<Account<'a>>,
}

/// Serde lends a string to a field, but not to the element of a list.
#[derive(Deserialize)]
struct Account<'a>(#[serde(borrow)] Cow<'a, str>);

#[atoll_sdk::function]
fn sum(tx: &Tx, Sum { accounts }: Sum<'_>) -> Result<Total> {
    let (names, mut total) = (accounts.iter().map(|account| &*account.0), 0);
    for (name, balance) in names.clone().zip(ACCOUNTS.get_many(tx, names)?) {
        let missing = || Error::with_code("not_found", format!("{name:?} does not exist"));
        total += i128::from(balance.ok_or_else(missing)?);
    }
    Ok(total.into())
}

#[derive(Serialize)]
struct Audit {
    accounts: u64,
    total: Total,
}

/// Balances may add up past 64 bits, but MessagePack has no wider number to give every total in.
#[derive(Serialize)]
#[serde(untagged)]
enum Total {
    Narrow(i64),
    Wide(i128),
}

impl From<i128> for Total {
    fn from(total: i128) -> Self {
        i64::try_from(total).map_or(Self::Wide(total), Self::Narrow)
    }
}

#[atoll_sdk::function]
fn audit(tx: &Tx) -> Result<Audit> {
    let (mut accounts, mut total) = (0, 0);
    for entry in ACCOUNTS.iter(tx) {
        accounts += 1;
        total += i128::from(entry?.1);
    }
    Ok(Audit { accounts, total: total.into() })
}

#[cfg(test)]
mod tests {
    use atoll_sdk::testing::{Space, Value, json};
    use atoll_sdk::{Format, Payload, Result};

    fn bank(accounts: &[(&str, i64)]) -> Space {
        let space = Space::new();
        for (account, balance) in accounts {
            space.call("open", json!({"account": account, "balance": balance})).unwrap();
        }
        space
    }

    fn pay(space: &Space, from: &str, to: &str, amount: i64) -> Result<Value> {
        space.call("transfer", json!({"from": from, "to": to, "amount": amount}))
    }

    fn balance(space: &Space, account: &str) -> Value {
        space.call("balance", json!({"account": account})).unwrap()
    }

    #[test]
    fn a_transfer_moves_money_and_stores_plain_integers() {
        let space = bank(&[("ada", 10), ("b\"ob", 0)]);
        pay(&space, "ada", "b\"ob", 10).unwrap();
        assert_eq!(balance(&space, "ada"), 0);
        assert_eq!(space.run(|tx| tx.get("account/b\"ob")).unwrap().unwrap(), b"10");
    }

    #[test]
    fn a_transfer_to_oneself_changes_nothing() {
        let space = bank(&[("ada", 10)]);
        pay(&space, "ada", "ada", 7).unwrap();
        assert_eq!(balance(&space, "ada"), 10);
    }

    #[test]
    fn a_refused_transfer_says_why_and_changes_nothing() {
        let space = bank(&[("ada", 10), ("bob", i64::MAX)]);
        for (from, to, amount, why) in [
            ("ada", "bob", 11, "insufficient funds"),
            ("ada", "ada", 11, "insufficient funds"),
            ("ada", "bob", 0, "must be positive"),
            ("ada", "bob", -1, "must be positive"),
            ("ada", "bob", 1, "cannot hold"),
            ("ada", "eve", 1, "eve\" does not exist"),
            ("eve", "ada", 1, "eve\" does not exist"),
        ] {
            let error = pay(&space, from, to, amount).unwrap_err();
            assert!(error.message().contains(why), "{error}");
            assert_eq!(balance(&space, "ada"), 10);
        }
    }

    #[test]
    fn open_refuses_a_taken_name_an_empty_name_and_debt() {
        let space = bank(&[("ada", 10)]);
        for (account, balance) in [("ada", 5), ("", 5), ("bob", -1)] {
            space.call("open", json!({"account": account, "balance": balance})).unwrap_err();
        }
        assert_eq!(space.call("audit", json!({})).unwrap(), json!({"accounts": 1, "total": 10}));
    }

    #[test]
    fn a_sum_covers_the_accounts_that_it_names() {
        let space = bank(&[("ada", 10), ("b\"ob", 5), ("cy", 1)]);
        assert_eq!(space.call("sum", json!({"accounts": ["ada", "b\"ob", "ada"]})).unwrap(), 25);
        let error = space.call("sum", json!({"accounts": ["ada", "eve"]})).unwrap_err();
        assert!(error.message().contains("eve"), "{error}");
    }

    #[test]
    fn an_audit_covers_many_pages_and_totals_past_64_bits() {
        let names: Vec<_> = (0..1000).map(|number| number.to_string()).collect();
        let space = bank(&names.iter().map(|name| (name.as_str(), i64::MAX)).collect::<Vec<_>>());
        let audit = space.call_raw("audit", Payload { format: Format::Json, body: vec![] });
        let expected = format!(r#"{{"accounts":1000,"total":{}}}"#, i128::from(i64::MAX) * 1000);
        assert_eq!(audit.unwrap().body, expected.as_bytes());
    }
}
