//! Takes connections from other nodes, and gives the node what they send.

use super::Driver;
use crate::envelope::{Envelope, Errand};
use crate::listen::accept;
use crate::peer::frame::{self, Reader};
use crate::peer::{Purpose, REFUSED, Refusal, Visitor};
use anyhow::{Context, Result};
use atoll_cluster::catalog::{Applied, Command};
use atoll_model::{Code, NodeId};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// The most connections that have not proved themselves yet, and how long they may take.
const MAX_STRANGERS: usize = 256;
const GREETING_TIME: Duration = Duration::from_secs(3);
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

pub async fn listen(driver: Arc<Driver>, listener: TcpListener) {
    let strangers = Arc::new(Semaphore::new(MAX_STRANGERS));
    let warned_at = Arc::new(Mutex::new(None::<Instant>));
    while let Ok(permit) = strangers.clone().acquire_owned().await {
        let (stream, origin) = accept(&listener).await;
        let (driver, warned_at) = (driver.clone(), warned_at.clone());
        tokio::spawn(async move {
            let greeted = timeout(GREETING_TIME, Visitor::greet(&driver.links.local, stream)).await;
            drop(permit);
            let Ok(greeted) = greeted else { return };
            let is_stranger = greeted.is_err();
            let Err(error) = async { serve(&driver, greeted?).await }.await else { return };
            if error.is::<std::io::Error>() {
                return tracing::debug!(%origin, %error, "a peer connection ended");
            }
            REFUSED.add(is_stranger.into());
            let mut warned_at = warned_at.lock();
            if warned_at.is_none_or(|time| time.elapsed() > WARNING_INTERVAL) {
                *warned_at = Some(Instant::now());
                tracing::warn!("refused a peer connection from {origin}: {error:#}");
            }
        });
    }
}

async fn serve(driver: &Arc<Driver>, mut visitor: Visitor) -> Result<()> {
    let (local, peer) = (&driver.links.local, visitor.address.clone());
    match &visitor.purpose {
        Purpose::Join { folder, url } => {
            let admitted =
                admit(driver, Command::AddNode { folder: folder.clone(), url: url.clone(), peer })
                    .await;
            visitor.answer(local, admitted.map(Some)).await
        }
        Purpose::Send { from, .. } => {
            let from = from.node;
            driver.links.learn(from, peer);
            visitor.answer(local, Ok(None)).await?;
            receive(driver, from, visitor).await.with_context(|| format!("node {from}"))
        }
    }
}

async fn admit(driver: &Driver, command: Command) -> Result<NodeId, Refusal> {
    match driver.cluster.command(command).await {
        Ok(Applied::Member(node)) => Ok(node),
        Ok(other) => Err(Refusal { cause: format!("a join gave {other:?}"), is_final: true }),
        Err(error) => {
            Err(Refusal { is_final: error.code == Code::LimitExceeded, cause: error.message })
        }
    }
}

async fn receive(driver: &Arc<Driver>, from: NodeId, mut visitor: Visitor) -> Result<()> {
    let (mut reader, mut envelopes) = (Reader::default(), Vec::new());
    loop {
        envelopes.push(reader.next(&mut visitor.stream, frame::MAX_BYTES).await?);
        while let Some(envelope) = reader.take(frame::MAX_BYTES)? {
            envelopes.push(envelope);
        }
        driver.step(|node| {
            for envelope in envelopes.drain(..) {
                match envelope {
                    Envelope::Message(message) => node.handle_message(from, message),
                    Envelope::Job(memo) => _ = driver.errands.send(Errand::Job(from, memo)),
                    Envelope::Survey(note) => _ = driver.errands.send(Errand::Survey(from, note)),
                    Envelope::Deployed { space, module } => {
                        _ = driver.errands.send(Errand::Prepare(space, module))
                    }
                }
            }
        });
    }
}
