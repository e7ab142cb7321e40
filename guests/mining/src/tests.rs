//! The job against brute force, with workers that lose commits and are started again.

use atoll_sdk::Result;
use atoll_sdk::testing::{Space, Value, Workers, json};
use std::cmp::Reverse;

const ITEMS: u32 = 8;

/// The count of itemsets, and the rules.
fn mine(file: &[u8], workers: u32, mut args: Value) -> Result<(Value, Vec<Value>)> {
    let space = Space::new();
    space.run(|tx| tx.set("baskets", file))?;
    args["input"] = json!("baskets");
    let mut answer = space.run_job("run", Workers::unlucky(workers), args)?;
    let rules = space.run(|tx| tx.get(answer["rules"].as_str().unwrap()))?.unwrap();
    let rules = serde_json::Deserializer::from_slice(&rules).into_iter().map(Result::unwrap);
    Ok((answer["itemsets"].take(), rules.collect()))
}

fn items(mask: u32) -> Vec<u32> {
    (0..ITEMS).filter(|item| mask >> item & 1 == 1).collect()
}

fn file_of(baskets: &[u32]) -> String {
    let line = |&mask| Vec::from_iter(items(mask).iter().map(u32::to_string)).join(" ") + "\n";
    baskets.iter().map(line).collect()
}

#[test]
fn itemsets_and_the_best_rules_are_those_that_brute_force_finds() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..60 {
        let baskets = Vec::from_iter((0..rng.u32(1..40)).map(|_| (rng.u8(..) | rng.u8(..)).into()));
        let (least, tenths, most) = (rng.usize(1..12), rng.usize(..=10), rng.usize(..400));
        let supports = Vec::from_iter(
            (0..1 << ITEMS).map(|set: u32| baskets.iter().filter(|&it| it & set == set).count()),
        );
        let support = |set: u32| supports[set as usize];
        let frequent = Vec::from_iter((1..1 << ITEMS).filter(|&set| support(set) >= least));
        let mut rules = Vec::new();
        for &set in &frequent {
            for premise in (1..set).filter(|premise| premise & set == *premise) {
                let confidence = support(set) as f64 / support(premise) as f64;
                let rank =
                    (Reverse((confidence.to_bits(), support(set))), items(set ^ premise).len());
                if 10 * support(set) >= tenths * support(premise) {
                    rules.push((rank, items(premise), items(set ^ premise)));
                }
            }
        }
        rules.sort();

        let args = json!({"min_support": least, "min_confidence": tenths as f64 / 10.0, "max_rules": most});
        let (count, found) = mine(file_of(&baskets).as_bytes(), rng.u32(1..9), args).unwrap();
        assert_eq!((count, found.len()), (json!(frequent.len()), rules.len().min(most)));
        for (rule, ((Reverse((bits, support)), _), premise, then)) in found.iter().zip(rules) {
            let found = json!([rule["if"], rule["then"], rule["support"]]);
            assert_eq!(found, json!([premise, then, support]));
            assert!((rule["confidence"].as_f64().unwrap() - f64::from_bits(bits)).abs() < 1e-12);
        }
    }
}

#[test]
fn a_file_gives_the_same_answer_however_it_was_saved_and_wherever_the_shares_cut_it() {
    let clean = "10 200 3\n10 200\n200 3 7\n10 3 200\n";
    let args = json!({"min_support": 2, "min_confidence": 0});
    let expected = mine(clean.as_bytes(), 1, args.clone()).unwrap();
    assert_eq!(expected.0, 7);
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let mut files = Vec::from(
        [
            clean.trim_end().into(),
            clean.replace('\n', "\r"),
            clean.replace('\n', " \t\n\n # 10 7\n"),
            clean.replace(' ', "\t"),
            clean.replace('7', "7 7 3"),
            marked.clone(),
        ]
        .map(String::into_bytes),
    );
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        files.push(marked.encode_utf16().flat_map(unit).collect());
    }
    for file in files {
        for workers in [1, 2, 5, 40] {
            assert_eq!(mine(&file, workers, args.clone()).unwrap(), expected, "{file:?}");
        }
    }
}

#[test]
fn a_bad_line_is_named_by_whichever_worker_meets_it() {
    let long = "1 ".repeat(600_000);
    for bad in ["1,2", "-1", "2.5", "4294967296", "milk", "\u{a0}", &long] {
        let file = format!("1 2\r\n\r\n1 2\n1 2\r{bad}\r\n1 2\r\n");
        for workers in [1, 3] {
            let error = mine(file.as_bytes(), workers, json!({"min_support": 1})).unwrap_err();
            assert!(
                error.code() == "invalid_input" && error.message().contains("line 5: "),
                "{error}"
            );
        }
    }
}

#[test]
fn what_cannot_be_done_is_refused_with_the_cause() {
    let wide = String::from_iter((0..15_000).map(|item| format!("{item}\n")));
    for (file, args, cause) in [
        ("1", json!({"min_support": 0}), "at least 1"),
        ("1", json!({"min_support": 1, "min_confidence": 80}), "from 0 to 1"),
        ("1", json!({"min_support": 1, "max_rules": 50_001}), "at most 50000"),
        ("1", json!({"min_support": 1, "output": "baskets"}), "another key"),
        ("1\0\n\0", json!({"min_support": 1}), "UTF-16 without a byte-order mark"),
        ("", json!({"min_support": 1}), "is empty"),
        (&wide, json!({"min_support": 1}), "raise min_support"),
    ] {
        let error = mine(file.as_bytes(), 2, args).unwrap_err();
        assert!(error.message().contains(cause), "{error}");
    }
}

#[test]
fn candidates_that_take_several_scans_are_all_counted() {
    // 1500 items make more pairs than one scan counts.
    let file = String::from_iter((0..750).map(|pair| format!("{} {}\n", 2 * pair, 2 * pair + 1)));
    assert_eq!(mine(file.as_bytes(), 1, json!({"min_support": 1})).unwrap().0, 1_500 + 750);
}

#[test]
fn a_generated_file_of_several_pieces_is_whole_and_each_of_its_lines_counts_once() {
    let space = Space::new();
    space.run(|tx| tx.set("baskets", "an older file")).unwrap();
    let args = json!({"baskets": 70_001, "items": u32::MAX, "patterns": 1});
    space.run_job("generate", Workers::unlucky(2), args).unwrap();
    let file = String::from_utf8(space.run(|tx| tx.get("baskets")).unwrap().unwrap()).unwrap();
    assert!(file.lines().count() == 70_001 && file.len() > 3 << 20);
    let file = file.replace('\n', " 0 1\n");
    let (count, rules) = mine(file.as_bytes(), 2, json!({"min_support": 70_001})).unwrap();
    assert_eq!([&count, &rules[0]["support"]], [3, 70_001]);
}
