//! `atoll status`: the cluster at a glance.

use crate::output::{Output, escape, size};
use crate::table::{or_dash, table};
use anyhow::{Result, ensure};
use atoll_client::{Client, api};
use std::cmp::Reverse;
use std::collections::BTreeSet;

/// The spaces shown unless all regions are asked for.
const LARGEST_SPACES: usize = 20;

#[derive(clap::Args)]
pub struct Status {
    /// List every region of every space
    #[arg(long)]
    regions: bool,
}

impl Status {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let cluster = client.cluster().await?;
        output.show(&cluster, || self.render(&cluster))?;
        check_known(&cluster)
    }

    fn render(&self, cluster: &api::Cluster) -> String {
        let mut sections = vec![summary(cluster), nodes(cluster)];
        if is_known(cluster) && !cluster.lanes.is_empty() {
            sections.push(lanes(cluster));
        }
        if placed_spaces(cluster).next().is_some() {
            sections.push(if self.regions { regions(cluster) } else { spaces(cluster) });
        }
        if !cluster.hot_keys.is_empty() {
            let row = |hot: &api::HotKey| {
                [hot.key.clone(), hot.space.clone(), hot.writes_per_second.to_string()]
            };
            sections
                .push(table(["HOT KEY", "SPACE", "WRITES/S"], cluster.hot_keys.iter().map(row)));
        }
        sections.join("\n")
    }
}

/// Without the coordinator, a node has only its own copy of the catalog, of any age.
fn is_known(cluster: &api::Cluster) -> bool {
    cluster.coordinator.is_some()
}

/// Fails unless the node that has answered knows the cluster's present state.
pub fn check_known(cluster: &api::Cluster) -> Result<()> {
    ensure!(
        is_known(cluster),
        "node {} cannot reach a majority of the coordinator's voters, so it cannot tell which nodes \
         are up or which spaces work; start the nodes that are down, or ask another node",
        cluster.answered_by
    );
    Ok(())
}

/// The table of nodes, with only what is known of them.
pub fn nodes(cluster: &api::Cluster) -> String {
    if is_known(cluster) {
        return crate::node::list(&cluster.nodes);
    }
    let row = |node: &api::Node| {
        let state = if node.id == cluster.answered_by { "answers" } else { "unknown" };
        [node.id.clone(), state.into(), node.url.clone()]
    };
    table(["NODE", "STATE", "URL"], cluster.nodes.iter().map(row))
}

fn summary(cluster: &api::Cluster) -> String {
    let api::Cluster { nodes, failures, answered_by, .. } = cluster;
    let up = nodes.iter().filter(|it| it.state == api::NodeState::Up && it.responsive).count();
    let (state, count) = (if cluster.settled { "Settled" } else { "Not settled" }, nodes.len());
    let mut text = match &cluster.coordinator {
        Some(id) => format!(
            "{state}: {up} of {count} nodes up, failures = {failures}, coordinator on node {id}"
        ),
        None => format!("Unknown: no word from the coordinator on which of {count} nodes are up"),
    };
    text += &format!(", answered by node {answered_by}\n");
    for problem in &cluster.problems {
        text += &format!("  ! {}\n", escape(problem));
    }
    text
}

fn lanes(cluster: &api::Cluster) -> String {
    let row = |lane: &api::Lane| {
        let (lag, spaces) = (lane.lag.to_string(), lane.spaces.len().to_string());
        [lane.id.clone(), or_dash(lane.leader.as_ref()), ids(&lane.voters), lag, spaces]
    };
    table(["LANE", "LEADER", "VOTERS", "LAG", "SPACES"], cluster.lanes.iter().map(row))
}

fn placed_spaces(cluster: &api::Cluster) -> impl Iterator<Item = (&api::Lane, &api::PlacedSpace)> {
    cluster.lanes.iter().flat_map(|lane| lane.spaces.iter().map(move |space| (lane, space)))
}

fn spaces(cluster: &api::Cluster) -> String {
    let bytes = |space: &api::PlacedSpace| space.regions.iter().map(|region| region.bytes).sum();
    let mut spaces: Vec<_> = placed_spaces(cluster).collect();
    spaces.sort_by_key(|&(_, space)| (Reverse::<u64>(bytes(space)), &space.name));
    let rows = spaces.iter().take(LARGEST_SPACES).map(|(lane, space)| {
        let holders = space.regions.iter().flat_map(|region| &region.holders);
        let holders: BTreeSet<_> = holders.map(|id| (id.len(), id)).collect();
        let moving = space.regions.iter().filter(|region| !region.incoming.is_empty()).count();
        [
            space.name.clone(),
            lane.id.clone(),
            space.regions.len().to_string(),
            moving.to_string(),
            size(bytes(space)),
            ids(holders.into_iter().map(|(_, id)| id)),
        ]
    });
    let mut text = table(["SPACE", "LANE", "REGIONS", "MOVING", "SIZE", "HOLDERS"], rows);
    if spaces.len() > LARGEST_SPACES {
        text += &format!("and {} smaller; --regions lists all\n", spaces.len() - LARGEST_SPACES);
    }
    text
}

fn regions(cluster: &api::Cluster) -> String {
    let rows = placed_spaces(cluster).flat_map(|(lane, space)| {
        space.regions.iter().map(|region| {
            [
                space.name.clone(),
                lane.id.clone(),
                region.prefix.clone(),
                size(region.bytes),
                or_dash(region.holders.first()),
                ids(region.holders.iter().skip(1)),
                ids(&region.incoming),
            ]
        })
    });
    table(["SPACE", "LANE", "REGION", "SIZE", "PRIMARY", "BACKUPS", "COPYING TO"], rows)
}

fn ids<'a>(ids: impl IntoIterator<Item = &'a String>) -> String {
    let ids: Vec<_> = ids.into_iter().map(String::as_str).collect();
    or_dash((!ids.is_empty()).then(|| ids.join(",")))
}
