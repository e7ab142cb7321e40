//! The functions and jobs of the simulated module. They use the host as a guest's SDK does.

use super::{CriticalSection, Crossing, SimHost, appends};
use atoll_model::guest::{Origin, WorkerContext, WorkerIdentity};
use atoll_model::job::{LockMode, LogLevel};
use atoll_model::{Code, Error, Format, Level, Name, Objects, Payload, Result, codec};
use atoll_service::Env;
use atoll_txn::Transaction;
use std::time::Duration;

pub const MODULE: &str = "scripts";
/// The first three run an [`Operation`](crate::Operation). The service profiles each by itself.
pub const FUNCTIONS: [&str; 4] = [READ, WRITE, LONG, FIRE];
pub const READ: &str = "read";
pub const WRITE: &str = "write";
pub const LONG: &str = "long";
/// Notes in the object of its schedule that it has been called, and when.
pub const FIRE: &str = "fire";
pub const FIRED_PREFIX: &str = "service/fired/";
/// A schedule that repeats cancels itself with this call.
pub const REPEATS: usize = 3;

/// The processor time of a call of [`LONG`], which is more than its messages would take.
const LONG_TIME: Duration = Duration::from_millis(1);
const LEVELS: [Level; 3] = [Level::Strict, Level::Snapshot, Level::Release];
const ROUNDS: u8 = 2;

pub async fn call(
    host: &SimHost,
    origin: &Origin,
    argument: &Payload,
    transaction: &mut Transaction,
) -> Result<Payload> {
    if let Some(id) = &origin.principal.schedule {
        return fire(id, &argument.body[..] == b"true", transaction)
            .await
            .map(|()| argument.clone());
    }
    if &*origin.function == LONG {
        host.env().spend(LONG_TIME);
    }
    let operation = codec::decode(&argument.body).expect("the argument is an operation");
    let body = host.guests.perform(&operation, transaction).await?;
    Ok(Payload { format: Format::Bytes, body })
}

async fn fire(id: &str, repeats: bool, transaction: &mut Transaction) -> Result<()> {
    let key = format!("{FIRED_PREFIX}{id}").into_bytes();
    let stored = transaction.get(Name::Key(&key)).await?;
    let mut times_ms: Vec<u64> = stored.map_or(Vec::new(), |it| codec::decode(&it).expect("times"));
    times_ms.push(transaction.now_ms());
    if repeats && times_ms.len() == REPEATS {
        transaction.cancel(id).await?;
    }
    transaction.put(&key, codec::encode(&times_ms))
}

/// What the workers of a simulated job do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobScript {
    /// They work in phases, with a barrier after each.
    Barriers,
    /// They take one or two locks in any order and mode, and use what those guard.
    Locks,
    /// They take a lock, and then the first of them fails.
    Failure,
    /// They take a lock, and keep it until the job's timeout.
    Timeout,
    /// They append to lists, with local commits: each to its own, and at times all to one.
    Appends,
}

impl JobScript {
    pub(crate) const ALL: [Self; 5] =
        [Self::Barriers, Self::Locks, Self::Failure, Self::Timeout, Self::Appends];

    pub(crate) fn name(self) -> &'static str {
        ["barriers", "locks", "failure", "timeout", "appends"][self as usize]
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|script| script.name() == name)
    }

    pub(crate) async fn run(
        self,
        host: &SimHost,
        context: Box<dyn WorkerContext<Transaction>>,
    ) -> Result<()> {
        let me = context.identity().clone();
        host.ledger.lock().restarts += u64::from(me.incarnation > 1);
        let rng = fastrand::Rng::with_seed(u64::from_le_bytes(host.env().random()));
        let mut worker = Worker { host, context, me, rng };
        for round in 1..=ROUNDS {
            match self {
                Self::Barriers => worker.cross_barrier(round).await?,
                Self::Locks => worker.use_locks().await?,
                Self::Appends => return appends::run(host, worker.context, worker.rng).await,
                Self::Failure | Self::Timeout => {
                    // Without a limit, it could wait behind a worker that waits for this job's end.
                    let patience = Duration::from_millis(500);
                    worker.context.lock(vec![0], LockMode::Shared, patience).await?;
                    if self == Self::Failure && worker.me.index == 0 {
                        return Err(Error::new(Code::Guest("failure".into()), "as scripted"));
                    }
                    std::future::pending().await
                }
            }
            worker.context.progress(round.into(), ROUNDS.into());
            worker.context.log(LogLevel::Info, "a round has ended", Box::new(|| ()));
        }
        worker.context.sync().await
    }
}

struct Worker<'a> {
    host: &'a SimHost,
    context: Box<dyn WorkerContext<Transaction>>,
    me: WorkerIdentity,
    rng: fastrand::Rng,
}

impl Worker<'_> {
    async fn cross_barrier(&mut self, barrier: u8) -> Result<()> {
        let keys: Vec<_> =
            (0..self.me.count).map(|it| format!("{}{it}", self.me.scratch)).collect();
        let own = &keys[self.me.index as usize];
        self.think().await;
        // A worker that has been started again finds that it has done this.
        if self.read(Level::Strict, own).await? < vec![barrier] {
            self.write(own, vec![barrier]).await?;
        }
        self.context.barrier(barrier.into()).await?;
        let (mut finished, level) = (Vec::new(), self.any_level());
        for key in &keys {
            finished.push(self.read(level, key).await?.pop().unwrap_or(0));
        }
        self.host.ledger.lock().crossings.push(Crossing { worker: self.name(), barrier, finished });
        Ok(())
    }

    async fn use_locks(&mut self) -> Result<()> {
        let first = self.rng.u8(..2);
        let names = [vec![first], vec![1 - first]];
        for name in &names[..self.rng.usize(1..=2)] {
            let mode = if self.rng.u8(..3) == 0 { LockMode::Shared } else { LockMode::Exclusive };
            let is_patient = self.rng.u8(..4) > 0;
            let patience =
                if is_patient { Duration::MAX } else { Duration::from_millis(self.rng.u64(..200)) };
            match self.context.lock(name.clone(), mode, patience).await {
                Ok(true) => self.use_guarded(name[0], mode).await?,
                Ok(false) => assert!(!is_patient, "a worker without a timeout has timed out"),
                Err(error) if error.code == Code::Deadlock => {
                    self.host.ledger.lock().deadlocks += 1
                }
                Err(error) => return Err(error),
            }
        }
        self.context.unlock(names.into()).await
    }

    /// Nobody else may change the object meanwhile.
    async fn use_guarded(&mut self, lock: u8, mode: LockMode) -> Result<()> {
        let (key, level) = (&format!("service/locked/{lock}"), self.any_level());
        let mut left = self.read(level, key).await?;
        if mode == LockMode::Exclusive {
            left = format!("{} {}", self.name(), self.rng.u32(..)).into_bytes();
            self.write(key, left.clone()).await?;
        }
        self.think().await;
        let found = self.read(Level::Strict, key).await?;
        let section = CriticalSection { holder: self.name(), is_leased: false, left, found };
        self.host.ledger.lock().sections.push(section);
        Ok(())
    }

    async fn read(&mut self, level: Level, key: &str) -> Result<Vec<u8>> {
        self.transact(level, key, None).await
    }

    async fn write(&mut self, key: &str, value: Vec<u8>) -> Result<()> {
        let level = self.any_level();
        self.transact(level, key, Some(value)).await.map(drop)
    }

    /// Reads an object and perhaps replaces it, as often as it takes to commit.
    async fn transact(&mut self, level: Level, key: &str, new: Option<Vec<u8>>) -> Result<Vec<u8>> {
        loop {
            let mut transaction = self.context.begin(level).await?;
            let old = transaction.get(Name::Key(key.as_bytes())).await.and_then(|old| {
                new.clone().map(|new| transaction.put(key.as_bytes(), new)).transpose()?;
                Ok(old.unwrap_or_default())
            });
            if let Some(old) = end(&mut *self.context, transaction, old).await? {
                return Ok(old);
            }
        }
    }

    async fn think(&mut self) {
        let most_ms = if self.rng.u8(..10) == 0 { 2_000 } else { 100 };
        self.host.env().sleep_ms(self.rng.u64(..most_ms)).await;
    }

    fn any_level(&mut self) -> Level {
        LEVELS[self.rng.usize(..LEVELS.len())]
    }

    fn name(&self) -> String {
        format!("{}/{}#{}", self.me.job, self.me.index, self.me.incarnation)
    }
}

/// Ends a transaction. `None` means that it must run again.
pub(super) async fn end<T>(
    context: &mut dyn WorkerContext<Transaction>,
    transaction: Transaction,
    result: Result<T>,
) -> Result<Option<T>> {
    let ended = match result {
        Ok(_) => context.commit(transaction).await,
        Err(_) => context.abandon(transaction).await,
    };
    match ended.and(result) {
        Err(error) if error.code == Code::Retry => Ok(None),
        result => result.map(Some),
    }
}
