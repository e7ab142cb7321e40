//! The receiving side: accepts connections from other nodes, and delivers what they send.
//!
//! Nothing queues here. A connection is read again only once what it has brought is delivered, so it
//! holds one frame and one read at most, and TCP makes the rest wait in the sender's queue.

use super::frame::{self, Reader};
use super::handshake::{Incoming, Purpose, Refusal};
use super::{Links, REFUSED};
use crate::envelope::Envelope;
use crate::listen::accept;
use anyhow::{Context, Result};
use atoll_cluster::catalog::Applied;
use atoll_cluster::message::Class;
use atoll_model::{Code, NodeId};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// The most connections that are not authenticated yet, and how long they may take.
const MAX_HANDSHAKES: usize = 256;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

pub async fn listen(links: Arc<Links>, listener: TcpListener) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    let warned_at = Arc::new(Mutex::new(None::<Instant>));
    while let Ok(permit) = handshakes.clone().acquire_owned().await {
        let (stream, origin) = accept(&listener).await;
        let (links, warned_at) = (links.clone(), warned_at.clone());
        tokio::spawn(async move {
            let handshake = Incoming::authenticate(&links.local, stream);
            let Ok(incoming) = timeout(HANDSHAKE_TIMEOUT, handshake).await else { return };
            drop(permit);
            let is_refused = incoming.is_err();
            let Err(error) = async { serve(&links, incoming?).await }.await else { return };
            if error.is::<std::io::Error>() {
                return tracing::debug!(%origin, %error, "a peer connection ended");
            }
            REFUSED.add(is_refused.into());
            let mut warned_at = warned_at.lock();
            if warned_at.is_none_or(|time| time.elapsed() > WARNING_INTERVAL) {
                *warned_at = Some(Instant::now());
                tracing::warn!("refused a peer connection from {origin}: {error:#}");
            }
        });
    }
}

async fn serve(links: &Links, mut incoming: Incoming) -> Result<()> {
    let address = incoming.address.clone();
    match &incoming.purpose {
        Purpose::Join { folder, url } => {
            let added = links.directory.add_node(folder.clone(), url.clone(), address).await;
            let admitted = match added {
                Ok(Applied::Member(node)) => Ok(Some(node)),
                Ok(other) => {
                    Err(Refusal { cause: format!("a join gave {other:?}"), is_final: true })
                }
                Err(error) => Err(Refusal {
                    is_final: error.code == Code::LimitExceeded,
                    cause: error.message,
                }),
            };
            incoming.answer(&links.local, admitted).await
        }
        Purpose::Send { from, .. } => {
            let from = from.node;
            links.learn_address(from, address);
            incoming.answer(&links.local, Ok(None)).await?;
            receive(links, from, incoming).await.with_context(|| format!("node {from}"))
        }
    }
}

async fn receive(links: &Links, from: NodeId, mut incoming: Incoming) -> Result<()> {
    let Some(inbox) = links.inbox.upgrade() else { return Ok(()) };
    let (mut reader, mut envelopes) = (Reader::new(frame::MAX_BYTES), Vec::<Envelope>::new());
    loop {
        envelopes.push(reader.next(&mut incoming.stream).await?);
        while let Some(envelope) = reader.take()? {
            envelopes.push(envelope);
        }
        let is_bulk = envelopes[0].class() == Class::Bulk;
        inbox.deliver(from, envelopes.drain(..));
        if is_bulk {
            // One thread reads all connections, and this one may have megabytes more.
            tokio::task::yield_now().await;
        }
    }
}
