//! A queue and a connection for each node that this one sends to.

use super::Driver;
use crate::envelope::Envelope;
use crate::peer::{DROPPED, Local, Purpose, SENT_BYTES, frame};
use anyhow::{Context, Result, bail};
use atoll_model::NodeId;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_rustls::client::TlsStream;

/// While this much waits for one node, further envelopes for it are dropped.
const QUEUE_BYTES: usize = 96 << 20;
const KEPT_BYTES: usize = 1 << 20;
const DIAL_TIME: Duration = Duration::from_secs(2);
const REDIAL_PAUSE: Duration = Duration::from_millis(100);
/// A link that has carried nothing for this long is closed.
const IDLE_TIME: Duration = Duration::from_secs(300);

struct Link {
    /// Whole frames.
    queue: Vec<u8>,
    bell: Arc<Notify>,
}

pub struct Links {
    pub local: Local,
    runtime: Handle,
    links: Mutex<HashMap<NodeId, Link>>,
    /// The address that each node last gave for itself. The catalog may be older, or not here yet.
    heard: Mutex<HashMap<NodeId, String>>,
}

impl Links {
    pub fn new(local: Local, runtime: Handle) -> Self {
        Self { local, runtime, links: Mutex::default(), heard: Mutex::default() }
    }

    pub fn learn(&self, node: NodeId, address: String) {
        self.heard.lock().insert(node, address);
    }

    /// Swaps an empty buffer for what waits to be sent.
    fn take(&self, to: NodeId, buffer: &mut Vec<u8>) {
        buffer.clear();
        buffer.shrink_to(KEPT_BYTES);
        if let Some(link) = self.links.lock().get_mut(&to) {
            std::mem::swap(&mut link.queue, buffer);
        }
    }
}

impl Driver {
    /// Queues an envelope. It never waits.
    pub fn send(self: &Arc<Self>, to: NodeId, envelope: &Envelope) {
        let mut links = self.links.links.lock();
        let link = links.entry(to).or_insert_with(|| {
            let bell = Arc::new(Notify::new());
            self.links.runtime.spawn(carry(self.clone(), to, bell.clone()));
            Link { queue: Vec::new(), bell }
        });
        if link.queue.len() > QUEUE_BYTES {
            return DROPPED.add(1);
        }
        if link.queue.is_empty() {
            link.bell.notify_one();
        }
        frame::encode(&mut link.queue, envelope);
    }
}

/// Connects whenever there is something to send, until the link has been idle for long.
async fn carry(driver: Arc<Driver>, to: NodeId, bell: Arc<Notify>) {
    let mut is_reachable = true;
    while timeout(IDLE_TIME, bell.notified()).await.is_ok() {
        let result = match connect(&driver, to).await {
            Ok(stream) => {
                if !std::mem::replace(&mut is_reachable, true) {
                    tracing::info!("node {to} can be reached again");
                }
                pour(&driver.links, to, &bell, stream).await
            }
            Err(error) => Err(error),
        };
        let Err(error) = result else { break };
        if std::mem::take(&mut is_reachable) {
            tracing::warn!("cannot reach node {to}: {error:#}");
        }
        // Whoever sent these repeats what still matters.
        driver.links.take(to, &mut Vec::new());
        driver.step(|node| node.handle_unreachable(to));
        sleep(REDIAL_PAUSE).await;
    }
    driver.links.links.lock().remove(&to);
}

async fn connect(driver: &Driver, to: NodeId) -> Result<TlsStream<TcpStream>> {
    let Local { credentials, member } = &driver.links.local;
    let listed = driver.cluster.lock().catalog().members.get(&to).map(|member| member.peer.clone());
    let heard = driver.links.heard.lock().get(&to).cloned();
    let mut addresses: Vec<_> = heard.into_iter().chain(listed).collect();
    addresses.dedup();
    let mut failure = anyhow::anyhow!("its address is not known yet");
    for address in addresses {
        let purpose = Purpose::Send { from: member.clone(), to: Some(to) };
        match timeout(DIAL_TIME, credentials.dial(&address, purpose))
            .await
            .context("no answer")
            .flatten()
        {
            Ok((stream, _)) => return Ok(stream),
            Err(error) => failure = error.context(address),
        }
    }
    Err(failure)
}

/// Sends until the connection breaks or is idle.
async fn pour(
    links: &Links,
    to: NodeId,
    bell: &Notify,
    mut stream: TlsStream<TcpStream>,
) -> Result<()> {
    let mut buffer = Vec::new();
    loop {
        links.take(to, &mut buffer);
        SENT_BYTES.add(buffer.len());
        stream.write_all(&buffer).await?;
        stream.flush().await?;
        tokio::select! {
            biased;
            () = bell.notified() => {}
            // The listener sends nothing, so this is how its end is noticed at once.
            _ = stream.read_u8() => bail!("it closed the connection"),
            () = sleep(IDLE_TIME) => return Ok(()),
        }
    }
}
