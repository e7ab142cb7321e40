//! One run of a node: the node, and the tasks that the server would run beside it.

use crate::SimEnv;
use crate::workload::Guests;
use atoll_cluster::Node;
use atoll_model::Limits;
use atoll_txn::Cluster;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

const SWEEP_INTERVAL_MS: u64 = 500;

#[derive(Default)]
struct Bell(AtomicBool);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub(super) struct Process {
    /// They are polled in the order in which they are woken, so that a run repeats.
    tasks: FuturesUnordered<LocalBoxFuture<'static, ()>>,
    bell: Arc<Bell>,
    pub cluster: Cluster,
    pub env: SimEnv,
    pub guests: Arc<Guests>,
    pub started_us: u64,
}

impl Process {
    pub fn new(node: Node, started_us: u64) -> Self {
        let env = SimEnv::new(started_us ^ (u64::from(node.id().0) << 48), started_us);
        // The world advances the node after every poll of the tasks, so it needs no waking.
        let cluster = Cluster::new(node, Limits::default(), None, || ());
        let (tasks, bell) = Default::default();
        let guests = Arc::new(Guests::new(env.clone()));
        let process = Self { tasks, bell, cluster, env, guests, started_us };
        let (cluster, guests) = (process.cluster.clone(), process.guests.clone());
        process.spawn(async move {
            loop {
                guests.sleep(SWEEP_INTERVAL_MS).await;
                let mut is_behind = true;
                while std::mem::take(&mut is_behind) {
                    for garbage in cluster.find_garbage(|_| true) {
                        is_behind |= cluster.sweep(garbage.space, &garbage.cells).await;
                    }
                }
            }
        });
        process
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.tasks.push(Box::pin(task));
        self.bell.0.store(true, Ordering::Relaxed);
    }

    /// Runs the tasks and the node until neither can go on.
    pub fn advance(&mut self) {
        loop {
            if self.bell.0.swap(false, Ordering::Relaxed) {
                let waker = Waker::from(self.bell.clone());
                let mut context = Context::from_waker(&waker);
                while self.tasks.poll_next_unpin(&mut context) == Poll::Ready(Some(())) {}
            }
            let mut node = self.cluster.lock();
            node.advance();
            while let Some(forwarded) = node.poll_forwarded() {
                let (cluster, guests) = (self.cluster.clone(), self.guests.clone());
                self.spawn(async move { cluster.serve(&*guests, forwarded).await });
            }
            self.env.take_tasks().into_iter().for_each(|task| self.spawn(task));
            if !self.bell.0.load(Ordering::Relaxed) {
                return;
            }
        }
    }
}
