//! Converts a data folder of format 3, whose checkpoint is one redb file.
//!
//! The new checkpoint is written beside the old, and counts only once `node.json` says format 4. So
//! until then a crash or a full disk leaves a folder that the old release still opens.

use super::room::Room;
use crate::folder::{CHECKPOINT, Folder, OLD_CHECKPOINT};
use anyhow::{Context, Result, ensure};
use atoll_store::{DiskOptions, OldCheckpoint, sync_folder_of};
use bytesize::ByteSize;
use std::fs;
use std::time::{Duration, Instant};

const REPORT_TIME: Duration = Duration::from_secs(5);
/// The bytes from one look at the clock to the next.
const REPORT_BYTES: u64 = 1 << 20;

pub fn convert_if_old(folder: &mut Folder, room: &Room, options: DiskOptions) -> Result<()> {
    let (old, new) = (folder.path(OLD_CHECKPOINT), folder.path(CHECKPOINT));
    if folder.is_old() && folder.identity.has_storage {
        let converted = convert(folder, room, options);
        if converted.is_err() {
            _ = fs::remove_dir_all(new);
        }
        converted.with_context(|| {
            format!("cannot convert {}, which the earlier release still opens", old.display())
        })?;
    }
    folder.mark_as_current()?;
    if old.exists() {
        // After a kill, the new `node.json` may be only in memory.
        sync_folder_of(&old)
            .and_then(|()| fs::remove_file(&old))
            .with_context(|| format!("cannot delete {}", old.display()))?;
    }
    Ok(())
}

fn convert(folder: &Folder, room: &Room, options: DiskOptions) -> Result<()> {
    let (old, new) = (OldCheckpoint::open(&folder.path(OLD_CHECKPOINT))?, folder.path(CHECKPOINT));
    if new.exists() {
        fs::remove_dir_all(&new)?;
    }
    let (needed, free) = (ByteSize(old.converted_bytes()?), ByteSize(room.release_all()));
    ensure!(
        needed <= free,
        "that takes up to {needed}, and the disk has {free} free; free some room or enlarge the disk"
    );
    tracing::info!("converting the checkpoint to data folder format 4, which takes up to {needed}");
    let (start, mut reported, mut next_bytes) = (Instant::now(), Instant::now(), 0);
    old.convert(&new, options, needed.0, |bytes| {
        if bytes >= next_bytes && reported.elapsed() >= REPORT_TIME {
            tracing::info!("converting the checkpoint: {} of up to {needed}", ByteSize(bytes));
            reported = Instant::now();
        }
        next_bytes = bytes.next_multiple_of(REPORT_BYTES);
    })?;
    tracing::info!("converted the checkpoint in {:.1?}", start.elapsed());
    Ok(())
}
