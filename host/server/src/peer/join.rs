//! How a new node becomes a member, through its `join` addresses.

use super::handshake::{Credentials, Purpose, Refusal, Welcome};
use crate::folder::Membership;
use anyhow::{Context, Result};
use std::time::{Duration, Instant};
use tokio::time::{sleep, timeout};

const JOIN_TIME: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(250);
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

/// Whether a dial was refused for good.
pub fn is_final(error: &anyhow::Error) -> bool {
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
