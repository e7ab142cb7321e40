//! Keeps the node moving: gives it the time, and carries off what it wants sent, stored or run.
//!
//! Whichever thread has news for the node also advances it, so no event waits for another thread.
//! Only on a single core are finished writes left to the door.

use crate::envelope::{Envelope, Errand};
use crate::peer::{Inbox, Links};
use atoll_cluster::{Node, TICK_MS, Time};
use atoll_model::{LaneId, NodeId, SpaceId};
use atoll_store::log::Record;
use atoll_store::tier::Load;
use atoll_txn::Cluster;
use rustix::time::{ClockId, clock_gettime};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Sender, SyncSender};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};
use std::vec::Drain;
use tokio::sync::Notify;
use tokio::time::MissedTickBehavior;

pub struct Driver {
    pub cluster: Cluster,
    pub links: Arc<Links>,
    pub bell: Arc<Bell>,
    pub storage: Queues,
    /// On one core, how the log's thread leaves it to the door's to act on a write.
    pub written: Option<Notify>,
    /// Bounded by the requests that the other nodes' doors admit.
    pub errands: tokio::sync::mpsc::UnboundedSender<Errand>,
}

/// The way to the threads of `storage`. The node bounds how much it has under way.
pub struct Queues {
    pub writes: Sender<Vec<(LaneId, Record)>>,
    pub flush_wanted: SyncSender<()>,
    pub loads: Sender<(u64, SpaceId, Load)>,
}

/// How the transactions of the door's threads ask for the node to be advanced.
#[derive(Default)]
pub struct Bell {
    is_ringing: AtomicBool,
    notify: Notify,
}

impl Bell {
    pub fn ring(&self) {
        if !self.is_ringing.swap(true, Ordering::AcqRel) {
            self.notify.notify_one();
        }
    }
}

/// Unlike `Instant`, this clock goes on while the machine is suspended, so leases end in time.
pub fn uptime_ms() -> u64 {
    let time = clock_gettime(ClockId::Boottime);
    time.tv_sec as u64 * 1_000 + time.tv_nsec as u64 / 1_000_000
}

/// The machine's clocks. What may expire goes by [`Node::now`], which no step of them misleads.
pub fn now() -> Time {
    static START_MS: LazyLock<u64> = LazyLock::new(uptime_ms);
    let start_ms = *START_MS;
    let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Time { steady_ms: uptime_ms() - start_ms, wall_ms: wall.as_millis() as u64 }
}

/// The cluster's time at this moment. [`Node::now`] has that of the last tick, which is before the time
/// that a cache item has been given since.
pub fn cluster_now_ms(cluster: &Cluster) -> u64 {
    let tick = cluster.lock().now();
    tick.wall_ms + now().steady_ms.saturating_sub(tick.steady_ms)
}

impl Inbox for Driver {
    fn deliver(&self, from: NodeId, envelopes: Drain<'_, Envelope>) {
        self.step(|node| {
            for envelope in envelopes {
                match envelope {
                    Envelope::Message(message) => node.handle_message(from, message),
                    Envelope::Job(memo) => _ = self.errands.send(Errand::Job(from, memo)),
                    Envelope::Survey(note) => _ = self.errands.send(Errand::Survey(from, note)),
                    Envelope::Deployed { space, module } => {
                        _ = self.errands.send(Errand::Prepare(space, module))
                    }
                }
            }
        });
    }

    fn handle_unreachable(&self, peer: NodeId) {
        self.step(|node| node.handle_unreachable(peer));
    }
}

impl Driver {
    /// Queues an envelope. It never waits.
    pub fn send(&self, to: NodeId, envelope: &Envelope) {
        self.links.send(to, [envelope]);
    }

    /// Tells the node something, advances it, and carries off what comes of that.
    pub fn step<T>(&self, tell: impl FnOnce(&mut Node) -> T) -> T {
        self.step_gathering(true, tell)
    }

    fn step_gathering<T>(&self, may_gather: bool, tell: impl FnOnce(&mut Node) -> T) -> T {
        let mut node = self.cluster.lock_now();
        let result = tell(&mut node);
        // Asked under the lock: a bell that rings now is sure to be answered after this step.
        node.gather(may_gather && self.bell.is_ringing.load(Ordering::Acquire));
        node.advance();
        // Under the lock, so that messages to one node stay in order.
        while let Some((to, message)) = node.poll_message() {
            self.send(to, &Envelope::Message(message));
        }
        while let Some(forwarded) = node.poll_forwarded() {
            _ = self.errands.send(Errand::Run(forwarded));
        }
        while let Some(load) = node.poll_load() {
            _ = self.storage.loads.send(load);
        }
        let (write, has_flush_steps) = (node.poll_write(), node.has_flush_steps());
        drop(node);
        write.into_iter().for_each(|records| _ = self.storage.writes.send(records));
        if has_flush_steps {
            _ = self.storage.flush_wanted.try_send(());
        }
        result
    }

    /// Tells the node that its write is synced. On one core another thread would gain nothing by
    /// advancing it, and would pay a system call for each request that it woke.
    pub fn finish_write(&self) {
        let Some(written) = &self.written else { return self.step(Node::handle_written) };
        self.cluster.lock().handle_written();
        written.notify_one();
    }

    /// Advances the node after each write that [`Self::finish_write`] has left to the door.
    pub async fn follow_writes(self: Arc<Self>) {
        while let Some(written) = &self.written {
            written.notified().await;
            self.step(|_| ());
        }
    }

    pub async fn tick(self: Arc<Self>) {
        let mut ticks = tokio::time::interval(Duration::from_millis(TICK_MS));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            self.step(|node| node.handle_tick(now()));
        }
    }

    /// Advances the node whenever the bell rings.
    pub async fn answer(self: Arc<Self>) {
        loop {
            self.bell.notify.notified().await;
            // Requests that are ready go first, so that they share a write.
            tokio::task::yield_now().await;
            self.bell.is_ringing.store(false, Ordering::Release);
            self.step_gathering(false, |_| ());
        }
    }
}
