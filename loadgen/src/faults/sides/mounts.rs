//! What is synced through a mount is there for a guest, and what a guest writes for the next open.

use super::{PROBE, SHARED, Side, SideWorkload, Site};
use crate::faults::shell::Shell;
use crate::mount::Mount;
use anyhow::{Result, ensure};
use atoll_client::Space;
use serde_json::json;
use std::path::PathBuf;
use std::time::Duration;
use tokio::process::Command;

/// After this many it mounts anew, by the nodes that there are then.
const STEPS_PER_MOUNT: u64 = 40;

pub struct Mounts {
    shell: Shell,
    folder: PathBuf,
    mount: Option<Mount>,
    steps: u64,
}

impl SideWorkload for Mounts {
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
            let mut command = self.shell.command(&side.endpoints);
            command.args(["mount", SHARED]);
            let mut mount = Mount::new(command, self.folder.clone());
            // It does not start while the cluster is away.
            self.mount = mount.remount().await.ok().map(|()| mount);
            side.count(if self.mount.is_some() { "mounts" } else { "errors" });
            return Ok(());
        }
        let (name, line) = (format!("mounted-{}", self.steps), format!("{:<5000}\n", self.steps));
        let write = r#"printf %s "$2" | dd of="$1" conv=fsync status=none"#;
        if self.run(side, write, &name, &line).await?.is_none() {
            return Ok(());
        }

        let (argument, whole) = (json!({"path": name, "text": "end"}), line + "end");
        let append = async |space: Space| space.call(PROBE, "append_file", &argument).await;
        let found: String = side.insist(SHARED, append).await?;
        ensure!(found == whole, "a guest finds {:?} in {name}", found.replace(' ', ""));
        if let Some(found) = self.run(side, r#"cat "$1""#, &name, "").await? {
            ensure!(found == whole, "the mount shows {:?} in {name}", found.replace(' ', ""));
            side.count("files");
        }
        Ok(())
    }
}

impl Mounts {
    /// Runs a script on a file, and gives its output, or `None` for EIO, which a fault explains.
    /// If this process had the file open, starting a node would close a copy, and wait for that.
    async fn run(
        &self,
        side: &Side,
        script: &str,
        name: &str,
        text: &str,
    ) -> Result<Option<String>> {
        let mut command = Command::new("sh");
        command.env("LC_ALL", "C").args(["-c", script, "sh"]).arg(self.folder.join(name)).arg(text);
        let ended = command.output().await?;
        let cause = String::from_utf8_lossy(&ended.stderr);
        if cause.contains("Input/output error") {
            side.count("errors");
            return Ok(None);
        }
        ensure!(ended.status.success(), "{cause}");
        Ok(Some(String::from_utf8(ended.stdout)?))
    }
}
