//! What a node does with its `join` addresses: become a member, or find its cluster again.

use super::handshake::{Credentials, Local, Purpose, Refusal, Welcome};
use crate::driver::Driver;
use crate::folder::Membership;
use anyhow::{Context, Result};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::time::{sleep, timeout};

const JOIN_TIME: Duration = Duration::from_secs(10);
const INTRODUCTION_TIME: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(250);
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

fn is_final(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.is_final)
}

/// Asks the nodes at `addresses` in turn, until one admits this folder or refuses it for good.
pub async fn join(
    credentials: &Credentials,
    addresses: &[String],
    folder: &str,
    url: &str,
) -> Result<Membership> {
    let mut warned_at = None::<Instant>;
    loop {
        for address in addresses.iter().filter(|&address| *address != credentials.address) {
            let purpose = Purpose::Join { folder: folder.into(), url: url.into() };
            let error = match timeout(JOIN_TIME, credentials.dial(address, purpose))
                .await
                .context("no answer")
                .flatten()
            {
                Ok((_, Welcome { member, admitted, .. })) => {
                    return Ok(Membership {
                        node: admitted.context("the cluster gave no id")?,
                        ..member
                    });
                }
                Err(error) => error.context(format!("cannot join through {address}")),
            };
            if is_final(&error) {
                return Err(error);
            }
            if warned_at.is_none_or(|time| time.elapsed() > WARNING_INTERVAL) {
                warned_at = Some(Instant::now());
                tracing::warn!("{error:#}; trying again");
            }
        }
        anyhow::ensure!(
            warned_at.is_some(),
            "`join` names only this node; the first node of a cluster starts without it"
        );
        sleep(PAUSE).await;
    }
}

/// Exchanges addresses with whichever nodes are at `addresses`. It fails if one is of another cluster.
pub async fn introduce(driver: &Driver, addresses: &[String]) -> Result<()> {
    let Local { credentials, member } = &driver.links.local;
    let mut result = Ok(());
    for address in addresses.iter().filter(|&address| *address != credentials.address) {
        let purpose = Purpose::Send { from: member.clone(), to: None };
        match timeout(INTRODUCTION_TIME, credentials.dial(address, purpose)).await {
            Ok(Ok((_, welcome))) => {
                driver.links.learn(welcome.member.node, welcome.address);
                driver.cluster.lock().handle_introduction(welcome.member.node);
            }
            Ok(Err(error)) if is_final(&error) => {
                result = Err(error.context(format!("cannot join through {address}")))
            }
            _ => {}
        }
    }
    result
}

/// Repeats the introductions whenever the node is out of touch, since every address may have changed.
pub async fn reintroduce(driver: Arc<Driver>, addresses: Vec<String>) {
    let mut has_warned = false;
    loop {
        let is_ready = driver.cluster.lock().is_ready();
        if !is_ready
            && let Err(error) = introduce(&driver, &addresses).await
            && !std::mem::replace(&mut has_warned, true)
        {
            tracing::warn!("{error:#}; this node stays in its own cluster");
        }
        sleep(4 * PAUSE).await;
    }
}
