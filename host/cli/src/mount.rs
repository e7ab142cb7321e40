//! `atoll mount`: shows a space's file system in a folder, until it is stopped.

use crate::connection::duration;
use crate::output::note;
use crate::space::NAME;
use anyhow::{Context, Result, ensure};
use atoll_client::Client;
use atoll_mount::{Options, Remote};
use atoll_testkit::interrupted;
use std::path::PathBuf;
use std::time::Duration;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

const WATCH_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Mount {
    #[arg(value_name = NAME)]
    space: String,
    /// An existing folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Make new files transactional: their writes up to an fsync or a close appear at once
    #[arg(long)]
    transactional: bool,
    /// How old a name or an attribute may be. An open always sees the latest
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration)]
    cache_time: Duration,
    /// How long locks outlast a mount that is killed or cut off
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    lease: Duration,
    /// Let other users in, as far as modes allow
    #[arg(long)]
    allow_other: bool,
    /// Refuse all changes
    #[arg(long)]
    read_only: bool,
}

impl Mount {
    pub async fn run(self, client: &Client) -> Result<()> {
        let Self { space, folder, transactional, cache_time, lease, allow_other, read_only } = self;
        ensure!((1..=3_600).contains(&lease.as_secs()), "--lease is from 1s to 1h");
        let shown = folder.display().to_string();
        let found = folder.metadata().with_context(|| {
            format!("cannot use {shown}; if a mount of it was killed, unmount that first")
        })?;
        ensure!(found.is_dir(), "{shown} is not a folder");
        _ = tracing_subscriber::fmt()
            .with_writer(std::io::stderr)
            .with_target(false)
            .with_max_level(tracing::Level::WARN)
            .try_init();

        let (remote, mut interrupted) =
            (Remote::new(client.space(&space)?, Handle::current()), Box::pin(interrupted()?));
        let options = Options {
            name: space.clone(),
            cache_time,
            lease,
            is_transactional: transactional,
            allows_others: allow_other,
            is_read_only: read_only,
        };
        let start = move || atoll_mount::Mount::start(remote, &folder, options);
        let mount = spawn_blocking(start).await?.with_context(|| {
            format!("cannot mount {space} on {shown} (where there is no FUSE, use `atoll fs`)")
        })?;
        let how = if mount.is_read_only() { ", read-only" } else { "" };
        note(&format!("{space} is mounted on {shown}{how}. Ctrl-C unmounts it."));
        while !mount.has_ended() {
            if tokio::time::timeout(WATCH_INTERVAL, &mut interrupted).await.is_ok() {
                break;
            }
        }
        spawn_blocking(|| mount.stop()).await?.context("some writes were not committed")
    }
}
