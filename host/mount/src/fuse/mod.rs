//! The mount: its life here, and its answers to the kernel in `requests`.

mod convert;
mod inodes;
mod kernel;
mod listing;
mod requests;
mod stat_ahead;

use crate::Remote;
use crate::session::{Periodic, SessionLease};
use crate::volume::Volume;
use fuser::{BackgroundSession, Config, MountOption, SessionACL};
use kernel::Kernel;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// So many requests can wait for the cluster at once.
const THREADS: usize = 16;
const CLEANUP_INTERVAL: Duration = Duration::from_millis(250);

/// How to mount.
#[derive(Clone, Debug)]
pub struct Options {
    /// What the table of mounts shows: `TENANT/SPACE`.
    pub name: String,
    /// How old a name or an attribute may be.
    pub cache_time: Duration,
    /// How long locks outlast a mount that is killed or cut off.
    pub lease: Duration,
    /// Whether new files are transactional, whatever their directories say.
    pub is_transactional: bool,
    /// Whether users other than this one may enter.
    pub allows_others: bool,
    pub is_read_only: bool,
}

/// A mounted file system.
pub struct Mount {
    session: BackgroundSession,
    kernel: Arc<Kernel>,
    /// Dropped in this order.
    upkeep: Option<([Periodic; 2], SessionLease)>,
}

impl Mount {
    /// Mounts a space. With a token that may only read, the mount is read-only.
    pub fn start(remote: Remote, folder: &Path, options: Options) -> io::Result<Self> {
        let (remote, process) = (Arc::new(remote), std::fs::metadata("/proc/self")?);
        let claim = || remote.run(|fs| fs.claim_root((process.uid(), process.gid())));
        let start = || claim().and_then(|()| SessionLease::start(remote.clone(), options.lease));
        let leased = match (!options.is_read_only).then(start).transpose() {
            Err(error) if error.code() == "forbidden" => None,
            // It has to be mounted for files to be deleted.
            Err(error) if error.code() == "full" => {
                Some(SessionLease::keep(remote.clone(), options.lease))
            }
            leased => leased.map_err(io::Error::other)?,
        };
        remote.run(|fs| fs.stat(atoll_fs::Ino::ROOT)).map_err(io::Error::other)?;
        let session = leased.as_ref().map(|leased| leased.session);
        let volume = Arc::new(Volume::new(remote, session, options.lease));

        let mut config = Config::default();
        config.n_threads = Some(THREADS);
        config.acl = if options.allows_others { SessionACL::All } else { SessionACL::Owner };
        config.mount_options = vec![
            MountOption::FSName(options.name.clone()),
            MountOption::Subtype("atoll".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
            MountOption::NoSuid,
            MountOption::NoDev,
            if leased.is_some() { MountOption::RW } else { MountOption::RO },
        ];
        let lease = options.lease;
        let kernel = Arc::new(Kernel::new(volume.clone(), options));
        let session = fuser::Session::new(requests::Requests(kernel.clone()), folder, &config)?;
        kernel.connect(session.notifier());
        let upkeep = leased.map(|leased| (periodic_tasks(&volume, lease), leased));
        Ok(Self { session: session.spawn()?, kernel, upkeep })
    }

    /// Whether it cannot be written to.
    pub fn is_read_only(&self) -> bool {
        self.upkeep.is_none()
    }

    /// Whether someone else has unmounted it.
    pub fn has_ended(&self) -> bool {
        self.kernel.has_ended.load(Relaxed)
    }

    /// Unmounts it, even if it is in use, and commits what plain files have pending.
    pub fn stop(self) -> io::Result<()> {
        let Self { session, kernel, upkeep } = self;
        let volume = &kernel.volume;
        let synced = volume.sync_plain();
        drop(session);
        let synced = synced.and(volume.sync_plain());
        if let Some((periodic_tasks, leased)) = upkeep {
            drop((periodic_tasks, leased));
            volume.grace().end();
            volume.clean_up(false);
            _ = crate::collect(volume.remote(), None);
        }
        synced.map_err(io::Error::other)
    }
}

fn periodic_tasks(volume: &Arc<Volume>, lease: Duration) -> [Periodic; 2] {
    let (locking, cleaning, mut collected_at) = (volume.clone(), volume.clone(), None::<Instant>);
    let clean_up = move || {
        let is_thorough = collected_at.is_none_or(|at| at.elapsed() >= lease);
        cleaning.clean_up(is_thorough);
        collected_at = if is_thorough { Some(Instant::now()) } else { collected_at };
    };
    [
        Periodic::start(lease / 3, move || locking.renew()),
        Periodic::start(CLEANUP_INTERVAL, clean_up),
    ]
}
