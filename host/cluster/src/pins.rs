//! Which snapshots are still in use, and so which old versions must be kept.

use crate::context::Context;
use atoll_model::Version;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

/// How often a node tells a leader of its oldest snapshot.
pub(crate) const RENEWAL_MS: u64 = 100;
/// How many renewals may be missed before a lease ends.
const LEASE_RENEWALS: u64 = 4;

/// Keeps a snapshot's versions until it is dropped or expires.
#[derive(Clone, Debug)]
pub(crate) struct Pin(Arc<()>);

/// The pins of this node's own transactions. Dropping a pin needs no access to the node.
#[derive(Default)]
pub(crate) struct Pins {
    oldest_first: VecDeque<(Version, u64, Pin)>,
}

impl Pins {
    pub fn pin(&mut self, cx: &Context, version: Version) -> Pin {
        let now_ms = cx.now.steady_ms;
        match self.oldest_first.back() {
            Some((pinned, since_ms, pin)) if (*pinned, *since_ms) == (version, now_ms) => {
                pin.clone()
            }
            _ => {
                let pin = Pin(Arc::new(()));
                // A worker's unconfirmed snapshot may be older than others.
                let place = match self.oldest_first.back() {
                    Some((newest, ..)) if *newest > version => {
                        self.oldest_first.partition_point(|(pinned, ..)| *pinned <= version)
                    }
                    _ => self.oldest_first.len(),
                };
                self.oldest_first.insert(place, (version, now_ms, pin.clone()));
                pin
            }
        }
    }

    pub fn oldest(&mut self, cx: &Context) -> Option<Version> {
        let is_over = |(_, since_ms, pin): &mut (Version, u64, Pin)| {
            Arc::strong_count(&pin.0) == 1 || cx.since(*since_ms) > cx.config.pin_ms
        };
        while self.oldest_first.pop_front_if(is_over).is_some() {}
        self.oldest_first.front().map(|(version, ..)| *version)
    }
}

/// What a leader knows of other nodes' pins. A lease that is not renewed ends, so a paused node
/// pins nothing for long.
#[derive(Default)]
pub(crate) struct Leases {
    oldest_by_period: BTreeMap<u64, Version>,
}

impl Leases {
    pub fn grant(&mut self, cx: &Context, version: Version) {
        let oldest = self.oldest_by_period.entry(cx.now.steady_ms / RENEWAL_MS).or_insert(version);
        *oldest = version.min(*oldest);
    }

    pub fn oldest(&mut self, cx: &Context) -> Option<Version> {
        let now = cx.now.steady_ms / RENEWAL_MS;
        self.oldest_by_period.retain(|period, _| period + LEASE_RENEWALS >= now);
        self.oldest_by_period.values().min().copied()
    }
}
