//! The file on a disk that fails.

use super::*;
use atoll_model::{Cell, CellKey, CellKind, Head, Version};
use redb::{BackendError, StorageBackend};
use std::sync::Arc;
use std::sync::atomic::AtomicI64;

/// Fails a sync when its count reaches 0. What has been written stays, as in the page cache.
#[derive(Debug)]
struct Failing(Pages, Arc<AtomicI64>);

impl StorageBackend for Failing {
    fn len(&self) -> Result<u64, BackendError> {
        self.0.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.read(offset, out)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.0.set_len(length)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        match self.1.fetch_sub(1, Relaxed) {
            0 => Err(std::io::Error::from(ErrorKind::StorageFull).into()),
            _ => self.0.sync_data(),
        }
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.write(offset, data)
    }
}

#[test]
fn a_repeated_flush_reports_its_growth_whichever_sync_has_failed() {
    let mut has_landed = false;
    for good_syncs in 0.. {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("cells");
        let disk = Disk::open(&path, 1 << 20).unwrap().0;
        *disk.database.write() = None;
        let count = Arc::new(AtomicI64::new(-1));
        let failing = Failing(Pages::open(&path).unwrap(), count.clone());
        *disk.database.write() = Some(Database::builder().create_with_backend(failing).unwrap());
        count.store(good_syncs, Relaxed);

        let cell = Cell { version: Version(1), bytes: Head::plain(vec![1]).encode() };
        let cells = vec![(SpaceId(1), CellKey::new(CellKind::Key, b"a"), Some(cell))];
        let mut flush = Flush { cells, ..Flush::default() };
        if disk.write(&mut flush).is_ok() {
            break;
        }
        let sizes = || disk.read(tier::open).unwrap().sizes;
        has_landed |= !sizes().is_empty();
        let growth = disk.write(&mut flush).unwrap().growth;
        assert_eq!(sizes().len(), 1);
        assert_eq!(growth, sizes(), "after {good_syncs} good syncs");
    }
    assert!(has_landed, "no failed commit took effect");
}
