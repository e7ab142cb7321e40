//! Builds a database. Workers share out the composite parts, and each lies in one region with its
//! atomic parts. Worker 0 then adds the assemblies and the module, so the database appears at once.

use crate::design::{
    ASSEMBLIES_PER_ASSEMBLY, Assembly, Atomic, BASE_ASSEMBLIES, COMPOSITES,
    COMPOSITES_PER_ASSEMBLY, Composite, Connection, LEVELS, Label, MAIN, MODULES, Module, Size,
    Text,
};
use atoll_sdk::Consistency::Strict;
use atoll_sdk::{Error, Id, Job, Name, Result, Tx, WorkQueue, ensure};
use fastrand::Rng;
use serde::{Deserialize, Serialize};

/// So many of the largest take 2 MiB to write.
const COMPOSITES_PER_TASK: u32 = 10;
const TASKS: u32 = COMPOSITES / COMPOSITES_PER_TASK;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Build {
    name: String,
    size: Size,
    /// The connections from each atomic part.
    fan_out: u32,
    seed: u64,
}

impl Default for Build {
    fn default() -> Self {
        Self { name: MAIN.into(), size: Size::Small, fan_out: 3, seed: 1 }
    }
}

#[derive(Serialize)]
struct Built {
    assemblies: u32,
    composite_parts: u32,
    atomic_parts: u32,
    connections: u32,
}

#[atoll_sdk::job]
fn build(job: &Job, args: Build) -> Result<Built> {
    ensure!(matches!(args.fan_out, 3 | 6 | 9), code = "invalid_argument", "fan_out is 3, 6 or 9");
    job.transact(Strict, |tx| args.is_built(job, tx))?;
    let queue = WorkQueue::new(job, "tasks", TASKS);
    queue.work(Strict, |tx, task| {
        let numbers = task * COMPOSITES_PER_TASK..(task + 1) * COMPOSITES_PER_TASK;
        let ids: Vec<_> =
            numbers.map(|number| args.composite(tx, number)).collect::<Result<_>>()?;
        tx.set(&task_key(job, task), serde_json::to_vec(&ids)?)
    })?;
    if job.index() == 0 {
        queue.wait()?;
        job.transact(
            Strict,
            |tx| if args.is_built(job, tx)? { Ok(()) } else { args.module(job, tx) },
        )?;
    }
    let atomic_parts = COMPOSITES * args.size.atomic_parts_per_composite();
    Ok(Built {
        assemblies: (BASE_ASSEMBLIES * ASSEMBLIES_PER_ASSEMBLY - 1) / (ASSEMBLIES_PER_ASSEMBLY - 1),
        composite_parts: COMPOSITES,
        atomic_parts,
        connections: atomic_parts * args.fan_out,
    })
}

fn task_key(job: &Job, task: u32) -> String {
    job.key(format_args!("composites/{task}"))
}

/// An id whose value is still to come, as objects that refer to each other need.
fn reserve<V>(tx: &Tx, near: Option<Name<'_>>) -> Result<Id<V>> {
    tx.allocate("", near).map(Id::from_raw)
}

fn kind(rng: &mut Rng) -> String {
    format!("type{:03}", rng.u32(..10))
}

fn label(rng: &mut Rng, number: u32) -> Label {
    Label { number, kind: kind(rng), build_date: rng.u32(1_000..2_000) }
}

fn text(title: String, bytes: usize) -> Text {
    let text = format!("I am the {title}. ").chars().cycle().take(bytes).collect();
    Text { title, text }
}

impl Build {
    /// Whether this job has finished the database. Another's is refused: its objects would be lost.
    fn is_built(&self, job: &Job, tx: &Tx) -> Result<bool> {
        let Some(module) = MODULES.get(tx, &self.name)? else { return Ok(false) };
        ensure!(
            module.builder == job.id(),
            code = "conflict",
            "the database {:?} exists; give another name",
            self.name
        );
        Ok(true)
    }

    /// Each composite part has its own, so the database does not depend on who builds what.
    fn rng(&self, number: u32) -> Rng {
        Rng::with_seed(Rng::with_seed(self.seed).u64(..) ^ Rng::with_seed(number.into()).u64(..))
    }

    fn composite(&self, tx: &Tx, number: u32) -> Result<Id<Composite>> {
        let (rng, count) = (&mut self.rng(number), self.size.atomic_parts_per_composite());
        let id = reserve(tx, None)?;
        let parts: Vec<_> =
            (0..count).map(|_| reserve(tx, Some(id.into()))).collect::<Result<_>>()?;
        let mut atomics = Vec::from_iter((0..count).map(|at| Atomic {
            label: label(rng, number * count + at),
            x: rng.u32(..100_000),
            y: rng.u32(..100_000),
            document: number,
            part_of: id,
            to: Vec::new(),
            from: Vec::new(),
        }));
        for source in 0..count {
            for connection in 0..self.fan_out {
                // The first connections make a ring, so that all parts can be reached.
                let target = if connection == 0 { (source + 1) % count } else { rng.u32(..count) };
                let (source, target) = (source as usize, target as usize);
                let (kind, length) = (kind(rng), rng.u32(..100_000));
                atomics[source].to.push(Connection { part: parts[target], kind, length });
                atomics[target].from.push(parts[source]);
            }
        }
        parts.iter().zip(&atomics).try_for_each(|(part, atomic)| part.set(tx, atomic))?;
        let title = format!("document of composite part {number}");
        let document = Id::allocate_near(tx, &text(title, self.size.document_bytes()), id)?;
        let (label, root) = (label(rng, number), parts[0]);
        id.set(tx, &Composite { label, document, root, parts, used_in: Vec::new() }).map(|()| id)
    }

    fn module(&self, job: &Job, tx: &Tx) -> Result<()> {
        let mut library = Vec::new();
        for task in 0..TASKS {
            let ids = tx.get(&task_key(job, task))?.unwrap_or_default();
            let ids: [Id<Composite>; COMPOSITES_PER_TASK as usize] =
                serde_json::from_slice(&ids)
                    .map_err(|_| Error::new("an object under jobs/ is not as the job left it"))?;
            library.extend(ids.map(|id| (id, Vec::new())));
        }
        let mut tree = Tree { tx, rng: self.rng(COMPOSITES), library, assemblies: 0 };
        let root = tree.grow(None, LEVELS)?;
        for (id, used_in) in tree.library {
            id.update(tx, |composite| Composite { used_in, ..composite })?;
        }
        let manual = Id::allocate_near(tx, &text("manual".into(), self.size.manual_bytes()), root)?;
        let (label, builder) = (label(&mut tree.rng, 0), job.id().into());
        MODULES.set(tx, &self.name, &Module { label, size: self.size, builder, manual, root })
    }
}

struct Tree<'a> {
    tx: &'a Tx,
    rng: Rng,
    /// Each composite part, with the assemblies that use it.
    library: Vec<(Id<Composite>, Vec<Id<Assembly>>)>,
    assemblies: u32,
}

impl Tree<'_> {
    fn grow(&mut self, parent: Option<Id<Assembly>>, levels: u32) -> Result<Id<Assembly>> {
        let id = reserve(self.tx, parent.map(Name::from))?;
        let label = label(&mut self.rng, self.assemblies);
        self.assemblies += 1;
        let (mut children, mut composites) = (Vec::new(), Vec::new());
        if levels > 1 {
            for _ in 0..ASSEMBLIES_PER_ASSEMBLY {
                children.push(self.grow(Some(id), levels - 1)?);
            }
        } else {
            for _ in 0..COMPOSITES_PER_ASSEMBLY {
                let (composite, used_in) = &mut self.library[self.rng.u32(..COMPOSITES) as usize];
                used_in.push(id);
                composites.push(*composite);
            }
        }
        id.set(self.tx, &Assembly { label, parent, children, composites }).map(|()| id)
    }
}
