//! `bench batches`: batches whose operations are drawn at random, beside the same in a pipeline.
//!
//! A connection may get any object, but sets only those that no other connection does. So the
//! writes of an object have one order, and each has a *generation*, which its value holds. A get
//! must give a generation that has been sent, and none older than was acknowledged before it.

use super::atoll::Bank;
use super::duel::{Case, Contestant, Duel};
use super::redis::{self, Redis};
use super::resp;
use super::stream::{LARGEST_AMOUNT, Work};
use crate::bank::{self, Ledger, Transfer};
use crate::load::http::{self, Requests};
use crate::load::{Plan, Summary, Tally, Workload, connect, round_trip};
use crate::stage::{Stage, with_padding};
use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use serde::Deserialize;
use serde_json::value::RawValue;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

const OBJECTS: u32 = 100_000;
const VALUE_BYTES: usize = 100;
const KEY_PREFIX: &str = "object/";
const MODULES: [&str; 2] = [bank::MODULE, "second-bank"];
const SWEEP_BATCH: usize = 1000;

pub const CASES: [Case<Mix>; 2] = [
    Case { name: "plain gets and sets at 9:1", work: Mix::Plain, depth: 32, target: Some(1.0) },
    Case { name: "mixed batches", work: Mix::Everything, depth: 32, target: None },
];

#[derive(Clone, Copy)]
pub enum Mix {
    /// Nine gets to each set.
    Plain,
    /// Of ten: four transfers and two balances, each through either module, three gets and a set.
    Everything,
}

/// Runs the cases on servers that have their accounts already.
pub async fn compare(duel: &Duel, stage: &Stage, bank: Bank, servers: &[Redis]) -> Result<()> {
    // With other bytes it shares neither code nor instances with the first.
    let wasm = with_padding(&stage.guest(bank::MODULE)?, 1, 16);
    bank.tenant.space.deploy(MODULES[1], wasm).await?;
    let requests = bank.tenant.requests(0)?;
    let (address, ledger) = (requests.address.clone(), bank.ledger.clone());
    let atoll = Side::open(bank, address, ledger, requests).await?;
    let mut peers = Vec::new();
    for server in servers {
        let (address, scripts) = (server.address.to_string(), Scripts::load(server).await?);
        peers.push(Side::open(server.plain(), address, server.ledger.clone(), scripts).await?);
    }
    for case in CASES {
        duel.fight(case, &atoll, &peers).await?;
    }
    Ok(())
}

#[derive(Clone, Copy)]
enum Operation {
    Get { object: u32, oldest: u32 },
    Set { object: u32, generation: u32 },
    Transfer { module: usize, transfer: Transfer },
    Balance { module: usize, account: u32 },
}

/// The latest generations of one object.
#[derive(Default)]
struct Generations {
    sent: AtomicU32,
    acknowledged: AtomicU32,
}

/// What a server must hold.
struct Model {
    objects: Vec<Generations>,
    ledger: Arc<Ledger>,
}

impl Model {
    fn new(ledger: Arc<Ledger>) -> Self {
        Self { objects: (0..OBJECTS).map(|_| Generations::default()).collect(), ledger }
    }

    fn get(&self, object: u32) -> Operation {
        Operation::Get { object, oldest: self.objects[object as usize].acknowledged.load(Relaxed) }
    }

    fn set(&self, object: u32) -> Operation {
        let generation = self.objects[object as usize].sent.fetch_add(1, Relaxed) + 1;
        Operation::Set { object, generation }
    }

    /// Takes in an operation that has succeeded, and fails if its result cannot be right.
    fn acknowledge(&self, operation: Operation, result: &[u8]) -> Result<()> {
        let shown = || String::from_utf8_lossy(result);
        match operation {
            Operation::Get { object, oldest } => {
                let newest = self.objects[object as usize].sent.load(Relaxed);
                let is_right = (oldest..=newest).any(|it| value(object, it) == result);
                ensure!(is_right, "object {object}, of generation {oldest}, came as {}", shown());
            }
            Operation::Set { object, generation } => {
                self.objects[object as usize].acknowledged.store(generation, Relaxed);
            }
            Operation::Transfer { transfer, .. } => self.ledger.record(transfer),
            // Transfers race with it, so the amounts are compared only in the end.
            Operation::Balance { .. } => {
                ensure!(str::from_utf8(result)?.parse::<i64>().is_ok(), "a balance is {}", shown());
            }
        }
        Ok(())
    }
}

fn value(object: u32, generation: u32) -> [u8; VALUE_BYTES] {
    let (mut value, mut digits) = ([b'v'; VALUE_BYTES], itoa::Buffer::new());
    for (at, number) in [(0, object), (VALUE_BYTES / 2, generation)] {
        let number = digits.format(number).as_bytes();
        value[at..][..number.len()].copy_from_slice(number);
    }
    value
}

/// How a server takes a batch.
trait Protocol: Clone + Send + 'static {
    fn encode(&mut self, batch: &[Operation], out: &mut Vec<u8>);

    /// Once `input` holds the whole reply, shows `each` the result of all operations and gives true.
    fn decode(
        input: &[u8],
        batch: &[Operation],
        each: impl Fn(Operation, &[u8]) -> Result<()>,
    ) -> Result<bool>;
}

/// Atoll's `/batch`, in JSON.
impl Protocol for Requests {
    fn encode(&mut self, batch: &[Operation], out: &mut Vec<u8>) {
        let (mut operations, mut digits) = (batch.iter(), itoa::Buffer::new());
        self.batch(out, batch.len() as u32, |body| {
            let mut put = |parts: &[&str]| parts.iter().for_each(|it| body.extend(it.as_bytes()));
            let call = r#"{"op":"call","module":""#;
            match *operations.next().expect("one for each") {
                Operation::Get { object, .. } => {
                    put(&[r#"{"op":"get","key":""#, KEY_PREFIX, digits.format(object), r#""}"#]);
                }
                Operation::Set { object, generation } => {
                    let key = digits.format(object);
                    put(&[r#"{"op":"set","key":""#, KEY_PREFIX, key, r#"","value":""#]);
                    body.extend(value(object, generation));
                    body.extend(br#""}"#);
                }
                Operation::Transfer { module, transfer } => {
                    put(&[call, MODULES[module], r#"","function":"transfer","args":"#]);
                    transfer.write_json(body);
                    body.push(b'}');
                }
                Operation::Balance { module, account } => {
                    put(&[call, MODULES[module], r#"","function":"balance","args":"#]);
                    put(&[r#"{"account":""#, digits.format(account), r#""}}"#]);
                }
            }
        });
    }

    fn decode(
        input: &[u8],
        batch: &[Operation],
        each: impl Fn(Operation, &[u8]) -> Result<()>,
    ) -> Result<bool> {
        #[derive(Deserialize)]
        struct Outcome<'a> {
            status: u16,
            #[serde(borrow)]
            result: Option<&'a RawValue>,
        }
        #[derive(Deserialize)]
        struct Found<'a> {
            value: &'a str,
        }
        let Some((_, body)) = http::parse(input)? else { return Ok(false) };
        let text = str::from_utf8(&body)?;
        let failed = || format!("a batch gave {text}");
        let outcomes: Vec<Outcome> = serde_json::from_str(text).with_context(failed)?;
        ensure!(outcomes.len() == batch.len(), failed());
        for (&operation, Outcome { status, result }) in batch.iter().zip(outcomes) {
            ensure!(status == 200, failed());
            let mut result = result.map_or("", RawValue::get);
            if let Operation::Get { .. } = operation {
                result = serde_json::from_str::<Found>(result)?.value;
            }
            each(operation, result.as_bytes())?;
        }
        Ok(true)
    }
}

/// A pipeline to Redis. For each of Atoll's modules it has the hashes of its own two scripts.
#[derive(Clone, Default)]
struct Scripts {
    transfer: Vec<String>,
    balance: Vec<String>,
}

impl Scripts {
    async fn load(server: &Redis) -> Result<Self> {
        let mut scripts = Self::default();
        for module in MODULES {
            let load = async |lua| server.load_script(&format!("-- {module}\n{lua}")).await;
            scripts.transfer.push(load(redis::TRANSFER).await?);
            scripts.balance.push(load(include_str!("balance.lua")).await?);
        }
        Ok(scripts)
    }
}

impl Protocol for Scripts {
    fn encode(&mut self, batch: &[Operation], out: &mut Vec<u8>) {
        let (mut key, mut digits) = (String::from(KEY_PREFIX), itoa::Buffer::new());
        for &operation in batch {
            key.truncate(KEY_PREFIX.len());
            match operation {
                Operation::Get { object, .. } => {
                    key += digits.format(object);
                    resp::write(out, &["GET", &key]);
                }
                Operation::Set { object, generation } => {
                    key += digits.format(object);
                    resp::write_start(out, &["SET", &key], 1);
                    resp::write_argument(out, value(object, generation));
                }
                Operation::Transfer { module, transfer } => {
                    redis::write_transfer(out, &self.transfer[module], transfer);
                }
                Operation::Balance { module, account } => {
                    let script = &self.balance[module];
                    resp::write(out, &["EVALSHA", script, "1", digits.format(account)]);
                }
            }
        }
    }

    fn decode(
        input: &[u8],
        batch: &[Operation],
        each: impl Fn(Operation, &[u8]) -> Result<()>,
    ) -> Result<bool> {
        if resp::replies(input).count() < batch.len() {
            return Ok(false);
        }
        for (&operation, reply) in batch.iter().zip(resp::replies(input)) {
            match reply {
                Ok(result) => each(operation, result)?,
                Err(message) => bail!("Redis said: {}", String::from_utf8_lossy(message)),
            }
        }
        Ok(true)
    }
}

/// A server's bank, with plain objects beside it.
struct Side<B, P> {
    bank: B,
    address: String,
    protocol: P,
    model: Arc<Model>,
}

impl<B, P: Protocol> Side<B, P> {
    async fn open(bank: B, address: String, ledger: Arc<Ledger>, protocol: P) -> Result<Self> {
        let side = Self { bank, address, protocol, model: Arc::new(Model::new(ledger)) };
        side.sweep(Model::set).await.map(|()| side)
    }

    fn client(&self, source: Option<Source>) -> Client<P> {
        let (protocol, model) = (self.protocol.clone(), self.model.clone());
        Client { protocol, model, source, batch: Vec::new() }
    }

    /// Does one operation on every object.
    async fn sweep(&self, operation: fn(&Model, u32) -> Operation) -> Result<()> {
        let (mut stream, mut client) = (connect(&self.address).await?, self.client(None));
        for objects in Vec::from_iter(0..OBJECTS).chunks(SWEEP_BATCH) {
            client.batch = objects.iter().map(|&object| operation(&self.model, object)).collect();
            round_trip(&mut stream, &mut Vec::new(), &mut client, &Mutex::default()).await?;
        }
        Ok(())
    }
}

impl<B: Contestant<Work = Work>, P: Protocol> Contestant for Side<B, P> {
    type Work = Mix;

    fn name(&self) -> &str {
        self.bank.name()
    }

    fn pids(&self) -> Vec<u32> {
        self.bank.pids()
    }

    async fn load(&self, mix: Mix, plan: Plan, connections: u32, seed: u32) -> Result<Summary> {
        let connection = |index| {
            let random = SmallRng::seed_from_u64(u64::from(seed) << 32 | u64::from(index));
            let source = Source { mix, depth: plan.depth, index, connections, random };
            (self.address.clone(), self.client(Some(source)))
        };
        plan.run((0..connections).map(connection).collect()).await
    }

    async fn verify(&self) -> Result<()> {
        self.sweep(Model::get).await?;
        self.bank.verify().await
    }
}

/// Draws the operations of connection `index`.
struct Source {
    mix: Mix,
    depth: u32,
    index: u32,
    connections: u32,
    random: SmallRng,
}

impl Source {
    fn draw(&mut self, model: &Model) -> Operation {
        let (random, accounts) = (&mut self.random, model.ledger.accounts());
        match (self.mix, random.random_range(0..10)) {
            (_, 0) => {
                let row = random.random_range(0..OBJECTS / self.connections);
                model.set(row * self.connections + self.index)
            }
            (Mix::Plain, _) | (_, 1..4) => model.get(random.random_range(0..OBJECTS)),
            (_, 4..8) => Operation::Transfer {
                module: random.random_range(0..MODULES.len()),
                transfer: Transfer::draw(random, accounts, LARGEST_AMOUNT),
            },
            _ => Operation::Balance {
                module: random.random_range(0..MODULES.len()),
                account: random.random_range(0..accounts),
            },
        }
    }
}

struct Client<P> {
    protocol: P,
    model: Arc<Model>,
    /// Without one, it sends the batch that it is given.
    source: Option<Source>,
    batch: Vec<Operation>,
}

impl<P: Protocol> Workload for Client<P> {
    fn request(&mut self, out: &mut Vec<u8>) {
        if let Some(source) = &mut self.source {
            self.batch.clear();
            self.batch.extend((0..source.depth).map(|_| source.draw(&self.model)));
        }
        self.protocol.encode(&self.batch, out);
    }

    fn reply(&mut self, input: &[u8], tally: &Mutex<Tally>) -> Result<bool> {
        let acknowledge = |operation, result: &[u8]| self.model.acknowledge(operation, result);
        let is_whole = P::decode(input, &self.batch, acknowledge)?;
        if is_whole {
            tally.lock().succeeded += self.batch.len() as u64;
        }
        Ok(is_whole)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_get_may_give_a_write_in_flight_but_no_stale_unsent_or_foreign_value() {
        let model = Model::new(Arc::new(Ledger::new(0, 0)));
        for _ in 0..2 {
            model.acknowledge(model.set(7), b"").unwrap();
        }
        model.set(7);
        let accepts = |value: [u8; VALUE_BYTES]| model.acknowledge(model.get(7), &value).is_ok();
        assert_eq!([1, 2, 3, 4].map(|it| accepts(value(7, it))), [false, true, true, false]);
        assert!(!accepts(value(8, 2)));
    }
}
