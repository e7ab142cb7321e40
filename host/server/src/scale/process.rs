//! The process provider: runs nodes on this machine, each in a folder named after it.

use super::{Launcher, POLL_TIME, last_line, variable};
use crate::settings::node_name;
use anyhow::{Context, Result, bail};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;
use tokio::process::Child;
use tokio::time::sleep;

const LOG: &str = "log";
const STOP_WITH_STDIN: &str = "--stop-with-stdin";
const CHECK_TIME: Duration = Duration::from_secs(2);
/// The settings that a new node does not take over.
const OWN: [&str; 10] = [
    "data",
    "listen",
    "peer_listen",
    "memcache_listen",
    "advertise_url",
    "advertise_peer",
    "join",
    "cluster_key",
    "scale_folder",
    "scale_name",
];

/// A node that is killed if it is dropped before it has joined.
struct Starting(Option<Child>);

impl Drop for Starting {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(|child| _ = child.start_kill());
    }
}

pub(super) async fn start(launcher: &Launcher, name: &str) -> Result<()> {
    let mut starting = Starting(Some(launch(launcher, name)?));
    while !members(launcher).iter().any(|member| member == name) {
        if let Some(status) = starting.0.as_mut().map(Child::try_wait).transpose()?.flatten() {
            bail!("it ended with {status}{}", last_line(&folder_of(launcher, name)?.join(LOG)));
        }
        sleep(POLL_TIME).await;
    }
    starting.0.take().into_iter().for_each(reap);
    Ok(())
}

/// A node that has been removed exits by itself, so this only waits for that and clears up.
pub(super) async fn stop(launcher: &Launcher, name: &str) -> Result<()> {
    let folder = folder_of(launcher, name)?;
    while is_in_use(&folder) {
        sleep(POLL_TIME).await;
    }
    match fs::remove_dir_all(&folder) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        result => result.with_context(|| format!("cannot remove {}", folder.display())),
    }
}

/// Starts again the members that are not running, as after a restart of the machine. They may be
/// voters, without which the coordinator could decide nothing.
pub(super) async fn keep_running(launcher: Arc<Launcher>) {
    loop {
        sleep(CHECK_TIME).await;
        for name in members(&launcher) {
            if folder_of(&launcher, &name)
                .is_ok_and(|folder| folder.exists() && !is_in_use(&folder))
            {
                tracing::info!("starting {name} again");
                match launch(&launcher, &name) {
                    Ok(child) => reap(child),
                    Err(error) => tracing::warn!("cannot start {name}: {error:#}"),
                }
            }
        }
    }
}

fn members(launcher: &Launcher) -> Vec<String> {
    let catalog = launcher.cluster.catalog();
    let staying = catalog.members.values().filter(|member| !member.is_leaving);
    staying.filter_map(|member| member.scale_name.clone()).collect()
}

fn root(launcher: &Launcher) -> Result<PathBuf> {
    let given = launcher.settings.scale_folder.as_ref().map(std::path::absolute).transpose()?;
    Ok(given.unwrap_or_else(|| launcher.data.join("nodes")))
}

fn folder_of(launcher: &Launcher, name: &str) -> Result<PathBuf> {
    Ok(root(launcher)?.join(node_name(name)?))
}

fn is_in_use(folder: &Path) -> bool {
    File::open(folder.join("data/lock")).is_ok_and(|lock| lock.try_lock_shared().is_err())
}

fn reap(mut child: Child) {
    tokio::spawn(async move { child.wait().await });
}

/// Any free port on the host of `address`.
fn beside(address: &str) -> String {
    format!("{}:0", address.rsplit_once(':').map_or(address, |(host, _)| host))
}

fn launch(launcher: &Launcher, name: &str) -> Result<Child> {
    let (settings, folder) = (&launcher.settings, folder_of(launcher, name)?);
    let log = fs::create_dir_all(&folder)
        .and_then(|()| File::options().create(true).append(true).open(folder.join(LOG)))
        .with_context(|| format!("cannot write in {}", folder.display()))?;
    let mut command = launcher.command(&std::env::current_exe()?, name, log)?;
    let shared = settings.given.iter().filter(|(name, _)| !OWN.contains(&name.as_str()));
    let peer = launcher.cluster.config().peer.clone();
    command
        .arg("serve")
        .envs(shared.map(|(name, text)| (variable(name), text)))
        .env(variable("data"), folder.join("data"))
        .env(variable("scale_folder"), root(launcher)?)
        .env(variable("listen"), beside(&settings.listen))
        .env(variable("peer_listen"), beside(&peer));
    if let Some((name, address)) = settings.given.iter().find(|(name, _)| name == "memcache_listen")
    {
        command.env(variable(name), beside(address));
    }
    // A cluster that is not to outlive the program that started it takes these nodes along.
    if std::env::args_os().any(|argument| argument == STOP_WITH_STDIN) {
        command.arg(STOP_WITH_STDIN).stdin(Stdio::inherit());
    }
    let child = command.spawn().context("cannot run this program again")?;
    child.id().map(|id| fs::write(folder.join("pid"), id.to_string()));
    Ok(child)
}
