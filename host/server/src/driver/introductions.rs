//! How a member finds its cluster again, through its `join` addresses.

use super::Driver;
use crate::peer::{Local, Purpose, is_final};
use anyhow::Result;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{sleep, timeout};

const INTRODUCTION_TIME: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_secs(1);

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
        sleep(PAUSE).await;
    }
}
