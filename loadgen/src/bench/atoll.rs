//! Atoll's side of the benchmark: one node with its default settings, and the bank guest.

use super::{SERVER_CORE, Server, Stream};
use crate::bank::{self, Ledger};
use crate::load::http::{Calls, Requests, outcomes};
use crate::load::{Tally, Workload};
use crate::stage::Stage;
use anyhow::{Context, Result};
use atoll_client::local::Cluster;
use atoll_client::{Space, api};
use parking_lot::Mutex;
use std::path::Path;
use std::sync::Arc;

pub struct Atoll {
    cluster: Cluster,
    space: Space,
    token: String,
    ledger: Arc<Ledger>,
}

impl Atoll {
    pub async fn start(stage: &Stage, folder: &Path, ledger: Ledger) -> Result<Self> {
        let mut cluster = stage.cluster(folder, &[])?;
        cluster.core = Some(SERVER_CORE);
        cluster.grow_to(1).await?;
        let space = cluster.create_space("bench/bank", &api::SpaceOptions::default()).await?;
        stage.deploy(&space, bank::MODULE).await?;
        bank::open(&space, &ledger).await?;
        // Load goes under a tenant's token, as an application's does.
        let token = cluster.client()?.create_token("bench", api::Role::Call).await?.token;
        let token = token.context("the new token has no secret")?;
        Ok(Self { cluster, space, token, ledger: Arc::new(ledger) })
    }
}

impl Server for Atoll {
    const NAME: &str = "Atoll";

    fn pid(&self) -> u32 {
        self.cluster.nodes[0].pid().expect("the benchmark never kills its node")
    }

    fn ledger(&self) -> &Arc<Ledger> {
        &self.ledger
    }

    fn connection(&self, stream: Stream) -> Result<(String, impl Workload)> {
        let requests = Requests::new(self.cluster.nodes[0].url(), &self.token, self.space.path())?;
        let address = requests.address.clone();
        let calls = Calls::new(requests, &self.space, (bank::MODULE, "transfer"), stream.depth)?;
        Ok((address, Transfers { calls, stream }))
    }

    async fn verify(&self) -> Result<()> {
        bank::verify(&self.space, &self.ledger).await
    }
}

struct Transfers {
    calls: Calls,
    stream: Stream,
}

impl Workload for Transfers {
    fn request(&mut self, out: &mut Vec<u8>) {
        let mut transfers = self.stream.next_round().iter();
        self.calls.write(out, |body| transfers.next().expect("one for each call").write_json(body));
    }

    fn reply(&mut self, input: &[u8], tally: &Mutex<Tally>) -> Result<bool> {
        outcomes(input, self.stream.depth, tally, |index, outcome, tally| {
            if outcome.count(tally) {
                self.stream.acknowledge(index);
            }
        })
    }
}
