//! A database of numbered pages in one region, for the benchmarks of the disk tier.

use crate::workload::{Guests, transact};
use crate::{Checker, Sim, Violation, Weather};
use atoll_cluster::{Config, SpaceRef, Vitals};
use atoll_model::{Error, Level, Name, NodeId, Objects, Result};
use atoll_txn::{Cluster, Session, Transaction};
use parking_lot::Mutex;
use std::sync::Arc;

/// About what one transaction writes while the database is filled.
const FILL_BYTES: usize = 40_000;

pub(super) struct Pages {
    pub sim: Sim,
    pub space: SpaceRef,
    /// The nodes that have the region, and the rest.
    pub holders: Vec<NodeId>,
    pub others: Vec<NodeId>,
}

pub(super) fn key_of(page: u32) -> [u8; 4] {
    page.to_be_bytes()
}

/// Reads a page, which must be there.
pub(super) async fn read_page(tx: &mut Transaction, page: u32) -> Result<()> {
    let bytes = tx.get(Name::Key(&key_of(page))).await?;
    let is_right = bytes.is_some_and(|bytes| bytes.starts_with(&key_of(page)));
    is_right.then_some(()).ok_or_else(|| Error::internal(format!("page {page} is wrong")))
}

pub(super) async fn write_page(tx: &mut Transaction, page: u32, size: usize) -> Result<()> {
    let mut bytes = key_of(page).to_vec();
    bytes.resize(size, 0);
    tx.set(Name::Key(&key_of(page)), bytes, None).await
}

/// Does `work` for each case on all cores, and gives the results in order.
pub(super) fn for_each<C: Sync, T: Send>(
    cases: &[C],
    work: impl Fn(&C) -> Result<T, Violation> + Sync,
) -> Result<Vec<T>, Violation> {
    let (pending, done) = (Mutex::new(cases.iter().enumerate()), Mutex::new(Vec::new()));
    let next = || pending.lock().next();
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some((index, case)) = next() {
                    let result = work(case);
                    done.lock().push((index, result));
                }
            });
        }
    });
    let mut done = done.into_inner();
    done.sort_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, result)| result).collect()
}

impl Pages {
    /// Starts a cluster, and fills a space with `count` pages of `size`.
    pub fn new(config: Config, nodes: usize, count: u32, size: usize) -> Result<Self, Violation> {
        let config = Config {
            migration: false,
            region_split: u64::MAX,
            region_hot: u64::MAX,
            request_timeout_ms: 60_000,
            pin_ms: 60_000,
            ..config
        };
        let mut sim = Sim::new(1, config, nodes)?;
        let space = sim.add_space(0)?;
        sim.settle()?;
        let holders: Vec<_> =
            sim.table(space).iter().flat_map(|it| it.regions[0].holder_nodes()).collect();
        let others = sim.world.nodes().into_iter().filter(|it| !holders.contains(it)).collect();
        sim.world.weather = Weather { delay_us: 50..=50, sync_us: 50..=50, ..Weather::default() };
        let (mut pages, step) = (Self { sim, space, holders, others }, FILL_BYTES / size);
        pages.run(&[pages.holders[0]], async move |_, cluster, _| {
            let mut session = Session::new(cluster, space, None);
            for first in (0..count).step_by(step) {
                let fill = async |tx: &mut Transaction| {
                    for page in (first..count).take(step) {
                        write_page(tx, page, size).await?;
                    }
                    Ok(())
                };
                transact(&mut session, Level::Strict, fill).await?;
            }
            Ok(())
        })?;
        pages.sim.run_for(3_000);
        Ok(pages)
    }

    /// Runs `task` once on each of `nodes`, with its index among them, until all have ended.
    pub fn run<T: 'static>(
        &mut self,
        nodes: &[NodeId],
        task: impl AsyncFn(usize, Cluster, Arc<Guests>) -> Result<T> + Clone + 'static,
    ) -> Result<Vec<T>, Violation> {
        let start = |(index, &node)| {
            let task = task.clone();
            self.sim
                .world
                .spawn(node, async move |cluster, guests| task(index, cluster, guests).await)
        };
        let (started, mut results) =
            (Vec::from_iter(nodes.iter().enumerate().map(start)), Vec::new());
        for mut task in started {
            results.push(loop {
                match task.try_recv() {
                    Ok(None) => self.sim.run_for(1),
                    Ok(Some(Ok(result))) => break result,
                    Ok(Some(Err(error))) => return Checker::Errors.fails(error.to_string()),
                    Err(_) => return Checker::Errors.fails("a node has stopped".into()),
                }
            });
        }
        Ok(results)
    }

    /// A count, added up over all nodes.
    pub fn total(&self, count: impl Fn(Vitals) -> u64) -> u64 {
        let world = &self.sim.world;
        world.nodes().into_iter().filter_map(|it| Some(count(world.cluster(it)?.vitals()))).sum()
    }
}
