//! `bench http`: gets and sets in a cache space, beside the same requests to a bare server.

use super::atoll::{self, Tenant};
use super::duel::{Case, Contestant, Duel};
use super::{CLIENT_CORE, process};
use crate::load::http::{self, Requests};
use crate::load::{Plan, Summary, Tally, Workload, round_trip};
use crate::stage::Stage;
use anyhow::{Context, Result, ensure};
use atoll_client::api::{SpaceKind, SpaceOptions};
use atoll_testkit::Poll;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::path::Path;
use std::time::Duration;
use tokio::net::TcpStream;

const CASE: Case<()> =
    Case { name: "HTTP gets and sets at 9:1", work: (), depth: 1, target: Some(0.9) };
const KEYS: u32 = 100_000;
const VALUE_BYTES: usize = 300;

#[derive(clap::Args)]
pub struct Http {
    #[command(flatten)]
    duel: Duel,
    #[command(flatten)]
    stage: Stage,
}

impl Http {
    pub async fn run(self) -> Result<()> {
        process::pin_self(CLIENT_CORE)?;
        self.stage.run(async |folder| self.compare(folder).await).await
    }

    async fn compare(&self, folder: &Path) -> Result<()> {
        let cluster = atoll::start(&self.stage, &folder.join("atoll"), 1, &[]).await?;
        let options = SpaceOptions { kind: Some(SpaceKind::Cache), ..SpaceOptions::default() };
        let tenant = &Tenant::create(&cluster, "cache", options).await?;
        let url = cluster.nodes[0].url().to_owned();
        let ours = Server { name: "Atoll", pids: atoll::pids(&cluster), url, tenant };

        let address = process::free_addresses(1)?[0].to_string();
        let mut command = process::peer(&std::env::current_exe()?, &folder.join("bare.log"), true)?;
        let bare = command.args(["bench", "bare", &address]).spawn();
        let bare = bare.context("cannot run setpriv; install util-linux")?;
        let poll = Poll::within(Duration::from_secs(10));
        while let Err(error) = TcpStream::connect(&address).await {
            poll.again(format!("the bare server does not listen: {error}")).await?;
        }
        let (pids, url) = (bare.id().into_iter().collect(), format!("http://{address}"));
        let theirs = Server { name: "hyper", pids, url, tenant };
        ours.set_all().await?;
        theirs.set_all().await?;
        self.duel.fight(CASE, &ours, &[theirs]).await
    }
}

struct Server<'a> {
    name: &'static str,
    pids: Vec<u32>,
    url: String,
    tenant: &'a Tenant,
}

impl Server<'_> {
    fn client(&self, choice: Choice) -> Result<(String, Client)> {
        let path = self.tenant.space.path();
        let requests = Requests::new(&self.url, &self.tenant.token, path)?;
        let (address, path) = (requests.address.clone(), format!("{path}/objects/"));
        let value = vec![b'v'; VALUE_BYTES];
        Ok((address, Client { requests, path, choice, key: 0, is_get: false, value }))
    }

    async fn set_all(&self) -> Result<()> {
        let (address, mut client) = self.client(Choice::Sets)?;
        let (mut stream, mut buffer) = (TcpStream::connect(address).await?, Vec::new());
        let tally = Mutex::default();
        for _ in 0..KEYS {
            round_trip(&mut stream, &mut buffer, &mut client, &tally).await?;
        }
        Ok(())
    }
}

impl Contestant for Server<'_> {
    type Work = ();

    fn name(&self) -> &str {
        self.name
    }

    fn pids(&self) -> Vec<u32> {
        self.pids.clone()
    }

    async fn load(&self, (): (), plan: Plan, connections: u32, seed: u32) -> Result<Summary> {
        let random = |index| SmallRng::seed_from_u64(u64::from(seed) << 32 | u64::from(index));
        let clients = (0..connections).map(|index| self.client(Choice::Mixed(random(index))));
        plan.run(clients.collect::<Result<_>>()?).await
    }

    /// Every get has compared its value already.
    async fn verify(&self) -> Result<()> {
        Ok(())
    }
}

/// Which request comes next.
enum Choice {
    /// Of each key in turn.
    Sets,
    Mixed(SmallRng),
}

/// A key's value starts with the key, so a reply for another key is noticed.
struct Client {
    requests: Requests,
    path: String,
    choice: Choice,
    key: u32,
    is_get: bool,
    value: Vec<u8>,
}

impl Workload for Client {
    fn request(&mut self, out: &mut Vec<u8>) {
        (self.key, self.is_get) = match &mut self.choice {
            Choice::Sets => ((self.key + 1) % KEYS, false),
            Choice::Mixed(random) => (random.random_range(0..KEYS), random.random_ratio(9, 10)),
        };
        self.value[..4].copy_from_slice(&self.key.to_be_bytes());
        let (method, body) = if self.is_get { ("GET", &[][..]) } else { ("PUT", &self.value[..]) };
        self.requests.write(out, method, &[&self.path, itoa::Buffer::new().format(self.key)], body);
    }

    fn reply(&mut self, input: &[u8], tally: &Mutex<Tally>) -> Result<bool> {
        let Some((status, body)) = http::parse(input)? else { return Ok(false) };
        let is_right = status < 300 && (!self.is_get || *body == self.value);
        ensure!(is_right, "key {} gave {status}: {}", self.key, String::from_utf8_lossy(&body));
        tally.lock().succeeded += 1;
        Ok(true)
    }
}
