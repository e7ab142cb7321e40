//! Judges a history. Strict serializability is left to adya, which owes nothing to Atoll's code.

use super::history::{Event, History, Kind, Operand, Step};
use adya::history::{Interner, Mop, Op, OpType, ReadValue, Scalar};
use std::collections::{HashMap, HashSet};
use std::time::Duration;

/// The most findings of each kind.
const MAX_FINDINGS: usize = 10;
const CYCLE_SEARCH_TIME: Duration = Duration::from_secs(20);

/// What is wrong with any history, even one that broke off.
pub fn anomalies(history: &History) -> Vec<String> {
    let mut findings = isolation(history);
    findings.extend(invented_elements(history).take(MAX_FINDINGS));
    let unexpected = history.events.iter().filter_map(|event| {
        let failure = event.error.as_ref().filter(|failure| !failure.expected)?;
        Some(format!("no fault explains the error of T{}: {}", event.index, failure.message))
    });
    findings.extend(unexpected.take(MAX_FINDINGS));
    findings
}

/// What is missing from a history that ends with final reads: appends, or enough commits.
pub fn completeness(history: &History, least_commits: usize) -> Vec<String> {
    let (run, reads) = history.events.split_at(history.final_reads);
    let last: HashMap<_, _> = of_kind(reads, Kind::Ok).flat_map(lists).collect();
    let lost = of_kind(run, Kind::Ok).flat_map(|event| {
        appends(event).filter_map(|(key, element)| {
            let list = last.get(&key).copied().unwrap_or_default();
            let times = list.iter().filter(|&&found| found == element).count();
            (times != 1).then(|| {
                format!(
                    "T{}'s acknowledged append of {element} is {times} times in key {key}: {list:?}",
                    event.index
                )
            })
        })
    });
    let mut findings: Vec<_> = lost.take(MAX_FINDINGS).collect();
    let commits = of_kind(run, Kind::Ok).filter(|event| appends(event).next().is_some()).count();
    if commits < least_commits {
        findings.push(format!("only {commits} writes committed, and {least_commits} are needed"));
    }
    findings
}

fn isolation(history: &History) -> Vec<String> {
    let options = adya::Opts {
        models: vec!["strict-serializable".into()],
        timeout: CYCLE_SEARCH_TIME,
        ..adya::Opts::default()
    };
    let report = adya::check(&for_adya(history), adya::Workload::ListAppend, &options);
    if report.valid == adya::Valid::True {
        return Vec::new();
    }
    let anomalies = report.anomalies.values().flat_map(|found| found.iter().take(MAX_FINDINGS));
    let described = anomalies.map(|found| format!("{}: {}", found.kind, found.explanation));
    let verdict = format!("adya's verdict is {:?}, for {:?}", report.valid, report.anomaly_types);
    described.chain([verdict]).collect()
}

/// adya passes over an element that nobody appended.
fn invented_elements(history: &History) -> impl Iterator<Item = String> {
    let sent: HashSet<_> = of_kind(&history.events, Kind::Invoke).flat_map(appends).collect();
    of_kind(&history.events, Kind::Ok).filter_map(move |event| {
        let mut read = lists(event).flat_map(|(key, list)| list.iter().map(move |&at| (key, at)));
        let (key, element) = read.find(|pair| !sent.contains(pair))?;
        Some(format!("T{} read {element} in key {key}, but nobody appended it", event.index))
    })
}

fn of_kind(events: &[Event], kind: Kind) -> impl Iterator<Item = &Event> {
    events.iter().filter(move |event| event.kind == kind)
}

fn appends(event: &Event) -> impl Iterator<Item = (i64, i64)> {
    event.value.iter().filter_map(|step| match step {
        Step(_, key, Operand::Element(element)) => Some((*key, *element)),
        _ => None,
    })
}

fn lists(event: &Event) -> impl Iterator<Item = (i64, &[i64])> {
    event.value.iter().filter_map(|step| match step {
        Step(_, key, Operand::List(list)) => Some((*key, list.as_slice())),
        _ => None,
    })
}

fn for_adya(history: &History) -> adya::History {
    let mut interner = Interner::default();
    let mut id = |number: &i64| interner.intern(Scalar::Int(*number));
    let mut convert = |Step(_, key, operand): &Step| match operand {
        Operand::Element(element) => Mop::Append { key: id(key), value: id(element) },
        Operand::List(list) => {
            Mop::Read { key: id(key), value: ReadValue::List(list.iter().map(&mut id).collect()) }
        }
        Operand::Unread => Mop::Read { key: id(key), value: ReadValue::Nil },
    };
    let operation = |event: &Event| Op {
        index: event.index as u64,
        kind: match event.kind {
            Kind::Invoke => OpType::Invoke,
            Kind::Ok => OpType::Ok,
            Kind::Fail => OpType::Fail,
            Kind::Unknown => OpType::Info,
        },
        process: Some(event.process),
        value: event.value.iter().map(&mut convert).collect(),
        time: Some(event.time),
    };
    let operations = history.events.iter().map(operation).collect();
    adya::History::from_ops(operations, interner)
}

#[cfg(test)]
mod tests {
    use super::*;
    use Kind::{Fail, Ok, Unknown};

    /// Builds a history from groups that follow one another, the transactions of each concurrent.
    /// The last group is the final read.
    fn history(groups: &[&[(Kind, &str)]]) -> History {
        let steps = |text| serde_json::from_str::<Vec<Step>>(&format!("[{text}]")).unwrap();
        let unread = |step: Step| match step.2 {
            Operand::List(_) => Step::read(step.1),
            _ => step,
        };
        let mut history = History::default();
        for group in groups {
            history.final_reads = history.events.len();
            let first = history.events.len() as i64;
            for (process, (_, text)) in (first..).zip(*group) {
                let asked = steps(text).into_iter().map(unread).collect();
                history.push(Kind::Invoke, process, asked, None);
            }
            for (process, (kind, text)) in (first..).zip(*group) {
                history.push(*kind, process, steps(text), None);
            }
        }
        history
    }

    fn findings(groups: &[&[(Kind, &str)]]) -> String {
        let history = history(groups);
        [anomalies(&history), completeness(&history, 1)].concat().join("\n")
    }

    #[track_caller]
    fn assert_finds(expected: &str, groups: &[&[(Kind, &str)]]) {
        let findings = findings(groups);
        assert!(findings.contains(expected), "no {expected:?} in: {findings}");
    }

    const APPEND: (Kind, &str) = (Ok, r#"["append",1,1]"#);
    const SEEN: (Kind, &str) = (Ok, r#"["r",1,[1]]"#);
    const UNSEEN: (Kind, &str) = (Ok, r#"["r",1,[]]"#);

    #[test]
    fn a_read_may_miss_a_concurrent_append() {
        assert_eq!(findings(&[&[APPEND, UNSEEN], &[SEEN]]), "");
    }

    #[test]
    fn an_unknown_append_may_appear_late_or_never() {
        let unknown = [(Unknown, r#"["append",1,2],["r",1,null]"#), (Unknown, r#"["append",1,3]"#)];
        assert_eq!(findings(&[&[APPEND], &unknown, &[SEEN], &[(Ok, r#"["r",1,[1,2]]"#)]]), "");
    }

    #[test]
    fn a_lost_append_is_caught_by_both_checks() {
        assert_finds("is 0 times in key 1", &[&[APPEND], &[UNSEEN]]);
        assert_finds("G-single-item-realtime", &[&[APPEND], &[UNSEEN]]);
    }

    #[test]
    fn an_append_that_applied_twice_is_caught() {
        assert_finds("is 2 times in key 1", &[&[APPEND], &[(Ok, r#"["r",1,[1,1]]"#)]]);
    }

    #[test]
    fn a_stale_read_is_caught() {
        assert_finds("G-single-item-realtime", &[&[APPEND], &[UNSEEN], &[SEEN]]);
    }

    #[test]
    fn write_skew_is_caught() {
        let skew = [(Ok, r#"["r",2,[]],["append",1,1]"#), (Ok, r#"["r",1,[]],["append",2,1]"#)];
        assert_finds("G2-item", &[&skew, &[(Ok, r#"["r",1,[1]],["r",2,[1]]"#)]]);
    }

    #[test]
    fn an_aborted_read_is_caught() {
        assert_finds("G1a", &[&[APPEND, (Fail, r#"["append",1,2]"#)], &[(Ok, r#"["r",1,[1,2]]"#)]]);
    }

    #[test]
    fn half_of_a_transaction_is_caught() {
        let whole = (Unknown, r#"["append",1,1],["append",2,1]"#);
        assert_finds("G-single-item", &[&[whole], &[(Ok, r#"["r",1,[1]],["r",2,[]]"#)]]);
    }

    #[test]
    fn an_element_that_nobody_appended_is_caught() {
        assert_finds("nobody appended", &[&[APPEND], &[(Ok, r#"["r",1,[1,9]]"#)]]);
    }

    #[test]
    fn a_run_in_which_nothing_commits_does_not_pass() {
        assert_finds("only 0 writes", &[&[(Fail, APPEND.1)], &[UNSEEN], &[UNSEEN]]);
    }
}
