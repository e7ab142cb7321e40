//! What the weaker levels make of a transaction's writes.

use crate::cells::Cells;
use atoll_cluster::{ReadSet, Write};
use atoll_model::{CellKey, Content, Head, Result, Run, RunId};
use std::collections::{BTreeMap, BTreeSet};

/// What a commit at the snapshot level is validated by: the cells that it replaces.
///
/// Writers of different blocks all rewrite their run's record, so its owner stands in for it.
pub(crate) fn written_cells(writes: &[(CellKey, Write)]) -> ReadSet {
    let replaced = writes.iter().filter(|(_, write)| !matches!(write, Write::Add { .. }));
    let keys = replaced.map(|(key, _)| key.as_run().map_or_else(|| key.clone(), |it| it.1));
    ReadSet { keys: keys.collect(), ranges: Vec::new() }
}

impl Cells {
    /// Takes on writes that were made on older snapshots, over whatever has been written since.
    ///
    /// A head must never return to a run that it has left, as the sweeper may have emptied that. So
    /// writes into a large object that has been replaced meanwhile are lost, unless the run is one
    /// that they `made`. Nor do they shrink an object that another has grown.
    pub(crate) async fn adopt(
        &mut self,
        writes: &[(CellKey, Write)],
        made: &[RunId],
    ) -> Result<()> {
        let (mut lost, mut grown) = (BTreeSet::new(), BTreeMap::new());
        for (id, owner) in writes.iter().filter_map(|(key, _)| key.as_run()) {
            if made.contains(&id) {
                continue;
            }
            match self.get(&owner).await?.and_then(|(_, head)| head.run()) {
                Some(run) if run.id == id => _ = grown.insert(id, run.size),
                _ => _ = lost.insert(id),
            }
        }
        for (key, write) in writes {
            let head = match write {
                Write::Put(bytes) if Head::is_run(bytes) => Some(self.decode(bytes.clone())?),
                _ => None,
            };
            let owned = head.as_ref().and_then(Head::run);
            let run = key.run_of().or(owned.map(|it| it.id));
            if run.is_some_and(|run| lost.contains(&run)) {
                continue;
            }
            match head.zip(owned) {
                Some((head, Run { id, size })) => {
                    let size = grown.get(&id).map_or(size, |&stored| size.max(stored));
                    self.put(key.clone(), Head { content: Content::Run(Run { id, size }), ..head });
                }
                None => self.writes.insert(key.clone(), write.clone()),
            }
        }
        Ok(())
    }
}
