//! `atoll node`: the members of the cluster.

use crate::output::{Output, note, size};
use crate::table::{or_dash, table};
use anyhow::Result;
use atoll_client::{Client, api};
use serde_json::json;
use std::time::Duration;

const POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the nodes
    #[command(visible_alias = "ls")]
    List,
    /// Drain a node and remove it
    #[command(visible_alias = "rm")]
    Remove {
        /// The node's id, as `atoll status` shows it
        id: String,
        /// Return once the drain has begun
        #[arg(long)]
        no_wait: bool,
    },
    /// Set the time back in spaces that a wrong clock has carried ahead
    ResetTime,
}

impl Command {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::List => {
                let cluster = client.cluster().await?;
                output.show(&json!({"nodes": cluster.nodes}), || crate::status::nodes(&cluster))?;
                crate::status::check_known(&cluster)
            }
            Self::ResetTime => {
                client.reset_time().await?;
                output.show(&json!({}), || "every space now goes by the cluster's time".into())
            }
            Self::Remove { id, no_wait } => {
                // The node that is asked may be the one that leaves, so learn of others first.
                let members = client.cluster().await?.nodes;
                client.remove_node(&id).await?;
                if !no_wait {
                    let others = members.iter().filter(|node| node.id != id);
                    let urls: Vec<_> = others.map(|node| node.url.as_str()).collect();
                    await_removal(&client.with_more_urls(&urls.join(","))?, &id).await?;
                }
                let state = if no_wait { "leaving" } else { "removed" };
                output.show(&json!({"id": id, "state": state}), || format!("node {id} is {state}"))
            }
        }
    }
}

/// A drain takes as long as its data needs, so this has no deadline, and says what is under way.
async fn await_removal(client: &Client, id: &str) -> Result<()> {
    let mut told = Vec::new();
    loop {
        let cluster = client.cluster().await?;
        if cluster.nodes.iter().all(|node| node.id != id) {
            return Ok(());
        }
        for problem in cluster.problems.iter().filter(|problem| !told.contains(*problem)) {
            note(&format!("waiting: {problem}"));
        }
        told = cluster.problems;
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

pub fn list(nodes: &[api::Node]) -> String {
    let row = |node: &api::Node| {
        let silent = !node.responsive && node.state != api::NodeState::Down;
        let heard = |figure: String| or_dash(node.responsive.then_some(figure));
        [
            node.id.clone(),
            format!("{}{}", node.state, if silent { ", silent" } else { "" }),
            node.url.clone(),
            or_dash(node.arc.as_ref()),
            format!("{:.1}%", node.share * 100.0),
            heard(size(node.bytes)),
            heard(format!("{} of {}", size(node.memory_used), size(node.memory_limit))),
            heard(node.load.to_string()),
        ]
    };
    let headings = ["NODE", "STATE", "URL", "ARC", "SHARE", "HOLDS", "MEMORY", "LOAD/S"];
    table(headings, nodes.iter().map(row))
}
