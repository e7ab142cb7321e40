//! Compiled modules on disk.
//!
//! A file is named for the tenant, the upload's digest, the engine's settings and the rewrite. It holds
//! wasmtime's image and then a checksum, and is mapped, so that code which is not run takes no
//! memory. Files appear by rename but are not synced: one that a crash
//! tears fails its checksum and is compiled again.

use crate::Digest;
use atoll_model::TenantId;
use parking_lot::Mutex;
use std::fs::{self, DirBuilder, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::time::SystemTime;
use wasmtime::Engine;
use wasmtime::component::Component;

/// Past either bound, the least recently used files go, until an eighth of both is free.
const MAX_BYTES: u64 = 8 << 30;
const MAX_FILES: usize = 65_536;

const EXTENSION: &str = "cwasm";

/// Tenants share no code, or the time of an upload would tell one what another has deployed.
type Key = (TenantId, Digest);

pub(crate) struct Disk {
    folder: PathBuf,
    engine: Engine,
    compatibility: u64,
    /// At least the bytes and the number of its files, once they have been counted.
    used: Mutex<Option<(u64, usize)>>,
}

impl Disk {
    pub(crate) fn open(folder: PathBuf, engine: Engine) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        let mut hasher = DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut hasher);
        crate::rewrite::VERSION.hash(&mut hasher);
        Ok(Self { folder, engine, compatibility: hasher.finish(), used: Mutex::default() })
    }

    pub(crate) fn load(&self, key: &Key) -> Option<Component> {
        let path = self.path(key);
        let mut file = File::open(&path).ok()?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).ok()?;
        let Some((image, _)) =
            bytes.split_last_chunk().filter(|(image, sum)| **sum == checksum(key, image))
        else {
            tracing::warn!("{} is damaged, so its module is compiled again", path.display());
            let _ = fs::remove_file(&path);
            return None;
        };
        let _ = file.set_modified(SystemTime::now());
        self.decode(Some(path), image).ok()
    }

    /// Loads what the compiler has just made, and keeps it if the disk will take it.
    pub(crate) fn admit(&self, key: &Key, image: &[u8]) -> wasmtime::Result<Component> {
        let saved = self.save(key, image).inspect_err(|error| {
            tracing::warn!("a compiled module is not cached, so it may be compiled again: {error}");
        });
        self.decode(saved.ok().map(|()| self.path(key)), image)
    }

    /// Maps the file at `path`, which starts with `image`. Not every file system lets code run from it.
    #[allow(unsafe_code)]
    fn decode(&self, path: Option<PathBuf>, image: &[u8]) -> wasmtime::Result<Component> {
        // SAFETY: `image` is the output of our own compiler, never a tenant's bytes. It comes either
        // straight from there, or with a matching checksum from a folder that only the node writes
        // to, and in which it changes no file once that has its name. Wasmtime itself refuses an
        // image from another version or configuration.
        unsafe {
            let mapped = path.and_then(|path| Component::deserialize_file(&self.engine, path).ok());
            mapped.map_or_else(|| Component::deserialize(&self.engine, image), Ok)
        }
    }

    /// Modules are compiled one at a time, so one name serves for the file under way.
    fn save(&self, key: &Key, image: &[u8]) -> io::Result<()> {
        self.make_room(image.len() as u64)?;
        let partial = self.folder.join("partial");
        let written = File::create(&partial).and_then(|mut file| {
            file.write_all(image)?;
            file.write_all(&checksum(key, image))?;
            fs::rename(&partial, self.path(key))
        });
        if written.is_err() {
            let _ = fs::remove_file(&partial);
        }
        written
    }

    fn make_room(&self, bytes: u64) -> io::Result<()> {
        let mut used = self.used.lock();
        let fitting = used.filter(|used| used.0 + bytes <= MAX_BYTES && used.1 < MAX_FILES);
        let (before, files) = fitting.map_or_else(|| self.prune(), Ok)?;
        *used = Some((before + bytes, files + 1));
        Ok(())
    }

    /// Gives the bytes and the number of the files that are left.
    fn prune(&self) -> io::Result<(u64, usize)> {
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.folder)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == EXTENSION)
                && let Ok(metadata) = path.metadata()
            {
                files.push((metadata.modified()?, metadata.len(), path));
            }
        }
        files.sort_unstable();
        let mut bytes: u64 = files.iter().map(|(_, length, _)| length).sum();
        let mut files = files.into_iter();
        while (bytes > MAX_BYTES / 8 * 7 || files.len() > MAX_FILES / 8 * 7)
            && let Some((_, length, path)) = files.next()
        {
            fs::remove_file(path)?;
            bytes -= length;
        }
        Ok((bytes, files.len()))
    }

    fn path(&self, (TenantId(tenant), digest): &Key) -> PathBuf {
        self.folder.join(format!(
            "{tenant}-{}-{:016x}.{EXTENSION}",
            hex::encode(digest),
            self.compatibility
        ))
    }
}

/// Covers the digest too, so that a file under the wrong name is not taken for another module.
fn checksum((_, digest): &Key, image: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(digest);
    hasher.update(image);
    hasher.finalize().to_le_bytes()
}
