//! What is synced through a mount is there for a guest, and what a guest writes for the next open.

use super::{PROBE, SHARED, Side, Site, Workload};
use crate::faults::shell::Shell;
use crate::mount::Mount;
use anyhow::{Result, ensure};
use atoll_client::Space;
use serde_json::json;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;
use tokio::task::spawn_blocking;

/// After this many it mounts anew, by the nodes that there are then.
const STEPS_PER_MOUNT: u64 = 40;

pub struct Mounts {
    shell: Shell,
    folder: PathBuf,
    mount: Option<Mount>,
    steps: u64,
}

impl Workload for Mounts {
    const NAME: &str = "Mounts";
    const PAUSE: Duration = Duration::from_millis(500);
    const NEEDED: &[&str] = &["mounts", "files"];

    async fn prepare(site: &Site<'_>) -> Result<Self> {
        let (shell, folder) = (site.shell.clone(), site.folder.join("mount"));
        Ok(Self { shell, folder, mount: None, steps: 0 })
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        self.steps += 1;
        if self.mount.take_if(|_| self.steps.is_multiple_of(STEPS_PER_MOUNT)).is_some()
            || self.mount.is_none()
        {
            let mut command = self.shell.command(&side.doors);
            command.args(["mount", SHARED]);
            let mut mount = Mount::new(command, self.folder.clone());
            // It does not start while the cluster is away.
            self.mount = mount.remount().await.ok().map(|()| mount);
            side.count(if self.mount.is_some() { "mounts" } else { "errors" });
            return Ok(());
        }
        let (name, line) = (format!("mounted-{}", self.steps), format!("{:<5000}\n", self.steps));
        let (path, bytes) = (self.folder.join(&name), line.clone());
        let write = move || {
            let mut file = File::create(path)?;
            file.write_all(bytes.as_bytes()).and_then(|()| file.sync_all())
        };
        let Some(()) = excuse(side, spawn_blocking(write).await?)? else { return Ok(()) };

        let (argument, whole) = (json!({"path": name, "text": "end"}), line + "end");
        let append = async |space: Space| space.call(PROBE, "append_file", &argument).await;
        let found: String = side.insist(SHARED, append).await?;
        ensure!(found == whole, "a guest finds {:?} in {name}", found.replace(' ', ""));
        let path = self.folder.join(&name);
        if let Some(found) = excuse(side, spawn_blocking(|| fs::read_to_string(path)).await?)? {
            ensure!(found == whole, "the mount shows {:?} in {name}", found.replace(' ', ""));
            side.count("files");
        }
        Ok(())
    }
}

/// A fault explains EIO, and no other error.
fn excuse<T>(side: &Side, result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error()) => {
            side.count("errors");
            Ok(None)
        }
        result => result.map(Some),
    }
}
