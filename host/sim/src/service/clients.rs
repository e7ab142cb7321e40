//! Clients of the service. Each is one task on one node, and dies with that.

use super::scripts::{FIRE, FIRED_PREFIX, LONG, MODULE, READ, REPEATS, WRITE};
use super::{CriticalSection, JobRequest, Reply, ScheduleRequest, SimService, is_service_key};
use crate::workload::{filler, name_of};
use crate::world::true_time_ms;
use crate::{JobScript, Operation, Step, World};
use atoll_cluster::{Done, Outcome, SpaceRef};
use atoll_model::api::Isolation;
use atoll_model::job::Job;
use atoll_model::lock::{self, Mode};
use atoll_model::schedule::NewSchedule;
use atoll_model::{
    BLOCK_BYTES, CellKind, Code, Error, Format, KeyRange, Name, NodeId, Objects, Payload,
    Principal, Result, codec,
};
use atoll_service::{self as service, Call, IdempotencyKey, Submission, Value, Work, reply};
use atoll_txn::Transaction;
use bytes::Bytes;
use futures_channel::oneshot::Receiver;
use serde_json::value::RawValue;
use std::collections::BTreeMap;
use std::time::Duration;

/// The most that are at work at once.
const MAX_CLIENTS: usize = 16;

/// Those who make schedules, start jobs and take leases, all in one durable space.
pub struct Clients {
    pub space: SpaceRef,
    at_work: Vec<Receiver<()>>,
}

impl Clients {
    pub fn new(space: SpaceRef) -> Self {
        Self { space, at_work: Vec::new() }
    }

    pub fn start_any(&mut self, world: &mut World, node: NodeId) {
        if self.count_at_work() >= MAX_CLIENTS {
            return;
        }
        let (space, mut rng) = (self.space, world.rng.fork());
        let task = match rng.u8(..18) {
            0..5 => world.spawn_client(node, async move |it| enqueue(it, space, rng).await),
            5..11 => world.spawn_client(node, async move |it| hold_lease(it, space, rng).await),
            kind => {
                let script = match kind {
                    11..13 => JobScript::Barriers,
                    13..15 => JobScript::Locks,
                    15..17 => JobScript::Appends,
                    _ if rng.bool() => JobScript::Failure,
                    _ => JobScript::Timeout,
                };
                let cancel_after_ms = (rng.u8(..6) == 0).then(|| rng.u64(..600));
                return self.start_job(world, node, script, rng.u32(2..=4), cancel_after_ms);
            }
        };
        self.at_work.push(task);
    }

    pub fn start_job(
        &mut self,
        world: &mut World,
        node: NodeId,
        script: JobScript,
        workers: u32,
        cancel_after_ms: Option<u64>,
    ) {
        let space = self.space;
        self.at_work.push(world.spawn_client(node, async move |service| {
            start_job(service, space, script, workers, cancel_after_ms).await;
        }));
    }

    pub fn count_at_work(&mut self) -> usize {
        self.at_work.retain_mut(|task| task.try_recv() == Ok(None));
        self.at_work.len()
    }
}

/// Deploys the module, with code of several blocks for each node to fetch.
pub async fn deploy(service: SimService, space: SpaceRef) -> Result<()> {
    let code = Bytes::from(filler(0, BLOCK_BYTES + 1));
    let module = service.modules.compile(space, code.clone()).await?;
    service.modules.deploy(space, MODULE, &module, &code).await?;
    service.host().ledger.lock().deployed.insert(space.id);
    Ok(())
}

/// Runs a batch of transactions, each as a call of the module.
pub async fn call_all(service: &SimService, space: SpaceRef, batch: &[Operation]) -> Vec<Outcome> {
    let operations: Vec<_> = batch.iter().map(as_call).collect();
    let (operations, outcomes) = service.operations.run(space, operations).await;
    let unwrap = |(operation, outcome): (&service::Operation, Outcome)| match operation.work {
        Work::One(_) => outcome.map(|done| Done { reply: reply::result(&done.reply).body, ..done }),
        Work::All(_) => match outcome {
            Ok(done) => Ok(Done { reply: reply::result(&replies(&done)[1]).body, ..done }),
            Err(error) => Err(Error::new(error.code, error.message.replace("operation 1: ", ""))),
        },
    };
    operations.iter().zip(outcomes).map(unwrap).collect()
}

fn as_call(operation: &Operation) -> service::Operation {
    let function = match operation {
        Operation { stays: true, .. } => LONG,
        _ if operation.writes() => WRITE,
        _ => READ,
    };
    let body = codec::encode(&Operation { once: false, ..operation.clone() }).into();
    let call = service::Step::Call(Call {
        module: MODULE.into(),
        function: function.into(),
        argument: Payload { format: Format::MessagePack, body },
        isolation: Isolation::Pooled,
        principal: Principal::default(),
    });
    // A get before the call tells the service where the transaction reads first.
    let work = match operation.steps[..] {
        [Step::Get(key), ..] => {
            Work::All(vec![service::Step::Get { key: name_of(key).into() }, call])
        }
        _ => Work::One(call),
    };
    let key = codec::encode(&operation.id).into();
    let once = operation.once.then(|| IdempotencyKey { key, fingerprint: Bytes::new() });
    service::Operation { work, once }
}

/// Makes a schedule, and now and then cancels it.
async fn enqueue(service: SimService, space: SpaceRef, mut rng: fastrand::Rng) {
    let (env, ledger) = (service.host().env(), &service.host().ledger);
    let at_ms = true_time_ms(env.now_us()) + rng.u64(..1_500);
    let every_ms = (rng.u8(..4) == 0).then(|| rng.u64(250..600));
    let index = ledger.lock().schedules.len();
    ledger.lock().schedules.push(ScheduleRequest { at_ms, every_ms, reply: None, cancel: None });
    let repeats = RawValue::from_string(every_ms.is_some().to_string()).expect("it is JSON");
    let asked = NewSchedule {
        id: Some(index.to_string()),
        module: MODULE.into(),
        function: FIRE.into(),
        args: Some(&*repeats),
        at_ms: Some(at_ms),
        delay_ms: None,
        every_ms,
    };
    let result = service.schedules.enqueue(space, &asked, &Principal::default(), None).await;
    ledger.lock().schedules[index].reply = told(&service, result.map(drop), None);
    if rng.u8(..5) == 0 {
        env.sleep_ms(rng.u64(..1_500)).await;
        ledger.lock().schedules[index].cancel = Some(None);
        let result = service.schedules.cancel(space, &index.to_string()).await;
        ledger.lock().schedules[index].cancel = Some(told(&service, result, Some(Code::NotFound)));
    }
}

/// Starts a job, and cancels it if there is a time for that.
async fn start_job(
    service: SimService,
    space: SpaceRef,
    script: JobScript,
    workers: u32,
    cancel_after_ms: Option<u64>,
) {
    let ledger = &service.host().ledger;
    let index = ledger.lock().jobs.len();
    ledger.lock().jobs.push(JobRequest { script, reply: None, may_be_cancelled: false });
    let argument = index.to_string();
    let submission = Submission {
        module: MODULE,
        function: script.name(),
        workers: Some(workers),
        argument: argument.as_bytes(),
        timeout: (script == JobScript::Timeout).then_some(Duration::from_secs(1)),
        keep: None,
        once: None,
        principal: Principal::default(),
    };
    let result = service.jobs.start(space, &submission).await;
    ledger.lock().jobs[index].reply = told(&service, result.clone(), Some(Code::LimitExceeded));
    if let Some((id, after_ms)) = result.ok().zip(cancel_after_ms) {
        service.host().env().sleep_ms(after_ms).await;
        ledger.lock().jobs[index].may_be_cancelled = true;
        told(&service, service.jobs.cancel(space, &id).await, None);
    }
}

/// Locks a range on a lease, and uses an object that it guards, perhaps for longer than it lasts.
async fn hold_lease(service: SimService, space: SpaceRef, mut rng: fastrand::Rng) {
    let (owner, number, ttl_ms) = (rng.u64(..).to_string(), rng.u64(..2), rng.u64(100..800));
    let (start, end) = if rng.bool() { (0, None) } else { (number, Some(number + 1)) };
    let request = |mode, wait_ms| lock::Request {
        owner: owner.clone(),
        mode,
        start,
        end,
        ttl_ms: Some(ttl_ms),
        wait_ms,
        test: false,
        serial: 0,
        if_held: false,
    };
    let key = Bytes::from(format!("service/leased/{number}"));
    let swap = async || {
        let value = Value::Whole(owner.clone().into());
        let steps = vec![
            service::Step::CheckLock { name: "lease".into(), owner: owner.clone().into() },
            service::Step::Get { key: key.clone() },
            service::Step::Set {
                key: key.clone(),
                value,
                ttl_ms: None,
                condition: None,
                expires_at_ms: None,
            },
        ];
        let operation = service::Operation { work: Work::All(steps), once: None };
        let replies = replies(&service.operations.run_one(space, operation).await?);
        let old = replies.iter().find_map(|it| reply::object(it));
        Ok(old.map_or(Vec::new(), |(value, _)| value.to_vec()))
    };
    let (wait_ms, think_ms) = (rng.u64(..1_500), rng.u64(..ttl_ms * 3 / 2));
    let result = async {
        if !service
            .leases
            .request(space, b"lease", &request(Mode::Exclusive, wait_ms))
            .await?
            .granted
        {
            return Ok(());
        }
        swap().await?;
        service.host().env().sleep_ms(think_ms).await;
        let (left, found) = (owner.clone().into_bytes(), swap().await?);
        let section = CriticalSection { holder: owner.clone(), is_leased: true, left, found };
        service.host().ledger.lock().sections.push(section);
        service.leases.request(space, b"lease", &request(Mode::Unlock, 0)).await.map(drop)
    };
    told(&service, result.await, Some(Code::PreconditionFailed));
}

fn replies(done: &Done) -> Vec<Bytes> {
    codec::decode(&done.reply).expect("the reply is a list")
}

/// What a client knows from a result. An error must be `expected`, or one that faults cause.
fn told<T>(service: &SimService, result: Result<T>, expected: Option<Code>) -> Reply<T> {
    match &result {
        Err(Error { code: Code::OutcomeUnknown, .. }) => return None,
        Ok(_) | Err(Error { code: Code::Unavailable | Code::Overloaded, .. }) => {}
        Err(error) if Some(&error.code) == expected.as_ref() => {}
        Err(error) => service.host().ledger.lock().errors.push(error.clone()),
    }
    Some(result)
}

/// All that schedules, jobs and locks have in a space.
#[derive(Debug, Default)]
pub struct Inventory {
    /// The times of each schedule's calls, by its id.
    pub fired: BTreeMap<usize, Vec<u64>>,
    pub jobs: Vec<Job<()>>,
    /// The schedules, scratch objects and host's cells that are to go once all has ended.
    pub leftovers: Vec<String>,
}

impl Inventory {
    /// How often a schedule that repeats is called.
    pub const REPEATS: usize = REPEATS;

    pub async fn take(service: SimService, space: SpaceRef) -> Result<Self> {
        let body = |mut transaction| async {
            let result = Self::read(&mut transaction).await;
            (transaction, result)
        };
        let (mut inventory, _) = service.cluster().transact(space, body).await?;
        let mut cursor = Some(String::new());
        while let Some(first) = cursor {
            let page = service.jobs.list(space, &first).await?;
            inventory.jobs.extend(page.jobs);
            cursor = page.cursor;
        }
        Ok(inventory)
    }

    async fn read(transaction: &mut Transaction) -> Result<Self> {
        const LASTING: [&str; 6] = ["record/", "tally/", "log/", "result/", "lease/", "service/"];
        let mut inventory = Self::default();
        for kind in [CellKind::Schedule, CellKind::Job, CellKind::Key] {
            let mut rest = Some(KeyRange::default());
            while let Some(range) = rest {
                let page = transaction.list(kind, range, u32::MAX).await?;
                let keys = page.entries.into_iter().map(|(key, _)| key);
                for key in keys.filter(|key| kind != CellKind::Key || is_service_key(key)) {
                    let name = String::from_utf8_lossy(&key);
                    if let Some(id) = name.strip_prefix(FIRED_PREFIX) {
                        let times = transaction.get(Name::Key(&key)).await?.expect("it is listed");
                        let times = codec::decode(&times).expect("it has times");
                        inventory.fired.insert(id.parse().expect("an id is a number"), times);
                    } else if !LASTING.iter().any(|prefix| name.starts_with(prefix)) {
                        inventory.leftovers.push(format!("{kind:?} {name}"));
                    }
                }
                rest = page.rest;
            }
        }
        Ok(inventory)
    }
}
