//! The file system: real mounts, used by real programs.

mod command;
mod failures;
mod programs;
mod readers;
mod routes;
mod sharing;

use crate::harness::{Bed, Process, Shell, eventually, holds, run, skip};
use std::path::{Path, PathBuf};
use tokio::process::Command;

/// A bed like [`Bed::with_regions`], unless this machine cannot mount.
async fn bed_for_mounts(nodes: usize, regions: u32) -> Option<Bed> {
    if let Err(error) = std::fs::File::options().write(true).open("/dev/fuse") {
        skip(&format!("it needs FUSE, but /dev/fuse gives: {error}"));
        return None;
    }
    Some(Bed::with_regions(nodes, regions, &[]).await)
}

/// A running `atoll mount`.
struct Mounted {
    process: Process,
    path: PathBuf,
}

impl Mounted {
    /// Mounts through one node first, with a token that may write and no more.
    async fn on(bed: &Bed, node: usize, name: &str, flags: &str) -> Self {
        Self::with(
            &Shell::new(&bed.urls(node), &bed.token("acme", "write").await),
            bed,
            name,
            flags,
        )
        .await
    }

    async fn with(shell: &Shell, bed: &Bed, name: &str, flags: &str) -> Self {
        let path = bed.folder().join(name);
        std::fs::create_dir(&path).unwrap();
        let mut command =
            shell.command(format!("mount acme/shop {} {flags}", path.display()).trim());
        command.env("PATH", std::env::var_os("PATH").unwrap());
        let process = Process::start(&mut command, path.with_extension("log"));
        let mounted = Self { process, path };
        let log = || mounted.process.log();
        eventually(async || holds(log().contains("is mounted"), log())).await;
        mounted
    }

    fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.process.log());
        }
        for (program, flags) in [("umount", "-l"), ("fusermount3", "-uz")] {
            _ = std::process::Command::new(program).arg(flags).arg(&self.path).output();
        }
    }
}

fn bash(folder: &Path, script: &str) -> Command {
    let mut command = Command::new("bash");
    command.args(["-euo", "pipefail", "-c", script]).current_dir(folder).kill_on_drop(true);
    command
}

/// What a script prints, which must succeed.
async fn sh(folder: &Path, script: &str) -> String {
    run(&mut bash(folder, script), Some(b"")).await.text()
}

/// The file system's objects, but for the top directory's own and the sessions.
async fn objects(bed: &Bed) -> Vec<String> {
    let keys = bed.http(0).keys("prefix=.fs/&limit=10000").await.into_iter();
    keys.filter(|key| !key.ends_with("/0000000000000001") && !key.starts_with(".fs/s/")).collect()
}

async fn await_nothing_left(bed: &Bed) {
    eventually(async || {
        let left = objects(bed).await;
        holds(left.is_empty(), left)
    })
    .await;
}
