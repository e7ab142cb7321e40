//! The sending side: a `queue` and a connection for each peer and class of traffic.
//!
//! Any thread may add to a queue, and never waits for the network. One task for each link dials on
//! demand, and writes all that has gathered at once, so batches grow with the load.

use super::handshake::{Local, Outgoing, Purpose};
use super::queue::{Queue, Segment, SendBudget};
use super::{DROPPED, Directory, Inbox, SENT_BYTES, frame};
use crate::envelope::Envelope;
use anyhow::{Result, anyhow, bail};
use atoll_cluster::message::Class;
use atoll_model::NodeId;
use dashmap::{DashMap, DashSet};
use parking_lot::Mutex;
use std::cell::Cell;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

pub(super) const DIAL_TIMEOUT: Duration = Duration::from_secs(2);
const REDIAL_PAUSE: Duration = Duration::from_millis(100);
/// A link that has carried nothing for this long is closed.
const IDLE_TIMEOUT: Duration = Duration::from_secs(300);

/// This node's links to all of its peers.
pub struct Links {
    pub local: Local,
    pub(super) directory: Box<dyn Directory>,
    /// Weak, since the inbox also sends, and so owns this.
    pub(super) inbox: Weak<dyn Inbox>,
    runtime: Handle,
    budget: SendBudget,
    links: DashMap<(NodeId, Class), Arc<Link>, ahash::RandomState>,
    /// The address that each node last gave for itself. The directory may be older, or empty.
    addresses: DashMap<NodeId, String>,
    /// The nodes whose failure has been logged.
    unreachable: DashSet<NodeId>,
}

impl Links {
    /// The links' tasks will run on `runtime`.
    pub fn new(
        local: Local,
        directory: impl Directory + 'static,
        inbox: Weak<dyn Inbox>,
        runtime: Handle,
        budget: SendBudget,
    ) -> Arc<Self> {
        Arc::new(Self {
            local,
            directory: Box::new(directory),
            inbox,
            runtime,
            budget,
            links: DashMap::default(),
            addresses: DashMap::new(),
            unreachable: DashSet::new(),
        })
    }

    /// Queues an envelope for a node, or drops it if there is no room. It is encoded first, so the
    /// queue is locked only for a copy.
    pub fn send(self: &Arc<Self>, to: NodeId, envelope: &Envelope) {
        thread_local!(static FRAME: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });
        let (mut frame, class) = (FRAME.take(), envelope.class());
        frame::encode(&mut frame, envelope);
        // The map's guard is held across the push, so an idle link cannot close under it.
        let link = self.links.get(&(to, class)).unwrap_or_else(|| {
            self.links.entry((to, class)).or_insert_with(|| self.open(to, class)).downgrade()
        });
        link.push(&mut frame);
        frame.clear();
        frame.shrink_to(frame::KEPT_BYTES);
        FRAME.set(frame);
    }

    pub(super) fn learn_address(&self, node: NodeId, address: String) {
        self.addresses.insert(node, address);
    }

    fn open(self: &Arc<Self>, to: NodeId, class: Class) -> Arc<Link> {
        let queue = self.budget.queue(class).into();
        let link = Arc::new(Link { queue, has_frames: Notify::new() });
        self.runtime.spawn(self.clone().run(to, class, link.clone()));
        link
    }

    /// Connects whenever there is something to send, until the link has been idle for long.
    async fn run(self: Arc<Self>, to: NodeId, class: Class, link: Arc<Link>) {
        let is_empty = |_: &_, link: &Arc<Link>| link.queue.lock().is_empty();
        loop {
            if timeout(IDLE_TIMEOUT, link.has_frames.notified()).await.is_ok()
                && let Err(error) = async { link.write_to(self.connect(to).await?).await }.await
            {
                if self.unreachable.insert(to) {
                    tracing::warn!("cannot reach node {to}: {error:#}");
                }
                // Whoever sent these repeats what still matters.
                link.queue.lock().clear();
                self.inbox.upgrade().inspect(|inbox| inbox.handle_unreachable(to));
                sleep(REDIAL_PAUSE).await;
            } else if self.links.remove_if(&(to, class), is_empty).is_some() {
                return;
            }
        }
    }

    async fn connect(&self, to: NodeId) -> Result<Outgoing> {
        let Local { credentials, member } = &self.local;
        let learned = self.addresses.get(&to).map(|address| address.clone());
        let mut addresses: Vec<_> =
            learned.into_iter().chain(self.directory.address_of(to)).collect();
        addresses.dedup();
        let mut failure = anyhow!("its address is not known yet");
        for address in addresses {
            let purpose = Purpose::Send { from: member.clone(), to: Some(to) };
            match credentials.dial(&address, purpose, DIAL_TIMEOUT).await {
                Ok((stream, _)) => {
                    if self.unreachable.remove(&to).is_some() {
                        tracing::info!("node {to} can be reached again");
                    }
                    return Ok(stream);
                }
                Err(error) => failure = error.context(address),
            }
        }
        Err(failure)
    }
}

/// The way to one peer, for one class.
struct Link {
    queue: Mutex<Queue>,
    /// Notified when the queue stops being empty.
    has_frames: Notify,
}

impl Link {
    fn push(&self, frame: &mut Vec<u8>) {
        let mut queue = self.queue.lock();
        let (was_empty, is_queued) = (queue.is_empty(), queue.push(frame));
        drop(queue);
        if !is_queued {
            DROPPED.add(1);
        } else if was_empty {
            self.has_frames.notify_one();
        }
    }

    fn pop(&self) -> Option<Segment> {
        self.queue.lock().pop()
    }

    /// Writes until the connection breaks or is idle.
    async fn write_to(&self, mut stream: Outgoing) -> Result<()> {
        loop {
            while let Some(segment) = self.pop() {
                SENT_BYTES.add(segment.frames.len());
                stream.write_all(&segment.frames).await?;
                self.queue.lock().release(segment);
            }
            stream.flush().await?;
            tokio::select! {
                biased;
                () = self.has_frames.notified() => {}
                // The listener sends nothing, so this is how its end is noticed at once.
                _ = stream.read_u8() => bail!("it closed the connection"),
                () = sleep(IDLE_TIMEOUT) => return Ok(()),
            }
        }
    }
}
