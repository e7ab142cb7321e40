//! The autoscaler's providers, which start and stop nodes for the coordinator's leader.

mod command;
mod process;

use crate::Settings;
use crate::folder::{CLUSTER_KEY, Folder};
use crate::settings::Provider;
use anyhow::{Context, Result};
use atoll_cluster::Order;
use atoll_txn::Cluster;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;
use tokio::process::Command;
use tokio::time::{sleep, timeout};

const POLL_TIME: Duration = Duration::from_millis(100);
/// How much of a program's output a failure quotes.
const QUOTED_BYTES: u64 = 300;

/// What both providers start their programs with.
struct Launcher {
    settings: Settings,
    cluster: Cluster,
    cluster_key: String,
    data: PathBuf,
}

/// Carries out the autoscaler's orders from now on, if this node has a provider.
pub(crate) fn start(settings: &Settings, cluster: Cluster, folder: &Folder) -> Result<()> {
    let Some(provider) = settings.scale_provider else { return Ok(()) };
    let cluster_key =
        settings.cluster_key.clone().or(folder.read(CLUSTER_KEY)?).unwrap_or_default();
    let data = std::path::absolute(&settings.data)?;
    let launcher = Arc::new(Launcher { settings: settings.clone(), cluster, cluster_key, data });
    if provider == Provider::Process && settings.scale_name.is_none() {
        tokio::spawn(process::keep_running(launcher.clone()));
    }
    tokio::spawn(async move {
        loop {
            sleep(POLL_TIME).await;
            let order = launcher.cluster.control().poll_order();
            order.map(|order| tokio::spawn(carry_out(launcher.clone(), provider, order)));
        }
    });
    Ok(())
}

async fn carry_out(launcher: Arc<Launcher>, provider: Provider, order: Order) {
    let work = async {
        match (provider, &order) {
            (Provider::Process, Order::Start(name)) => process::start(&launcher, name).await,
            (Provider::Process, Order::Stop(node)) => process::stop(&launcher, &node.name).await,
            (Provider::Command, order) => command::run(&launcher, order).await,
        }
    };
    let most = launcher.settings.scale_timeout;
    let result = timeout(most, work).await;
    let result = result.with_context(|| format!("it took longer than `scale_timeout`, {most:?}"));
    let result = result.flatten().map_err(|error| format!("{error:#}"));
    launcher.cluster.control().handle_order_result(order, result);
}

impl Launcher {
    /// A program that has none of this node's own settings, but what a node needs to join.
    fn command(&self, program: &Path, name: &str, output: File) -> Result<Command> {
        let mut command = Command::new(program);
        let settings = crate::SETTINGS.iter().map(|setting| setting.name);
        settings.chain(["config"]).for_each(|name| _ = command.env_remove(variable(name)));
        let catalog = self.cluster.catalog();
        let members = catalog.members.values().filter(|it| !it.is_down && !it.is_leaving);
        let peers: Vec<_> = members.map(|it| it.peer.as_str()).collect();
        command
            .env(variable("join"), peers.join(","))
            .env(variable("cluster_key"), &self.cluster_key)
            .env(variable("scale_name"), name)
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output);
        Ok(command)
    }
}

fn variable(setting: &str) -> String {
    format!("ATOLL_{}", setting.to_uppercase())
}

/// The last line in a program's output, quoted.
fn last_line(output: &Path) -> String {
    let mut bytes = Vec::new();
    _ = File::open(output).and_then(|mut file| {
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(QUOTED_BYTES)))?;
        file.take(QUOTED_BYTES).read_to_end(&mut bytes)
    });
    let text = String::from_utf8_lossy(&bytes);
    text.trim().lines().last().map(|line| format!(", saying {line:?}")).unwrap_or_default()
}
