//! `atoll dev`: a local cluster of child processes, ready for use.

use crate::output::{Output, note};
use crate::project::Project;
use anyhow::{Context, Result, bail};
use atoll_client::api::SpaceOptions;
use atoll_testkit::{Cluster, Node, interrupted};
use clap::value_parser;
use serde_json::json;
use std::path::PathBuf;
use std::time::Duration;

const SPACE: &str = "dev/main";
const WATCH_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Dev {
    /// A project to build and deploy, again on each save [default: the current folder, if `atoll
    /// new` or `atoll build` has been there]
    #[arg(value_name = "DIR")]
    project: Option<PathBuf>,
    /// How many nodes to run
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..=32))]
    nodes: u8,
    /// A folder to keep the cluster in and resume it from [default: a temporary one]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// The first node's port; the others take the next ones. 0 picks free ports
    #[arg(long, default_value_t = 7400)]
    port: u16,
}

impl Dev {
    pub async fn run(self, output: Output) -> Result<()> {
        let project = Project::find(self.project.as_deref())?;
        let interrupted = interrupted()?;
        let temporary;
        let root = match &self.data {
            Some(folder) => folder,
            None => {
                temporary = tempfile::Builder::new().prefix("atoll-dev-").tempdir()?;
                temporary.path()
            }
        };
        let mut cluster = Cluster::new(std::env::current_exe()?, root)?;
        let work = async {
            self.start(&mut cluster).await?;
            announce(&cluster, output)?;
            note(&format!("Space {SPACE} is ready. Logs are in {}. Ctrl-C stops.", root.display()));
            let Some(project) = &project else { return watch(&mut cluster).await };
            let space = cluster.client()?.space(SPACE)?;
            tokio::select! {
                result = watch(&mut cluster) => result,
                result = project.reload(&space) => result,
            }
        };
        let result = tokio::select! {
            result = work => result,
            () = interrupted => Ok(()),
        };
        cluster.stop().await;
        result
    }

    async fn start(&self, cluster: &mut Cluster) -> Result<()> {
        for (index, node) in cluster.nodes.iter_mut().enumerate() {
            node.settings.insert("listen".into(), self.listen(index)?);
        }
        let resumed = cluster.restart_all().await;
        resumed.context("cannot resume; delete the folder of any node that has been removed")?;
        while cluster.nodes.len() < self.nodes.into() {
            cluster.add_node(&[("listen", &self.listen(cluster.nodes.len())?)]).await?;
        }
        cluster.await_settled(cluster.nodes.len()).await?;
        cluster.create_space(SPACE, &SpaceOptions::default()).await?;
        Ok(())
    }

    fn listen(&self, index: usize) -> Result<String> {
        let port = if self.port == 0 { 0 } else { usize::from(self.port) + index };
        let port = u16::try_from(port).context("the ports run past 65535; give a lower --port")?;
        Ok(format!("127.0.0.1:{port}"))
    }
}

fn announce(cluster: &Cluster, output: Output) -> Result<()> {
    let describe = |node: &Node| {
        json!({
            "id": node.id(),
            "url": node.url(),
            "peer": node.peer(),
            "pid": node.pid(),
            "data": node.data().to_string_lossy(),
            "log": node.log().to_string_lossy(),
        })
    };
    let nodes: Vec<_> = cluster.nodes.iter().map(describe).collect();
    let (url, token) = (cluster.urls(0), cluster.admin_token());
    for node in &cluster.nodes {
        note(&format!("node {} at {}, pid {}", node.id(), node.url(), node.pid().unwrap_or(0)));
    }
    output.show(&json!({"url": url, "token": token, "space": SPACE, "nodes": nodes}), || {
        format!("export ATOLL_URL={url}\nexport ATOLL_TOKEN={token}")
    })
}

/// Reports nodes as they end. Killing one is a way to try failover, so the others go on.
async fn watch(cluster: &mut Cluster) -> Result<()> {
    // All of them, since one may have ended already.
    let mut running = Vec::from_iter(0..cluster.nodes.len());
    while !running.is_empty() {
        tokio::time::sleep(WATCH_INTERVAL).await;
        running.retain(|&index| {
            let node = &mut cluster.nodes[index];
            let Some(status) = node.exit_status() else { return true };
            note(&format!("node {} ended ({status}); see {}", node.id(), node.log().display()));
            false
        });
    }
    bail!("every node has ended. {}", cluster.nodes[0].quote_log())
}
