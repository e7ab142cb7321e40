//! One run of a node: the node, and the tasks that the server would run beside it.

use crate::SimEnv;
use crate::service::{SharedLedger, SimHost, SimService};
use crate::workload::Guests;
use atoll_cluster::{Forwarded, Node, Part, Time};
use atoll_model::Limits;
use atoll_txn::{Cluster, Reactor};
use futures_util::future::LocalBoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

#[derive(Default)]
struct WakeFlag(AtomicBool);

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// The machine's clocks, and the parts of the node that transactions have woken.
#[derive(Default)]
pub(super) struct SimReactor {
    pub time: Mutex<Time>,
    pub woken: Mutex<BTreeSet<Part>>,
}

impl Reactor for SimReactor {
    fn now(&self) -> Time {
        *self.time.lock()
    }

    fn wake(&self, part: Part) {
        self.woken.lock().insert(part);
    }
}

pub(super) struct Process {
    /// They are polled in the order in which they are woken, so that a run repeats.
    tasks: FuturesUnordered<LocalBoxFuture<'static, ()>>,
    wake_flag: Arc<WakeFlag>,
    pub cluster: Cluster,
    pub reactor: Arc<SimReactor>,
    /// Whether the node has a step to take towards its next flush.
    pub has_flush_steps: bool,
    pub env: SimEnv,
    pub guests: Arc<Guests>,
    pub service: SimService,
    pub started_us: u64,
}

impl Process {
    pub fn new(node: Node, started_us: u64, ledger: SharedLedger) -> Self {
        let env = SimEnv::new(started_us ^ (u64::from(node.id().0) << 48), started_us);
        let reactor = Arc::<SimReactor>::default();
        let cluster = Cluster::new(node, Limits::default(), reactor.clone());
        let (tasks, wake_flag) = Default::default();
        let guests = Arc::new(Guests::new(env.clone()));
        let service = SimHost::start(cluster.clone(), guests.clone(), ledger);
        let process = Self {
            service,
            tasks,
            wake_flag,
            cluster,
            reactor,
            has_flush_steps: false,
            env,
            guests,
            started_us,
        };
        process.spawn_waiting();
        process
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.tasks.push(Box::pin(task));
        self.wake_flag.0.store(true, Ordering::Relaxed);
    }

    fn spawn_waiting(&self) {
        self.env.take_tasks().into_iter().for_each(|task| self.spawn(task));
    }

    /// Starts operations that another node has sent.
    pub fn serve(&self, forwarded: Forwarded) {
        if self.service.host().has_module(forwarded.space) {
            return self.service.operations.handle_forwarded(forwarded);
        }
        let (cluster, guests) = (self.cluster.clone(), self.guests.clone());
        self.spawn(async move { cluster.serve(&*guests, forwarded).await });
    }

    /// Runs the tasks until none can go on.
    pub fn run_tasks(&mut self) {
        loop {
            self.spawn_waiting();
            if !self.wake_flag.0.swap(false, Ordering::Relaxed) {
                return;
            }
            let waker = Waker::from(self.wake_flag.clone());
            let mut context = Context::from_waker(&waker);
            while self.tasks.poll_next_unpin(&mut context) == Poll::Ready(Some(())) {}
        }
    }
}
