//! The small database, with workers that lose commits and are started again.

use crate::design::{Atomic, Composite, MAIN, MODULES};
use atoll_sdk::Result;
use atoll_sdk::testing::{Space, Value, Workers, json};
use std::collections::HashMap;

fn built(args: Value) -> Space {
    let space = Space::new();
    let counts = space.run_job("build", Workers::unlucky(3), args).unwrap();
    assert_eq!([&counts["assemblies"], &counts["atomic_parts"]], [1_093, 10_000]);
    space
}

fn traverse(space: &Space, traversal: &str) -> Result<Value> {
    space.run_job("traverse", Workers::unlucky(3), json!({"traversal": traversal}))
}

/// The composite parts that are in use, with their atomic parts, in an order that stays.
fn library(space: &Space) -> Vec<(Composite, Vec<Atomic>)> {
    let read = space.run(|tx| {
        let (mut ahead, mut uses) = (vec![MODULES.require(tx, MAIN)?.root], HashMap::new());
        while let Some(id) = ahead.pop() {
            let assembly = id.require(tx)?;
            assembly.composites.into_iter().for_each(|it| *uses.entry(it).or_insert(0) += 1);
            ahead.extend(assembly.children);
        }
        let load = |(id, uses): (atoll_sdk::Id<Composite>, usize)| {
            let composite = id.require(tx)?;
            assert_eq!(composite.used_in.len(), uses);
            let parts =
                composite.parts.iter().map(|part| part.require(tx)).collect::<Result<_>>()?;
            Ok((composite, parts))
        };
        uses.into_iter().map(load).collect::<Result<Vec<_>>>()
    });
    let mut library = read.unwrap();
    library.sort_by_key(|(composite, _)| composite.label.number);
    library
}

#[test]
fn reading_traversals_visit_each_part_as_often_as_it_is_used() {
    let space = built(json!({"fan_out": 9}));
    let library = library(&space);
    for (traversal, parts, visited) in [("t1", 20, 43_740), ("t6", 1, 2_187)] {
        let sum = |(composite, atomics): &(Composite, Vec<Atomic>)| {
            composite.used_in.len() * atomics[..parts].iter().map(|it| it.x as usize).sum::<usize>()
        };
        let checksum: usize = library.iter().map(sum).sum();
        let expected = json!({"visited": visited, "updated": 0, "checksum": checksum});
        assert_eq!(traverse(&space, traversal).unwrap(), expected);
    }
    for (_, parts) in &library {
        assert!(parts.iter().all(|part| part.to.len() == 9));
        assert_eq!(parts.iter().map(|part| part.from.len()).sum::<usize>(), 180);
    }
}

#[test]
fn each_update_takes_effect_once() {
    let space = built(json!({}));
    let mut before = library(&space);
    for (traversal, updated, root_swaps, other_swaps) in
        [("t2a", 2_187, 1, 0), ("t2b", 43_740, 1, 1), ("t2c", 174_960, 4, 4)]
    {
        assert_eq!(traverse(&space, traversal).unwrap()["updated"], updated);
        let after = library(&space);
        for ((composite, old), (_, new)) in before.iter().zip(&after) {
            for (at, (old, new)) in old.iter().zip(new).enumerate() {
                let swaps =
                    composite.used_in.len() * if at == 0 { root_swaps } else { other_swaps };
                let expected = if swaps % 2 == 1 { (old.y, old.x) } else { (old.x, old.y) };
                assert_eq!((new.x, new.y), expected, "{traversal}");
            }
        }
        before = after;
    }
}

#[test]
fn a_missing_database_or_part_fails_the_traversal() {
    assert!(traverse(&Space::new(), "t1").unwrap_err().message().contains("run `build` first"));
    let space = built(json!({}));
    let part = library(&space)[0].0.parts[7];
    space.run(|tx| part.remove(tx)).unwrap();
    assert!(traverse(&space, "t1").unwrap_err().message().contains("damaged"));
}
