//! Keeps the node moving: gives its parts their news, and carries off what they want sent, stored or
//! run.
//!
//! A thread with messages or a tick for a part steps it itself, so those wait for no other thread.
//! Transactions and finished writes only wake the part's task, so that many share a step. A shard
//! has that task twice, on its own thread and among the requests, and is stepped where it was last used.

use crate::envelope::{Envelope, Task};
use crate::peer::{Inbox, Links};
use crate::threads::ShardThreads;
use atoll_cluster::{Control, DiskRead, Input, LogWrite, Output, Part, TICK_MS, Time};
use atoll_model::NodeId;
use atoll_txn::{Cluster, Reactor};
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{Sender, SyncSender};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};
use std::vec::Drain;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::MissedTickBehavior;

pub struct Driver {
    pub cluster: Cluster,
    pub links: Arc<Links>,
    pub mailboxes: Arc<Mailboxes>,
    pub threads: ShardThreads,
    pub storage: Queues,
    /// Bounded by the requests that the other nodes' frontends admit.
    pub tasks: tokio::sync::mpsc::UnboundedSender<Task>,
}

/// The way to the threads of `storage`. The node bounds how much it has under way.
pub struct Queues {
    pub writes: Sender<LogWrite>,
    pub flush_wanted: SyncSender<()>,
    pub reads: Sender<DiskRead>,
}

/// A mailbox for each part of the node.
pub struct Mailboxes(Box<[CachePadded<Mailbox>]>);

/// What waits for a part's next step.
#[derive(Default)]
struct Mailbox {
    /// Whether a transaction has used the part, so that its task is about to step it.
    is_woken: AtomicBool,

    /// The sequence number of a write that is synced, or 0.
    written: AtomicU64,
    /// Whether the last such transaction was on a shard's thread.
    is_on_shard_thread: AtomicBool,
    /// By that.
    tasks: [Signals; 2],
    /// It is held from a step until its messages are queued, which keeps them in order. No
    /// transaction takes it, so none waits while they are encoded.
    output: Mutex<Output>,
}

#[derive(Default)]
struct Signals {
    woken: Notify,
    synced: Notify,
}

impl Mailbox {
    fn task(&self) -> &Signals {
        &self.tasks[usize::from(self.is_on_shard_thread.load(Ordering::Relaxed))]
    }
}

impl Mailboxes {
    pub fn new(parts: usize) -> Arc<Self> {
        Arc::new(Self((0..parts).map(|_| CachePadded::default()).collect()))
    }

    fn of(&self, part: Part) -> &Mailbox {
        &self.0[part.index()]
    }
}

impl Reactor for Mailboxes {
    fn now(&self) -> Time {
        now()
    }

    fn wake(&self, part: Part) {
        let mailbox = self.of(part);
        if !mailbox.is_woken.swap(true, Ordering::AcqRel) {
            mailbox.is_on_shard_thread.store(ShardThreads::is_current(), Ordering::Relaxed);
            mailbox.task().woken.notify_one();
        }
    }
}

/// Unlike `Instant`, this clock goes on while the machine is suspended, so leases end in time.
pub fn uptime_ms() -> u64 {
    let time = clock_gettime(ClockId::Boottime);
    time.tv_sec as u64 * 1_000 + time.tv_nsec as u64 / 1_000_000
}

/// The machine's clocks. What may expire goes by [`Cluster::now`], which no step of them misleads.
pub fn now() -> Time {
    static START_MS: LazyLock<u64> = LazyLock::new(uptime_ms);
    let start_ms = *START_MS;
    let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Time { steady_ms: uptime_ms() - start_ms, wall_ms: wall.as_millis() as u64 }
}

impl Inbox for Driver {
    fn deliver(&self, from: NodeId, envelopes: Drain<'_, Envelope>) {
        let mut messages = Vec::with_capacity(envelopes.len());
        for envelope in envelopes {
            match envelope {
                Envelope::Message(message) => messages.push(message),
                Envelope::Service(message) => _ = self.tasks.send(Task::Service(from, message)),
                Envelope::Survey(note) => _ = self.tasks.send(Task::Survey(from, note)),
            }
        }
        while let Some(part) = messages.first().map(|it| self.cluster.recipient(it)) {
            let own = messages.extract_if(.., |it| self.cluster.recipient(it) == part);
            self.step(part, own.map(|message| Input::Message(from, message)));
        }
    }

    fn handle_unreachable(&self, peer: NodeId) {
        self.control(|control| control.handle_unreachable(peer));
    }
}

impl Driver {
    /// Starts the tasks of the shards. The current runtime is the requests'. The ticks and
    /// the control part go on `peers`, where no guest delays them.
    pub fn start(self: &Arc<Self>, peers: &Handle) {
        for part in self.cluster.parts() {
            let runtime = if part == Part::CONTROL { peers } else { &Handle::current() };
            let own = self.threads.index_of(part).map_or(runtime, |it| self.threads.runtime(it));
            for (task, runtime) in [runtime, own].into_iter().enumerate() {
                runtime.spawn(self.clone().step_when_woken(part, task));
                runtime.spawn(self.clone().step_when_synced(part, task));
            }
        }
        peers.spawn(self.clone().tick());
    }

    /// Queues an envelope. It never waits.
    pub fn send(&self, to: NodeId, envelope: &Envelope) {
        self.links.send(to, envelope);
    }

    /// Tells the control part something, and steps it.
    pub fn control<T>(&self, tell: impl FnOnce(&mut Control) -> T) -> T {
        let result = tell(&mut self.cluster.control());
        self.step(Part::CONTROL, []);
        result
    }

    /// Tells the parts that their writes are synced. `is_log_idle` says that no others wait.
    pub fn finish_writes(&self, writes: &[LogWrite], is_log_idle: bool) {
        for write in writes {
            let mailbox = self.mailboxes.of(write.part);
            mailbox.written.store(write.sequence, Ordering::Release);
            // The log has nothing to do before a lone writer's next step, and so takes that itself,
            // unless the shard's data is in another core's cache. On one core it would gain nothing,
            // and pay a system call for each request that it woke.
            let is_alone = is_log_idle && writes.len() == 1 && self.cluster.config().cores > 1;
            if is_alone && !mailbox.is_on_shard_thread.load(Ordering::Relaxed) {
                self.step(write.part, []);
            } else {
                mailbox.task().synced.notify_one();
            }
        }
    }

    /// Gives a part its news, and carries off what comes of that.
    pub fn step(&self, part: Part, inputs: impl IntoIterator<Item = Input>) {
        self.step_gathering(part, true, inputs);
    }

    fn step_gathering(
        &self,
        part: Part,
        may_gather: bool,
        inputs: impl IntoIterator<Item = Input>,
    ) {
        let mailbox = self.mailboxes.of(part);
        let output = &mut *mailbox.output.lock();
        // If the part is woken now, its task's step is sure to come after this one.
        let is_gathering = may_gather && mailbox.is_woken.load(Ordering::Acquire);
        let written = Some(mailbox.written.swap(0, Ordering::AcqRel)).filter(|&it| it > 0);
        let inputs = written.map(Input::Written).into_iter().chain(inputs);
        self.cluster.step(part, inputs, now, is_gathering, output);

        output.write.take().map(|write| self.storage.writes.send(write));
        for (to, message) in output.messages.drain(..) {
            self.send(to, &Envelope::Message(message));
        }
        output.reads.drain(..).for_each(|read| _ = self.storage.reads.send(read));
        output.forwarded.drain(..).for_each(|it| _ = self.tasks.send(Task::Run(it)));
        if std::mem::take(&mut output.has_flush_steps) {
            _ = self.storage.flush_wanted.try_send(());
        }
        if std::mem::take(&mut output.wakes_shards) {
            self.cluster.shard_parts().for_each(|shard| self.mailboxes.wake(shard));
        }
    }

    async fn tick(self: Arc<Self>) {
        let mut ticks = tokio::time::interval(Duration::from_millis(TICK_MS));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            // The control part comes last, and so reports what the shards have just found.
            self.cluster.parts().rev().for_each(|part| self.step(part, [Input::Tick]));
        }
    }

    async fn step_when_synced(self: Arc<Self>, part: Part, task: usize) {
        loop {
            self.mailboxes.of(part).tasks[task].synced.notified().await;
            self.step(part, []);
        }
    }

    async fn step_when_woken(self: Arc<Self>, part: Part, task: usize) {
        let mailbox = self.mailboxes.of(part);
        loop {
            mailbox.tasks[task].woken.notified().await;
            // Requests that are ready go first, so that they share a write.
            tokio::task::yield_now().await;
            mailbox.is_woken.store(false, Ordering::Release);
            self.step_gathering(part, false, []);
        }
    }
}
