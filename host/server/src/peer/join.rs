//! How a node finds its cluster through its `join` addresses: to become a member, and again later.

use super::Links;
use super::handshake::{Credentials, Local, Purpose, Welcome, is_final};
use super::links::DIAL_TIMEOUT;
use crate::folder::Membership;
use anyhow::{Context, Result, ensure};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::time::sleep;

const JOIN_TIMEOUT: Duration = Duration::from_secs(10);
const JOIN_PAUSE: Duration = Duration::from_millis(250);
const INTRODUCTION_PAUSE: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

/// Asks the nodes at `addresses` in turn, until one admits this folder or refuses it for good.
pub async fn join(
    credentials: &Credentials,
    addresses: &[String],
    folder: &str,
    url: &str,
) -> Result<Membership> {
    ensure!(
        addresses.iter().any(|address| *address != credentials.address),
        "`join` names only this node; the first node of a cluster starts without it"
    );
    let mut warned_at = None::<Instant>;
    loop {
        for address in addresses.iter().filter(|&address| *address != credentials.address) {
            let purpose = Purpose::Join { folder: folder.into(), url: url.into() };
            let error = match credentials.dial(address, purpose, JOIN_TIMEOUT).await {
                Ok((_, Welcome { member, admitted, .. })) => {
                    let node = admitted.context("the cluster gave no id")?;
                    return Ok(Membership { node, ..member });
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
        sleep(JOIN_PAUSE).await;
    }
}

/// Exchanges addresses with the nodes at `addresses`. It fails if one is of another cluster.
pub async fn introduce(links: &Links, addresses: &[String]) -> Result<()> {
    let Local { credentials, member } = &links.local;
    let mut result = Ok(());
    for address in addresses.iter().filter(|&address| *address != credentials.address) {
        let purpose = Purpose::Send { from: member.clone(), to: None };
        match credentials.dial(address, purpose, DIAL_TIMEOUT).await {
            Ok((_, welcome)) => {
                links.learn_address(welcome.member.node, welcome.address);
                links.directory.handle_introduction(welcome.member.node);
            }
            Err(error) if is_final(&error) => {
                result = Err(error.context(format!("cannot join through {address}")))
            }
            Err(_) => {}
        }
    }
    result
}

/// Repeats the introductions while the node is out of touch, since every address may have changed.
pub async fn reintroduce(links: Arc<Links>, addresses: Vec<String>) {
    let mut has_warned = false;
    loop {
        if !links.directory.is_ready()
            && let Err(error) = introduce(&links, &addresses).await
            && !std::mem::replace(&mut has_warned, true)
        {
            tracing::warn!("{error:#}; this node stays in its own cluster");
        }
        sleep(INTRODUCTION_PAUSE).await;
    }
}
