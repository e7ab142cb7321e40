//! The traversals. Each goes down the assemblies, and into every composite part of each base
//! assembly. A task is one subtree, and adds its counts to the job's as it commits.

use crate::design::{
    ASSEMBLIES_PER_ASSEMBLY, Assembly, Atomic, BASE_ASSEMBLIES, COMPOSITES_PER_ASSEMBLY, Composite,
    LEVELS, MAIN, MODULES, Size,
};
use atoll_sdk::Consistency::Strict;
use atoll_sdk::{Error, Id, Job, Result, Tx, WorkQueue, ensure};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;

/// The levels above the tasks' subtrees. A task then writes at most 5 MiB.
const SPLIT_LEVELS: u32 = 4;
const TASKS: u32 = ASSEMBLIES_PER_ASSEMBLY.pow(SPLIT_LEVELS);
const COUNTERS: [&str; 3] = ["visited", "updated", "checksum"];

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Traversal {
    /// Searches each composite part's graph, depth first.
    T1,
    /// As T1, and swaps x and y in each root part.
    T2a,
    /// As T1, and swaps them in every atomic part.
    T2b,
    /// As T2b, four times at each visit.
    T2c,
    /// Visits only the root parts.
    T6,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Traverse {
    name: Option<String>,
    traversal: Traversal,
}

#[derive(Default, Serialize)]
struct Counts {
    visited: i64,
    updated: i64,
    /// The sum of x, as each visit found it.
    checksum: i64,
}

#[atoll_sdk::job]
fn traverse(job: &Job, Traverse { name, traversal }: Traverse) -> Result<Option<Counts>> {
    let name = name.as_deref().unwrap_or(MAIN);
    let module = job.transact(Strict, |tx| MODULES.get(tx, name))?.ok_or_else(|| {
        Error::with_code("not_found", format!("there is no database {name:?}; run `build` first"))
    })?;
    let (queue, keys) = (WorkQueue::new(job, "tasks", TASKS), COUNTERS.map(|name| job.key(name)));
    queue.work(Strict, |tx, task| {
        let mut walk = Walk { tx, traversal, counts: Counts::default() };
        walk.assembly(subtree(tx, module.root, task)?, LEVELS - SPLIT_LEVELS)?;
        let Counts { visited, updated, checksum } = walk.counts;
        keys.iter().zip([visited, updated, checksum]).try_for_each(|(key, sum)| tx.add(key, sum))
    })?;
    if job.index() > 0 {
        return Ok(None);
    }
    queue.wait()?;
    let counts = job.transact(Strict, |tx| {
        let sum = |at: usize| -> Result<i64> {
            Ok(serde_json::from_slice(&tx.get(&keys[at])?.unwrap_or_default())?)
        };
        Ok(Counts { visited: sum(0)?, updated: sum(1)?, checksum: sum(2)? })
    })?;
    let (found, expected) = ([counts.visited, counts.updated], traversal.expected(module.size));
    ensure!(
        found == expected,
        code = "invalid_value",
        "the database is damaged: visits and updates were {found:?}, and not {expected:?}"
    );
    Ok(Some(counts))
}

/// The digits of a task's number say which child to take at each level.
fn subtree(tx: &Tx, root: Id<Assembly>, task: u32) -> Result<Id<Assembly>> {
    (0..SPLIT_LEVELS).rev().try_fold(root, |id, level| {
        let child = task / ASSEMBLIES_PER_ASSEMBLY.pow(level) % ASSEMBLIES_PER_ASSEMBLY;
        let lacking =
            || Error::with_code("invalid_value", format!("assembly {id:?} lacks a child"));
        id.require(tx)?.children.get(child as usize).copied().ok_or_else(lacking)
    })
}

impl Traversal {
    fn swaps(self, is_root: bool) -> u32 {
        match self {
            Self::T1 | Self::T6 => 0,
            Self::T2a => is_root.into(),
            Self::T2b => 1,
            Self::T2c => 4,
        }
    }

    /// The visits and updates that the benchmark's parameters call for.
    fn expected(self, size: Size) -> [i64; 2] {
        let others = if self == Self::T6 { 0 } else { size.atomic_parts_per_composite() - 1 };
        [1 + others, self.swaps(true) + others * self.swaps(false)]
            .map(|each| (each * BASE_ASSEMBLIES * COMPOSITES_PER_ASSEMBLY).into())
    }
}

struct Walk<'a> {
    tx: &'a Tx,
    traversal: Traversal,
    counts: Counts,
}

impl Walk<'_> {
    fn assembly(&mut self, id: Id<Assembly>, levels: u32) -> Result<()> {
        let Assembly { children, composites, .. } = id.require(self.tx)?;
        if levels > 1 {
            children.into_iter().try_for_each(|child| self.assembly(child, levels - 1))
        } else {
            composites.into_iter().try_for_each(|composite| self.composite(composite))
        }
    }

    fn composite(&mut self, id: Id<Composite>) -> Result<()> {
        let Composite { root, parts, .. } = id.require(self.tx)?;
        if self.traversal == Traversal::T6 {
            return self.visit(root, &mut root.require(self.tx)?, true);
        }
        // The parts lie in one region, so this is one round trip at most.
        let values = self.tx.get_many(parts.iter().copied())?;
        let mut unvisited: HashMap<_, _> = parts.into_iter().zip(values).collect();
        let mut ahead = vec![root];
        while let Some(id) = ahead.pop() {
            let Some(bytes) = unvisited.remove(&id).flatten() else { continue };
            let mut part: Atomic = serde_json::from_slice(&bytes).map_err(|error| {
                Error::with_code("invalid_value", format!("{id:?} is no atomic part: {error}"))
            })?;
            self.visit(id, &mut part, id == root)?;
            ahead.extend(part.to.iter().rev().map(|connection| connection.part));
        }
        Ok(())
    }

    fn visit(&mut self, id: Id<Atomic>, part: &mut Atomic, is_root: bool) -> Result<()> {
        let swaps = self.traversal.swaps(is_root);
        self.counts.visited += 1;
        self.counts.updated += i64::from(swaps);
        self.counts.checksum += i64::from(part.x);
        (0..swaps).for_each(|_| std::mem::swap(&mut part.x, &mut part.y));
        if swaps > 0 { id.set(self.tx, part) } else { Ok(()) }
    }
}
