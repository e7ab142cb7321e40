//! The master of chain replication: moves the cache regions' chains towards the ring, step by step.
//!
//! A holder leaves a chain only once it cannot be answering reads: it has said so, its node has
//! restarted, or its lease has run out. A lease is granted after a quorum round, so a new leader
//! knows that all those of earlier terms end within a lease's time of its own start.

use crate::SessionId;
use crate::cache::LEASE_MS;
use crate::catalog::{Catalog, Chain, ChainMember};
use crate::message::cache::Report;
use atoll_model::NodeId;
use std::collections::{BTreeMap, BTreeSet};

/// A lease's time, with room for clocks whose rates differ by a tenth and for a tick.
const EXPIRY_MS: u64 = LEASE_MS + LEASE_MS / 5;

struct Heard {
    at_ms: u64,
    catalog_index: u64,
    report: Report,
}

/// All times are on the leader's clock, which starts at 0 and never runs fast.
#[derive(Default)]
pub(super) struct Chains {
    heard: BTreeMap<SessionId, Heard>,
    /// Runs that a later run of their node has declared over.
    ended: BTreeSet<SessionId>,
    /// The log index of the last change that this leader has proposed.
    pub proposed_at: u64,
    /// How many chains were out of place by which catalog.
    pub moving: Option<(u64, usize)>,
}

impl Chains {
    pub fn hear(&mut self, now_ms: u64, session: SessionId, catalog_index: u64, report: Report) {
        self.ended.extend(report.ended.iter().map(|&nonce| SessionId { nonce, ..session }));
        self.heard.insert(session, Heard { at_ms: now_ms, catalog_index, report });
    }

    /// The next steps, which are to have `epoch`.
    pub fn plan(&mut self, now_ms: u64, catalog: &Catalog, epoch: u64) -> Vec<(u16, Chain)> {
        self.heard.retain(|_, heard| now_ms - heard.at_ms <= EXPIRY_MS);
        self.ended.retain(|session| catalog.members.contains_key(&session.node));
        let mut fit = BTreeMap::<NodeId, (u64, SessionId)>::new();
        for (&session, heard) in self.heard.iter().filter(|it| !self.ended.contains(it.0)) {
            let latest = fit.entry(session.node).or_insert((heard.at_ms, session));
            *latest = (heard.at_ms, session).max(*latest);
        }
        if now_ms <= EXPIRY_MS && catalog.ring.walk_from(0).any(|node| !fit.contains_key(&node)) {
            return Vec::new();
        }
        fit.retain(|_, (_, session)| !self.heard[session].report.is_stopping);

        let (mut changes, mut moving) = (Vec::new(), 0);
        for (region, chain) in (0..).zip(&catalog.chains) {
            let around = catalog.placement().cache_ring(region);
            let fit = around.filter_map(|node| Some(fit.get(&node)?.1));
            let wanted: Vec<_> = fit.take(usize::from(catalog.failures) + 1).collect();
            let planner = ChainPlanner {
                chains: self,
                now_ms,
                catalog,
                region,
                chain,
                wanted: &wanted,
                epoch,
            };
            let is_in_place = chain.holders.iter().map(|it| &it.session).eq(&wanted)
                && (chain.incoming, &chain.next) == (None, &None);
            moving += usize::from(!is_in_place);
            if let Some(next) = planner.next() {
                let goes_on = next.holders.iter().any(|it| chain.holders.contains(it));
                let founded = if goes_on { chain.founded } else { epoch };
                changes.push((region, Chain { epoch, founded, ..next }));
            }
        }
        self.moving = Some((catalog.index, moving));
        changes
    }
}

struct ChainPlanner<'a> {
    chains: &'a Chains,
    now_ms: u64,
    catalog: &'a Catalog,
    region: u16,
    chain: &'a Chain,
    wanted: &'a [SessionId],
    epoch: u64,
}

fn held_by(holders: Vec<ChainMember>) -> Chain {
    Chain { holders, ..Chain::default() }
}

impl ChainPlanner<'_> {
    fn next(&self) -> Option<Chain> {
        let Chain { holders, incoming, next, .. } = self.chain;
        let alive = self.holders_that(|it| !self.is_gone(it));
        if alive.is_empty() {
            return self.found();
        }
        if alive.len() < holders.len() {
            return Some(held_by(alive));
        }
        // A holder that cannot be reached from the one before it stops all writes.
        let stuck = holders.iter().rposition(|it| self.says(it, |report| &report.stuck));
        match stuck.map(|at| holders.get(at + 1)) {
            Some(None) => return Some(held_by(alive)),
            Some(Some(cause)) if self.chain.serving().contains(cause) || self.chain.is_sealed() => {
                return Some(self.towards(self.holders_that(|it| it != cause)));
            }
            _ => {}
        }
        if let Some(next) = next {
            let knows = |it: &ChainMember| {
                self.heard(it).is_some_and(|heard| heard.catalog_index >= self.chain.epoch)
            };
            let is_ready = holders.iter().all(|it| next.contains(it) || knows(it))
                && (!self.chain.is_sealed() || self.says(&holders[0], |report| &report.drained));
            return is_ready.then(|| held_by(next.clone()));
        }
        let staying =
            self.holders_that(|it| self.heard(it).is_none_or(|it| !it.report.is_stopping));
        if !staying.is_empty() && staying.len() < holders.len() {
            return Some(self.towards(staying));
        }
        if let Some(incoming) = incoming {
            if self.says(incoming, |report| &report.filled) {
                return Some(held_by([&holders[..], &[*incoming]].concat()));
            }
            return (!self.wanted.contains(&incoming.session)).then(|| held_by(alive));
        }
        let member_of = |session: &SessionId| holders.iter().find(|it| it.session == *session);
        if let Some(&missing) = self.wanted.iter().find(|session| member_of(session).is_none()) {
            return Some(Chain { incoming: Some(self.enter(missing)), ..held_by(alive) });
        }
        let wanted: Vec<_> = self.wanted.iter().filter_map(member_of).copied().collect();
        (!wanted.is_empty() && wanted != *holders).then(|| self.towards(wanted))
    }

    /// A region starts over empty, but not while any of its holders may come back with its items.
    fn found(&self) -> Option<Chain> {
        let is_over = |it: &ChainMember| {
            self.chains.ended.contains(&it.session) || self.catalog.is_lost(it.session.node)
        };
        (self.chain.holders.iter().all(is_over) && !self.wanted.is_empty())
            .then(|| held_by(self.wanted.iter().map(|&session| self.enter(session)).collect()))
    }

    fn towards(&self, next: Vec<ChainMember>) -> Chain {
        Chain { next: Some(next), ..held_by(self.chain.holders.clone()) }
    }

    fn enter(&self, session: SessionId) -> ChainMember {
        ChainMember { session, since: self.epoch }
    }

    fn holders_that(&self, pass: impl Fn(&ChainMember) -> bool) -> Vec<ChainMember> {
        self.chain.holders.iter().copied().filter(pass).collect()
    }

    fn heard(&self, member: &ChainMember) -> Option<&Heard> {
        self.chains.heard.get(&member.session)
    }

    fn is_gone(&self, member: &ChainMember) -> bool {
        self.chains.ended.contains(&member.session)
            || (self.now_ms > EXPIRY_MS && self.heard(member).is_none())
    }

    /// Whether a run has put this very chain on one of the lists of its report.
    fn says(&self, member: &ChainMember, list: impl Fn(&Report) -> &Vec<(u16, u64)>) -> bool {
        let chain = (self.region, self.chain.epoch);
        self.heard(member).is_some_and(|heard| list(&heard.report).binary_search(&chain).is_ok())
    }
}
