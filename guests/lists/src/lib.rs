//! The list-append workload. Each read shows the whole history of its key, from which a checker
//! can work out the order of transactions.

use atoll_sdk::{Map, Result, Tx, bail};
use serde::{Deserialize, Serialize};

const LISTS: Map<str, Vec<i64>> = Map::new("list/");

#[derive(Deserialize)]
struct Apply {
    ops: Vec<Operation>,
}

/// `["append", KEY, ELEMENT]` or `["r", KEY, null]`.
#[derive(Deserialize, Serialize)]
struct Operation(String, i64, Option<Operand>);

#[derive(Deserialize, Serialize)]
#[serde(untagged)]
enum Operand {
    Element(i64),
    List(Vec<i64>),
}

/// Carries out the operations in order, and gives them back with each read's list filled in.
#[atoll_sdk::function]
fn apply(tx: &Tx, Apply { mut ops }: Apply) -> Result<Vec<Operation>> {
    for Operation(kind, key, operand) in &mut ops {
        let key = key.to_string();
        let mut list = LISTS.get(tx, &key)?.unwrap_or_default();
        match (kind.as_str(), &operand) {
            ("r", _) => *operand = Some(Operand::List(list)),
            ("append", Some(Operand::Element(element))) => {
                list.push(*element);
                LISTS.set(tx, &key, &list)?;
            }
            _ => bail!(r#"an operation is ["append", KEY, INTEGER] or ["r", KEY, null]"#),
        }
    }
    Ok(ops)
}

#[cfg(test)]
mod tests {
    use atoll_sdk::testing::{Space, json};

    #[test]
    fn reads_show_all_earlier_appends() {
        let space = Space::new();
        space.call("apply", json!({"ops": [["append", 1, 7]]})).unwrap();
        let ops = json!({"ops": [["append", 1, 8], ["r", 1, null], ["r", 2, null]]});
        let expected = json!([["append", 1, 8], ["r", 1, [7, 8]], ["r", 2, []]]);
        assert_eq!(space.call("apply", ops).unwrap(), expected);
    }

    #[test]
    fn a_malformed_operation_undoes_those_before_it() {
        let space = Space::new();
        space.call("apply", json!({"ops": [["append", 1, 7], ["append", 1, null]]})).unwrap_err();
        let read = space.call("apply", json!({"ops": [["r", 1, null]]}));
        assert_eq!(read.unwrap(), json!([["r", 1, []]]));
    }
}
