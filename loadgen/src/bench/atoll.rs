//! Atoll's side of a benchmark: nodes with their default settings, and tenants' banks on them.

use super::SERVER_CORE;
use super::duel::Contestant;
use super::stream::{self, Stream, Work};
use crate::bank::{self, Ledger};
use crate::bulk::call_each;
use crate::load::http::{self, Calls, Requests, outcomes};
use crate::load::txn::Connection;
use crate::load::{Plan, Summary, Tally, Workload};
use crate::stage::Stage;
use anyhow::{Context, Result, ensure};
use atoll_client::{Space, api};
use atoll_testkit::{Cluster, Poll};
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use serde_json::json;
use std::path::Path;
use std::sync::Arc;

/// Starts nodes. One alone is pinned to the servers' core.
pub async fn start(
    stage: &Stage,
    folder: &Path,
    nodes: usize,
    settings: &[(&str, &str)],
) -> Result<Cluster> {
    let mut cluster = stage.cluster(folder, settings)?;
    cluster.cores.extend((nodes == 1).then_some(SERVER_CORE));
    cluster.grow_to(nodes).await?;
    Ok(cluster)
}

pub fn pids(cluster: &Cluster) -> Vec<u32> {
    cluster.nodes.iter().filter_map(|node| node.pid()).collect()
}

/// A counter of `/metrics`, summed over the nodes.
pub async fn count(cluster: &Cluster, name: &str) -> Result<u64> {
    let mut sum = 0;
    for index in 0..cluster.nodes.len() {
        let page = cluster.client_of(index)?.metrics().await?;
        sum += metric(&page, name).with_context(|| format!("/metrics has no {name}"))? as u64;
    }
    Ok(sum)
}

/// A figure with no labels on a page of `/metrics`.
pub fn metric(page: &str, name: &str) -> Option<f64> {
    page.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok())
}

/// A space that is used with its tenant's token, as an application's is.
#[derive(Clone)]
pub struct Tenant {
    pub space: Space,
    pub token: String,
    urls: Vec<String>,
}

impl Tenant {
    pub async fn create(cluster: &Cluster, name: &str, options: api::SpaceOptions) -> Result<Self> {
        Self::with_space(cluster, name, "main", options).await
    }

    /// The tenant may have other spaces, with which this one then shares compiled modules.
    pub async fn with_space(
        cluster: &Cluster,
        name: &str,
        space: &str,
        options: api::SpaceOptions,
    ) -> Result<Self> {
        let (client, label) = (cluster.client()?, format!("{name}/{space}"));
        cluster.create_space(&label, &options).await?;
        let token = client.create_token(name, api::Role::Owner).await?.token;
        let token = token.context("the new token has no secret")?;
        let space = client.with_token(&token).space(&label)?;
        Ok(Self { space, token, urls: client.urls().to_vec() })
    }

    /// What writes the requests of one connection. Connections go round the nodes.
    pub fn requests(&self, connection: usize) -> Result<Requests> {
        Requests::new(&self.urls[connection % self.urls.len()], &self.token, self.space.path())
    }

    /// Opens so many connections for transactions.
    pub async fn connect(&self, count: u32) -> Result<Vec<Connection>> {
        let open = async |index| Connection::open(self.requests(index)?, self.space.path()).await;
        try_join_all((0..count as usize).map(open)).await
    }
}

/// Waits until the cluster's own count of a tenant's objects is this.
pub async fn await_objects(cluster: &Cluster, tenant: &str, objects: u64) -> Result<()> {
    let (client, poll) = (cluster.client()?, Poll::within(cluster.patience));
    loop {
        match client.tenant(tenant).await?.objects {
            counted if counted == objects => return Ok(()),
            counted => poll.again(format!("{counted} objects are counted, not {objects}")).await?,
        }
    }
}

#[derive(Clone)]
pub struct Bank {
    pub name: &'static str,
    pub tenant: Tenant,
    pub ledger: Arc<Ledger>,
    pids: Vec<u32>,
}

impl Bank {
    pub async fn open(
        stage: &Stage,
        cluster: &Cluster,
        name: &str,
        options: api::SpaceOptions,
        accounts: u32,
    ) -> Result<Self> {
        let tenant = Tenant::create(cluster, name, options).await?;
        Self::with_guest(cluster, tenant, stage.guest(bank::MODULE)?, accounts).await
    }

    /// `wasm` is the bank in any language.
    pub async fn with_guest(
        cluster: &Cluster,
        tenant: Tenant,
        wasm: Vec<u8>,
        accounts: u32,
    ) -> Result<Self> {
        let ledger = stream::ledger(accounts);
        tenant.space.deploy(bank::MODULE, wasm).await.context("cannot deploy the bank")?;
        bank::open(&tenant.space, &ledger).await?;
        Ok(Self { name: "Atoll", tenant, ledger, pids: pids(cluster) })
    }

    /// Asks for `count` balances, in batches, and checks each. Nothing is written.
    pub async fn read_balances(&self, count: usize) -> Result<()> {
        let accounts = (0..self.ledger.accounts()).cycle().take(count);
        let arguments = accounts.clone().map(|account| json!({"account": account.to_string()}));
        let found: Vec<i64> =
            call_each(&self.tenant.space, bank::MODULE, "balance", arguments).await?;
        ensure!(accounts.map(|it| self.ledger.balance(it)).eq(found), "a balance is wrong");
        Ok(())
    }
}

impl Contestant for Bank {
    type Work = Work;

    fn name(&self) -> &str {
        self.name
    }

    fn pids(&self) -> Vec<u32> {
        self.pids.clone()
    }

    async fn load(&self, work: Work, plan: Plan, connections: u32, seed: u32) -> Result<Summary> {
        let function = if work == Work::Sums { "sum" } else { "transfer" };
        let connection = |(index, stream)| {
            let requests = self.tenant.requests(index)?;
            let address = requests.address.clone();
            let calls =
                Calls::new(requests, &self.tenant.space, bank::MODULE, function, plan.depth)?;
            Ok((address, BankWorkload { calls, stream }))
        };
        let streams = Stream::all(&self.ledger, work, plan.depth, connections, seed);
        plan.run(streams.enumerate().map(connection).collect::<Result<_>>()?).await
    }

    async fn verify(&self) -> Result<()> {
        bank::verify(&self.tenant.space, &self.ledger).await
    }
}

struct BankWorkload {
    calls: Calls,
    stream: Stream,
}

impl Workload for BankWorkload {
    fn request(&mut self, out: &mut Vec<u8>) {
        if self.stream.work == Work::Sums {
            return self.calls.write(out, |body| bank::write_sum(self.stream.next_sum(), body));
        }
        let mut transfers = self.stream.next_transfers().iter();
        self.calls.write(out, |body| transfers.next().expect("one for each call").write_json(body));
    }

    fn reply(&mut self, input: &[u8], tally: &Mutex<Tally>) -> Result<bool> {
        if self.stream.work == Work::Sums {
            let Some((status, body)) = http::parse(input)? else { return Ok(false) };
            ensure!(status == 200, "a sum failed: {}", String::from_utf8_lossy(&body));
            self.stream.check_sum(&body)?;
            tally.lock().succeeded += 1;
            return Ok(true);
        }
        outcomes(input, self.stream.depth, tally, |index, outcome, tally| {
            if outcome.count(tally) {
                self.stream.acknowledge(index);
            }
        })
    }
}
