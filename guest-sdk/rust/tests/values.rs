//! What a write of a typed value refuses, and what an update keeps.

use atoll_sdk::testing::{Space, Value, json};
use atoll_sdk::{Id, Later, Map, Result, Single, Tx};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

#[derive(Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord)]
struct Line {
    item: String,
    count: u32,
}

#[derive(Deserialize, Serialize)]
struct Order {
    #[serde(alias = "client")]
    customer: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    gift: Option<Line>,
    lines: Vec<Line>,
}

const ORDER: Single<Order> = Single::new("order");

fn line(item: &str) -> Line {
    Line { item: item.into(), count: 1 }
}

/// The text that is stored after an update of `stored`.
fn updated(stored: &str, change: fn(&mut Order)) -> Result<String> {
    Space::new().run(|tx| {
        tx.set("order", stored)?;
        ORDER.update(tx, |mut order| {
            change(&mut order);
            order
        })?;
        Ok(String::from_utf8(tx.get("order")?.unwrap())?)
    })
}

#[test]
fn an_update_keeps_the_expiry_and_a_set_does_not() -> Result<()> {
    const COUNTS: Map<str, u32> = Map::new("count/");
    let (space, minute) = (Space::new(), Duration::from_secs(60));
    let id = space.run(|tx| Id::allocate(tx, &1))?;
    space.run(|tx| {
        ["updated", "set"].iter().try_for_each(|key| COUNTS.set_with_ttl(tx, key, &1, minute))?;
        tx.set_with_ttl(id, "1", minute)
    })?;
    space.advance(minute / 2);
    let read = |tx: &Tx| Ok([COUNTS.get(tx, "updated")?, id.get(tx)?, COUNTS.get(tx, "set")?]);
    space.run(|tx| {
        COUNTS.update(tx, "updated", |count| count + 1)?;
        id.update(tx, |count| count + 1)?;
        COUNTS.set(tx, "set", &2)
    })?;
    assert_eq!(space.run(read)?, [Some(2); 3]);
    space.advance(minute / 2);
    assert_eq!(space.run(read)?, [None, None, Some(2)]);
    Ok(())
}

#[test]
fn an_update_keeps_unnamed_fields_digit_for_digit_but_no_alias_and_nothing_that_it_removes() {
    let stored = r#" {"client": "ada", "serial": 123456789012345678901234567890.10, "lines": [],
        "gift": {"item": "cup", "count": 1, "wrap": true}}"#;
    let serial = r#""lines":[],"serial":123456789012345678901234567890.10}"#;
    assert_eq!(
        updated(stored, |order| order.gift.as_mut().unwrap().count = 2).unwrap(),
        format!(r#"{{"customer":"ada","gift":{{"count":2,"item":"cup","wrap":true}},{serial}"#)
    );
    let without = updated(stored, |order| order.gift = None).unwrap();
    assert_eq!(without, format!(r#"{{"customer":"ada",{serial}"#));
}

#[test]
fn unnamed_fields_follow_their_item_of_a_list_or_the_update_is_refused() {
    let lines = ["a", "b"].map(|item| json!({"item": item, "count": 1, "of": item}));
    let stored = json!({"customer": "ada", "lines": lines}).to_string();
    let marks = |change| {
        let order: Value = serde_json::from_str(&updated(&stored, change)?)?;
        Result::<Value>::Ok(
            order["lines"].as_array().unwrap().iter().map(|it| it["of"].clone()).collect(),
        )
    };
    assert_eq!(marks(|it| it.lines[1].count = 2).unwrap(), json!(["a", "b"]));
    assert_eq!(marks(|it| it.lines.reverse()).unwrap(), json!(["b", "a"]));
    assert_eq!(marks(|it| drop(it.lines.remove(0))).unwrap(), json!(["b"]));
    assert_eq!(marks(|it| it.lines.insert(0, line("c"))).unwrap(), json!([null, "a", "b"]));
    let error = marks(|it| it.lines = vec![Line { count: 2, ..line("b") }]).unwrap_err();
    assert!(error.code() == "invalid_value" && error.message().contains("`of`"), "{error}");

    let in_a_set = Space::new().run(|tx| {
        tx.set("set", json!([lines[1], lines[0]]).to_string())?;
        Single::<BTreeSet<Line>>::new("set").update(tx, |set| set)
    });
    assert_eq!(in_a_set.unwrap_err().code(), "invalid_value");
}

#[derive(Deserialize, Serialize)]
struct Readings {
    by_place: BTreeMap<String, Vec<Option<f32>>>,
}

#[atoll_sdk::function]
fn ratio(_: &Tx, (one, other): (f64, f64)) -> Result<f64> {
    Ok(one / other)
}

#[test]
fn a_float_that_json_cannot_hold_is_refused_with_its_field() {
    let space = Space::new();
    let readings = |last| Readings { by_place: [("pier".into(), vec![None, Some(last)])].into() };
    let store = |last| space.run(|tx| Single::new("readings").set(tx, &readings(last)));
    store(0.5).unwrap();
    let expected = r#"invalid_value: NaN cannot be written as JSON, at `by_place["pier"][1]`"#;
    assert_eq!(store(f32::NAN).unwrap_err().to_string(), expected);
    assert_eq!(Later::call("any", &readings(f32::NAN)).err().unwrap().to_string(), expected);
    let error = space.call("ratio", json!([1, 0])).unwrap_err();
    assert_eq!(error.message(), "inf cannot be written as JSON");
}
