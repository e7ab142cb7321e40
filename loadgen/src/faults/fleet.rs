//! The cluster under test: its nodes, the proxy in front of each, and which of them are members.

use super::SPACE;
use super::endpoints::{Endpoint, Endpoints};
use super::provider::Provider;
use anyhow::{Context, Result};
use atoll_client::Client;
use atoll_testkit::{Block, Cluster, Poll, Proxy};
use std::collections::BTreeMap;
use std::time::Duration;

/// How long a client waits before it calls an outcome unknown.
const CLIENT_PATIENCE: Duration = Duration::from_secs(3);

pub struct Fleet {
    pub cluster: Cluster,
    /// The indexes of the nodes that are meant to stay.
    pub members: Vec<usize>,
    /// Nodes that were told to leave, and may still be listed.
    leaving: Vec<usize>,
    proxies: Vec<Proxy>,
    endpoints: Endpoints,
    provider: Option<Provider>,
    /// The autoscaler's nodes by name. They are no members: it alone decides when they go.
    scaled: BTreeMap<String, usize>,
}

impl Fleet {
    pub fn new(cluster: Cluster, provider: Option<Provider>) -> Self {
        let (members, leaving, proxies, endpoints, scaled) = Default::default();
        Self { cluster, members, leaving, proxies, endpoints, provider, scaled }
    }

    pub fn endpoints(&self) -> Endpoints {
        self.endpoints.clone()
    }

    /// A client that fails over among the members.
    pub fn client(&self) -> Result<Client> {
        let urls: Vec<_> =
            self.members.iter().map(|&index| self.cluster.nodes[index].url()).collect();
        self.cluster.connect(&urls.join(","))
    }

    /// The ids of some nodes, for the run's log.
    pub fn names(&self, indexes: &[usize]) -> String {
        indexes.iter().map(|&index| self.cluster.nodes[index].id()).collect::<Vec<_>>().join(",")
    }

    /// Adds a node, and gives its index once it is ready.
    pub async fn join(&mut self) -> Result<usize> {
        let index = self.add(None).await?;
        self.members.push(index);
        Ok(index)
    }

    async fn add(&mut self, scale_name: Option<&str>) -> Result<usize> {
        let proxy = Proxy::bind().await?;
        let address = proxy.address.to_string();
        let mut settings = vec![("advertise_peer", address.as_str())];
        settings.extend(scale_name.map(|name| ("scale_name", name)));
        let index = self.cluster.define_node(&settings);
        self.proxies.push(proxy);
        self.start(&[index]).await.map(|()| index)
    }

    /// Starts and stops the nodes that the autoscaler has asked its provider to.
    pub async fn obey_autoscaler(&mut self) -> Result<()> {
        let Some(wanted) = self.provider.as_ref().map(Provider::wanted).transpose()? else {
            return Ok(());
        };
        self.check_alive()?;
        for (name, index) in self.scaled.clone() {
            if !wanted.contains(&name) && self.cluster.nodes[index].pid().is_some() {
                self.lose(index)?;
            }
        }
        for name in wanted {
            if !self.scaled.contains_key(&name) {
                let index = self.add(Some(&name)).await?;
                self.scaled.insert(name, index);
            }
        }
        Ok(())
    }

    /// How many nodes the autoscaler has started and how many of them are gone, if it is on.
    pub fn scaled(&mut self) -> Option<(usize, usize)> {
        let started = self.provider.as_ref().map(|_| self.scaled.len())?;
        Some((started, started - self.running_scaled()))
    }

    fn running_scaled(&mut self) -> usize {
        self.scaled.values().filter(|&&index| self.cluster.nodes[index].is_running()).count()
    }

    /// Starts nodes together, since one alone may lack a quorum, and waits until they are ready.
    /// Clients are let in at once, to see what a node says before it has caught up.
    pub async fn start(&mut self, indexes: &[usize]) -> Result<()> {
        for &index in indexes {
            self.cluster.spawn(index).await?;
            self.proxies[index].point_at(Some(self.cluster.nodes[index].peer()));
            let client = self.cluster.client_of(index)?.without_retries();
            let space = client.with_deadline(CLIENT_PATIENCE).space(SPACE)?;
            let memcache = self.cluster.nodes[index].memcache().to_owned();
            self.endpoints.open(index, Endpoint { space, memcache });
        }
        for &index in indexes {
            self.cluster.await_ready(index).await?;
        }
        Ok(())
    }

    /// Sends SIGKILL, unless the node has already crashed, which is a finding.
    pub fn kill(&mut self, index: usize) -> Result<()> {
        self.cluster.nodes[index].check_alive()?;
        self.cluster.nodes[index].kill();
        self.proxies[index].point_at(None);
        Ok(())
    }

    /// Kills a node that will never come back.
    pub fn lose(&mut self, index: usize) -> Result<()> {
        self.members.retain(|&member| member != index);
        self.endpoints.close(index);
        self.kill(index)
    }

    /// Has the cluster drain a node, or forget a lost one. This goes on under later faults.
    pub async fn remove(&mut self, index: usize) -> Result<()> {
        self.members.retain(|&member| member != index);
        self.leaving.push(index);
        let id = self.cluster.nodes[index].id();
        match self.client()?.remove_node(id).await {
            // An earlier attempt of the same request has removed it.
            Err(error) if error.status() == Some(404) && error.may_have_committed() => Ok(()),
            result => result.with_context(|| format!("cannot remove node {id}")),
        }
    }

    /// Blocks what the nodes of `from` send to those of `to`.
    pub fn block(&self, from: &[usize], to: &[usize], block: Block) -> Result<()> {
        for &dialler in from {
            let id = self.cluster.nodes[dialler].id().parse()?;
            to.iter().for_each(|&listener| self.proxies[listener].block(id, block));
        }
        Ok(())
    }

    /// Lifts all blocks, and gives how often they met a connection.
    pub fn heal(&self) -> u64 {
        self.proxies.iter().map(Proxy::heal).sum()
    }

    /// Fails if a member has ended by itself, or a leaving node has ended badly.
    pub fn check_alive(&mut self) -> Result<()> {
        for (index, node) in self.cluster.nodes.iter_mut().enumerate() {
            let has_left = !self.members.contains(&index);
            if has_left && node.exit_status().is_some_and(|status| status.success()) {
                node.kill();
                self.endpoints.close(index);
                self.proxies[index].point_at(None);
            } else {
                node.check_alive()?;
            }
        }
        Ok(())
    }

    /// Waits until the leaving nodes have gone, and every copy and voter is in place.
    pub async fn settle(&mut self) -> Result<()> {
        let (client, poll) = (self.client()?, Poll::within(self.cluster.patience));
        while let Some(&index) = self.leaving.last() {
            self.check_alive()?;
            let state = client.cluster().await?;
            let node = &mut self.cluster.nodes[index];
            if node.is_running() || state.nodes.iter().any(|listed| listed.id == node.id()) {
                poll.again(format!("node {} has not left: {:?}", node.id(), state.problems))
                    .await?;
            } else {
                self.leaving.pop();
            }
        }
        loop {
            self.obey_autoscaler().await?;
            let up = self.members.len() + self.running_scaled();
            let settled = self.cluster.poll_settled(up, &poll).await;
            self.check_alive()?;
            if settled?.is_some() {
                return Ok(());
            }
        }
    }
}
