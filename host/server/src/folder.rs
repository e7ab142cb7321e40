//! The data folder: its lock, its format, and the small files that say whose it is.

use crate::secret;
use crate::settings::read_text;
use anyhow::{Context, Result, bail, ensure};
use atoll_model::{NodeId, codec};
use atoll_store::{Disk, Wal};
use serde::{Deserialize, Serialize};
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

const FORMAT: u32 = 4;
/// The one before, which is converted.
const OLD_FORMAT: u32 = 3;
const IDENTITY: &str = "node.json";
pub const ADDRESSES: &str = "addresses.json";
pub const ADMIN_TOKEN: &str = "admin-token";
pub const CLOCK: &str = "clock.json";
pub const CLUSTER_KEY: &str = "cluster-key";
pub const LOG: &str = "log";
pub const CHECKPOINT: &str = "checkpoint";
pub const OLD_CHECKPOINT: &str = "checkpoint.redb";
pub const ADVICE: &str = "To replace this node, empty the folder and start it with `join`";

/// Who a folder is.
#[derive(Serialize, Deserialize)]
pub struct Identity {
    format: u32,
    /// Random, so that a join that is repeated after a crash gets the same id.
    pub name: String,
    /// `None` until it has founded or joined a cluster.
    pub member: Option<Membership>,
    /// Whether the log and the checkpoint have been made, so that their absence means damage.
    pub has_storage: bool,
}

/// What [`IDENTITY`] holds.
#[derive(Serialize, Deserialize)]
struct Sealed<T> {
    #[serde(flatten)]
    identity: T,
    checksum: u32,
}

impl Identity {
    fn checksum(&self) -> u32 {
        crc32fast::hash(&codec::encode(self))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Membership {
    /// The name of the founder's folder.
    pub cluster: String,
    pub node: NodeId,
}

/// A data folder, locked for as long as this lives.
pub struct Folder {
    path: PathBuf,
    pub identity: Identity,
    _lock: File,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        let shown = path.display();
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
        let lock =
            made.and_then(|()| File::options().create(true).append(true).open(path.join("lock")));
        let lock = lock.with_context(|| format!("cannot use {shown} as the data folder"))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "the data folder {shown} is in use by another process; stop that, or give this node its own `data`"
                )
            }
            Err(TryLockError::Error(error)) => {
                bail!("cannot lock the data folder {shown}: {error}")
            }
        }
        let identity = Identity {
            format: FORMAT,
            name: hex::encode(secret::random::<16>()),
            member: None,
            has_storage: false,
        };
        let mut folder = Self { path: path.to_owned(), identity, _lock: lock };
        let has = |name: &str| path.join(name).exists();
        match folder.read(IDENTITY)? {
            Some(text) => {
                folder.identity =
                    parse_identity(&text).with_context(|| format!("cannot open {shown}"))?
            }
            None if [LOG, CHECKPOINT, OLD_CHECKPOINT].into_iter().any(has) => {
                bail!("{shown} has data but no {IDENTITY}. {ADVICE}")
            }
            None => {
                folder.save_identity()?;
                // Any of the folders above it may be new too. Those that cannot be read are not.
                let mut above = path.to_owned();
                for _ in path.components() {
                    above.push("..");
                    _ = File::open(&above).and_then(|above| above.sync_all());
                }
            }
        }
        // A node that has forgotten what it acknowledged must not come back under its old id.
        let has_log = Wal::exists(&path.join(LOG));
        let has_checkpoint = match folder.is_old() {
            true => fs::metadata(path.join(OLD_CHECKPOINT)).is_ok_and(|file| file.len() > 0),
            false => Disk::exists(&path.join(CHECKPOINT)),
        };
        let is_whole = !folder.identity.has_storage || (has_log && has_checkpoint);
        ensure!(
            is_whole,
            "{shown} has lost its {LOG} or the manifest of its {CHECKPOINT}. {ADVICE}"
        );
        if let Err(error) = folder.make_private() {
            tracing::warn!("cannot keep other users from reading the data in {shown}: {error}");
        }
        Ok(folder)
    }

    /// The folder itself may be the operator's, with any mode. So what holds tenants' data is closed
    /// to other users by its own mode.
    fn make_private(&self) -> io::Result<()> {
        for name in [LOG, CHECKPOINT] {
            DirBuilder::new().recursive(true).mode(0o700).create(self.path(name))?;
            fs::set_permissions(self.path(name), fs::Permissions::from_mode(0o700))?;
        }
        Ok(())
    }

    /// Whether its checkpoint has yet to be converted.
    pub fn is_old(&self) -> bool {
        self.identity.format == OLD_FORMAT
    }

    /// From here on no earlier release opens it.
    pub fn mark_as_current(&mut self) -> Result<()> {
        let was_old = std::mem::replace(&mut self.identity.format, FORMAT) != FORMAT;
        if was_old { self.save_identity() } else { Ok(()) }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    pub fn save_identity(&self) -> Result<()> {
        let sealed = Sealed { identity: &self.identity, checksum: self.identity.checksum() };
        self.write(IDENTITY, &serde_json::to_string_pretty(&sealed)?)
    }

    /// If they are the same as before it takes no room, since the disk may be full. Scripts still
    /// see by the file's time that the node has started.
    pub fn save_addresses(&self, text: &str) -> Result<()> {
        match self.read(ADDRESSES)? {
            Some(before) if before == text => {
                let path = self.path(ADDRESSES);
                let touched = File::open(&path).and_then(|it| it.set_modified(SystemTime::now()));
                touched.with_context(|| format!("cannot write {}", path.display()))
            }
            _ => self.write(ADDRESSES, text),
        }
    }

    /// A small file's text without the space around it, if the file is there.
    pub fn read(&self, name: &str) -> Result<Option<String>> {
        let path = self.path(name);
        let is_there =
            path.try_exists().with_context(|| format!("cannot read {}", path.display()))?;
        is_there.then(|| Ok(read_text(&path)?.trim().to_owned())).transpose()
    }

    /// Replaces a small file, wholly or not at all. Only its owner may read it.
    pub fn write(&self, name: &str, text: &str) -> Result<()> {
        let unfinished = self.path(&format!("{name}.tmp"));
        let write = || -> io::Result<()> {
            let mut file = File::options()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(&unfinished)?;
            writeln!(file, "{text}")?;
            file.sync_all()?;
            fs::rename(&unfinished, self.path(name))?;
            atoll_store::sync_folder_of(&self.path(name))
        };
        write().with_context(|| format!("cannot write {}", self.path(name).display()))
    }
}

fn parse_identity(text: &str) -> Result<Identity> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let damaged = || format!("its {IDENTITY} is damaged. {ADVICE}");
    let Versioned { format } = serde_json::from_str(text).with_context(damaged)?;
    ensure!(
        [OLD_FORMAT, FORMAT].contains(&format),
        "it has format {format}, and this release reads {OLD_FORMAT} and {FORMAT}; run the release that wrote it"
    );
    let sealed: Sealed<Identity> = serde_json::from_str(text).with_context(damaged)?;
    ensure!(sealed.checksum == sealed.identity.checksum(), damaged());
    Ok(sealed.identity)
}
