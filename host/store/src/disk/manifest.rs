//! The manifest: which rows of which tables make up the tree.
//!
//! Its file is MessagePack followed by a CRC32. It is replaced by a rename, which is the one moment
//! at which a flush or a step of a compaction takes effect.

use super::run::Run;
use super::table::{TableInfo, is_damage};
use crate::LogEnd;
use crate::tier::Fault;
use atoll_model::codec;
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

pub const NAME: &str = "manifest";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Manifest {
    /// The newest first.
    pub layers: Vec<Layer>,
    /// The bytes of the rows that reads can see. After a range is cleared it errs low, even below 0,
    /// until a merge of all runs has counted them.
    pub live_estimate: i64,
    /// The log had been synced up to here.
    pub log_end: LogEnd,
}

/// One run, or the merge that is making it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Layer {
    /// During a merge, the keys that are done.
    pub run: Run,
    /// The keys that are not, the newest run first.
    pub inputs: Vec<Run>,
    /// If the merge is of all runs, the manifest's `live_estimate` when it began.
    pub live_before: Option<i64>,
    /// Whether the merge has met damage, and so cannot go on.
    #[serde(skip)]
    pub is_stuck: bool,
}

impl Layer {
    pub fn is_merging(&self) -> bool {
        !self.inputs.is_empty()
    }

    pub fn input_bytes(&self) -> u64 {
        self.inputs.iter().map(Run::row_bytes).sum()
    }
}

impl Manifest {
    pub fn read(folder: &Path) -> Result<Self, Fault> {
        let damage = |cause: &str| Fault::Damaged(format!("{NAME}: {cause}"));
        let bytes = fs::read(folder.join(NAME)).map_err(|error| {
            if is_damage(&error) { damage(&error.to_string()) } else { error.into() }
        })?;
        match bytes.split_last_chunk() {
            Some((encoded, sum)) if crc32fast::hash(encoded).to_le_bytes() == *sum => {
                codec::decode(encoded).map_err(|error| damage(&error.to_string()))
            }
            _ => Err(damage("it fails its checksum")),
        }
    }

    /// Writes and syncs it under another name, which it gives.
    pub fn stage(&self, folder: &Path) -> io::Result<PathBuf> {
        let mut bytes = codec::encode(self);
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        let path = folder.join(NAME).with_extension("tmp");
        let mut file = File::create(&path)?;
        file.write_all(&bytes)?;
        file.sync_all()?;
        Ok(path)
    }

    /// The newest first.
    pub fn runs(&self) -> impl Iterator<Item = &Run> {
        self.layers.iter().flat_map(|layer| [&layer.run].into_iter().chain(&layer.inputs))
    }

    pub fn runs_mut(&mut self) -> impl Iterator<Item = &mut Run> {
        self.layers
            .iter_mut()
            .flat_map(|layer| [&mut layer.run].into_iter().chain(&mut layer.inputs))
    }

    pub fn tables(&self) -> impl Iterator<Item = &TableInfo> {
        self.runs().flat_map(Run::tables)
    }

    pub fn live_bytes(&self) -> u64 {
        self.live_estimate.max(0) as u64
    }

    /// The bytes of the rows that are overwritten or removed, and of tombstones.
    pub fn dead_bytes(&self) -> u64 {
        self.runs().map(Run::row_bytes).sum::<u64>().saturating_sub(self.live_bytes())
    }

    /// Drops the runs that have become empty, which ends the merges that have no input left.
    pub fn prune(&mut self) {
        for layer in &mut self.layers {
            layer.inputs.retain(|run| !run.0.is_empty());
            if let Some(before) = layer.live_before.take_if(|_| layer.inputs.is_empty()) {
                self.live_estimate += layer.run.row_bytes() as i64 - before;
            }
        }
        self.layers.retain(|layer| layer.is_merging() || !layer.run.0.is_empty());
    }
}
