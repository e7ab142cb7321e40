//! A job that appends to lists with local commits. The lists are its history, as in Elle's workload.
//!
//! In each step a worker appends to its own list. In some stretches it also appends to one that all
//! share, and notes in its own where that went. Now and then it reads a neighbour's. It shows the
//! outside what it has seen by log lines, which the ledger takes.

use super::SimHost;
use super::scripts::end;
use atoll_model::guest::{WorkerContext, WorkerIdentity};
use atoll_model::job::LogLevel;
use atoll_model::{Level, Name, Objects, Result, codec};
use atoll_txn::Transaction;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub const STEPS: usize = 90;
/// The middle one of each three stretches of this many steps uses the shared list.
const STRETCH: usize = 15;

/// One step, in its worker's list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Append {
    /// It tells a step that was undone from the one that took its place.
    pub incarnation: u32,
    /// Its place in the shared list.
    pub shared_at: Option<usize>,
}

/// What has been seen of one job's lists.
#[derive(Debug, Default)]
pub struct Lists {
    /// Each with the worker whose list it is.
    pub shown: Vec<(u32, Vec<Append>)>,
    pub end: Option<End>,
}

/// A job's lists after its barrier.
#[derive(Debug)]
pub struct End {
    pub own: Vec<Vec<Append>>,
    /// Workers, each with one of its steps.
    pub shared: Vec<(u32, usize)>,
}

type Context = dyn WorkerContext<Transaction>;

pub async fn run(host: &SimHost, mut context: Box<Context>, mut rng: fastrand::Rng) -> Result<()> {
    let me = context.identity().clone();
    context.allow_local_commits(true);
    loop {
        let looks_at = if rng.u8(..20) == 0 { rng.u32(..me.count) } else { me.index };
        let mut transaction = context.begin(Level::Strict).await?;
        let result = step(&mut transaction, &me, looks_at).await;
        let began_us = host.env().now_us();
        let Some((steps, seen)) = end(&mut *context, transaction, result).await? else { continue };
        host.ledger.lock().local_commits += u64::from(host.env().now_us() == began_us);
        let (ledger, job) = (host.ledger.clone(), me.job.clone());
        let show = move || ledger.lock().lists.entry(job).or_default().shown.push((looks_at, seen));
        context.log(LogLevel::Info, "a step has ended", Box::new(show));
        if steps == STEPS {
            break;
        }
        let most_ms = if rng.u8(..200) == 0 { 1_500 } else { 6 };
        host.env().sleep_ms(rng.u64(..most_ms)).await;
    }
    context.barrier(1).await?;
    context.allow_local_commits(false);
    if me.index > 0 {
        return Ok(());
    }
    loop {
        let mut transaction = context.begin(Level::Strict).await?;
        let result = read_all(&mut transaction, &me).await;
        if let Some(all) = end(&mut *context, transaction, result).await? {
            host.ledger.lock().lists.entry(me.job).or_default().end = Some(all);
            return Ok(());
        }
    }
}

/// Gives how many steps the worker has then taken, and the list of `looks_at`.
async fn step(
    transaction: &mut Transaction,
    me: &WorkerIdentity,
    looks_at: u32,
) -> Result<(usize, Vec<Append>)> {
    let mut own: Vec<Append> = read(transaction, &key_of(me, me.index)).await?;
    if own.len() < STEPS {
        let mut shared_at = None;
        if own.len() / STRETCH % 3 == 1 {
            let mut shared = read(transaction, &key_of(me, "shared")).await?;
            shared_at = Some(shared.len());
            shared.push((me.index, own.len()));
            transaction.put(&key_of(me, "shared"), codec::encode(&shared))?;
        }
        own.push(Append { incarnation: me.incarnation, shared_at });
        transaction.put(&key_of(me, me.index), codec::encode(&own))?;
    }
    Ok((own.len(), read(transaction, &key_of(me, looks_at)).await?))
}

async fn read_all(transaction: &mut Transaction, me: &WorkerIdentity) -> Result<End> {
    let mut own = Vec::new();
    for worker in 0..me.count {
        own.push(read(transaction, &key_of(me, worker)).await?);
    }
    Ok(End { own, shared: read(transaction, &key_of(me, "shared")).await? })
}

fn key_of(me: &WorkerIdentity, list: impl std::fmt::Display) -> Vec<u8> {
    format!("{}{list}", me.scratch).into_bytes()
}

async fn read<T: DeserializeOwned>(transaction: &mut Transaction, key: &[u8]) -> Result<Vec<T>> {
    let bytes = transaction.get(Name::Key(key)).await?;
    Ok(bytes.map_or(Vec::new(), |bytes| codec::decode(&bytes).expect("it is a list")))
}
