//! The tail of a space's log: one long poll after another, for all of this node's watches of it.
//!
//! Each poll names a few ranges that cover their prefixes, so the leader sends little else. Each
//! change that comes finds its watches through an index of the prefixes. So a watch that nothing
//! matches costs writers nothing, here or on the leader.
//!
//! A poll that is under way may not cover a watch that joins. It is then made again for all keys,
//! and the ranges are narrowed a moment later. So nobody waits to join, however many do.

use super::page::{self, Page};
use super::{Charge, READ_INTERVAL, Scope, Watches};
use crate::Env;
use atoll_cluster::message::{Change, Until};
use atoll_cluster::{PrefixIndex, ReadSet, SpaceRef};
use atoll_model::{Code, Error, Result, SpaceId, TenantId};
use atoll_txn::Cursor;
use futures_util::future::{Either, select};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::sync::{Notify, mpsc};

/// The pages that are kept for slow watches, and the notices that wait for each. One that is further
/// behind loses its subscription.
const BACKLOG: usize = 16;
/// A watch hears something at least this often, while the lane has a leader.
const QUIET_TIME: Duration = Duration::from_secs(2);
/// After this long with no word from a leader the watches end, so that clients try another node.
const STALL_TIME: Duration = Duration::from_secs(15);
const RETRY_TIME: Duration = Duration::from_millis(250);
/// A tail reads on at once if its subscribers times the commits of its last read are at most this.
const PROMPT_WORK: usize = 16;
/// The ranges are narrowed no more often, and so no more polls than that are wasted.
const NARROW_INTERVAL: Duration = Duration::from_secs(1);

/// All that concerns a watch since its last delivery, and up to the entry `to`.
pub(super) struct Delivery {
    pub to: u64,
    pub page: Arc<Page>,
}

impl Delivery {
    fn of(notice: Notice) -> Option<Result<Self>> {
        let upgrade = |(to, page): (u64, Option<Weak<Page>>)| {
            Some(Self { to, page: page.map_or(Some(Arc::default()), |it| it.upgrade())? })
        };
        notice.map(upgrade).transpose()
    }
}

/// A delivery that waits. The tail has its page, if it has any, so a stalled watch keeps none.
type Notice = Result<(u64, Option<Weak<Page>>)>;

/// A watch's end of a tail.
pub(super) struct Subscription<E: Env> {
    /// The deliveries have what follows this entry.
    pub began: u64,
    deliveries: mpsc::Receiver<Notice>,
    watches: Arc<Watches<E>>,
    space: SpaceId,
    id: u64,
}

impl<E: Env> Subscription<E> {
    /// Joins the space's tail, or starts it. Also gives the entry at which the log ends.
    pub async fn start(watches: &Arc<Watches<E>>, scope: &Scope) -> Result<(Self, u64)> {
        let (env, &Scope { space, tenant, .. }) = (&watches.env, scope);
        let end = Cursor::at_end(watches.cluster.clone(), space).await?.position();
        let mut tail = watches.tails.entry(space.id).or_insert_with(|| {
            env.spawn(follow(watches.clone(), space, tenant));
            Tail::after(end)
        });
        let id = u64::from_le_bytes(env.random());
        let (began, deliveries) = (tail.position, tail.join(id, scope.prefix.clone(), env.now()));
        Ok((Self { began, deliveries, watches: watches.clone(), space: space.id, id }, end))
    }

    /// The next delivery; `None` if the watch has to subscribe anew.
    pub async fn next(&mut self) -> Option<Result<Delivery>> {
        self.deliveries.recv().await.and_then(Delivery::of)
    }
}

impl<E: Env> Drop for Subscription<E> {
    fn drop(&mut self) {
        self.watches.tails.entry(self.space).and_modify(|tail| tail.leave(self.id));
    }
}

/// When a tail reads next.
#[derive(Debug, PartialEq, Eq)]
enum Pace {
    Prompt,
    /// After [`READ_INTERVAL`].
    Batched,
}

struct Subscriber {
    prefix: Arc<[u8]>,
    deliveries: mpsc::Sender<Notice>,
    delivered_at: Duration,
}

#[derive(Default)]
pub(super) struct Tail {
    /// Every subscriber has been sent what concerns it up to this entry.
    position: u64,
    subscribers: BTreeMap<u64, Subscriber>,
    index: PrefixIndex<u64>,
    /// Those that a subscriber has yet to take, oldest first.
    pages: VecDeque<Arc<Page>>,
    /// What is polled for. It covers every subscriber.
    cells: Arc<ReadSet>,
    /// Whether subscribers have come or gone since `cells` was narrowed, and when it may be again.
    has_changed: bool,
    narrow_at: Duration,
    widened: Arc<Notify>,
}

impl Tail {
    fn after(position: u64) -> Self {
        Self { position, ..Self::default() }
    }

    fn join(&mut self, id: u64, prefix: Arc<[u8]>, now: Duration) -> mpsc::Receiver<Notice> {
        let heads = page::heads_under(&prefix);
        if !self.cells.ranges.iter().any(|it| it.start <= heads.start && heads.end <= it.end) {
            self.cells = page::cells_under([&[][..]]);
            self.widened.notify_one();
        }
        let (deliveries, receiver) = mpsc::channel(BACKLOG);
        self.index.insert(&prefix, id);
        self.subscribers.insert(id, Subscriber { prefix, deliveries, delivered_at: now });
        self.has_changed = true;
        receiver
    }

    fn leave(&mut self, id: u64) {
        if let Some(subscriber) = self.subscribers.remove(&id) {
            self.index.remove(&subscriber.prefix, &id);
            self.has_changed = true;
        }
    }

    /// What the next poll asks for.
    fn narrow(&mut self, now: Duration) -> Arc<ReadSet> {
        if self.has_changed && now >= self.narrow_at {
            self.cells = page::cells_under(self.subscribers.values().map(|it| &*it.prefix));
            (self.has_changed, self.narrow_at) = (false, now + NARROW_INTERVAL);
        }
        self.cells.clone()
    }

    /// A subscriber that has yet to take the last page would soon be dropped if they came faster.
    fn pace_after(&self, changes: &[Change]) -> Pace {
        let commits = changes.chunk_by(|one, next| one.version == next.version).count();
        let is_light = (1..=PROMPT_WORK).contains(&(commits * self.subscribers.len()));
        let is_taken = self.pages.iter().all(|page| Arc::weak_count(page) == 0);
        if is_light && is_taken { Pace::Prompt } else { Pace::Batched }
    }

    /// Shares out the changes up to the entry `to`. Whoever cannot be sent its part is dropped, so
    /// that no subscriber has a gap.
    fn deliver(
        &mut self,
        to: u64,
        changes: Vec<Change>,
        now: Duration,
        charge: impl FnOnce(usize) -> Result<Charge>,
    ) {
        assert!(to >= self.position, "a tail falls from {} to {to}", self.position);
        self.position = to;
        let page = Page::new(changes, |key| self.index.find(key).next().is_some());
        let mut by_prefix = BTreeMap::new();
        by_prefix.extend(page.under(&[]).flat_map(|(_, change)| self.index.find(change.key)));
        let concerned: BTreeSet<u64> = by_prefix.into_values().flatten().copied().collect();
        let (page, mut dropped) = (page.charged(charge).ok(), Vec::new());
        for (&id, subscriber) in &mut self.subscribers {
            let page = match concerned.contains(&id) {
                true => page.as_ref().map(|page| Some(Arc::downgrade(page))),
                false if now >= subscriber.delivered_at + QUIET_TIME => Some(None),
                false => continue,
            };
            subscriber.delivered_at = now;
            let send = |page| subscriber.deliveries.try_send(Ok((to, page))).ok();
            dropped.extend(page.and_then(send).is_none().then_some(id));
        }
        dropped.into_iter().for_each(|id| self.leave(id));
        self.pages.extend(page);
        self.pages.retain(|page| Arc::weak_count(page) > 0);
        self.pages.drain(..self.pages.len().saturating_sub(BACKLOG));
    }
}

/// Runs a space's tail until it has no subscriber, or cannot go on. Nothing else removes it.
async fn follow<E: Env>(watches: Arc<Watches<E>>, space: SpaceRef, tenant: TenantId) {
    let Watches { env, tails, .. } = &*watches;
    let error = loop {
        if tails.remove_if(&space.id, |_, tail| tail.subscribers.is_empty()).is_some() {
            return;
        }
        let stalled =
            || Error::unavailable("this node hears nothing of the space; resume the watch");
        match env.timeout(STALL_TIME, advance(&watches, space, tenant)).await {
            Some(Ok(Pace::Prompt)) => {}
            Some(Ok(Pace::Batched)) => env.sleep(READ_INTERVAL).await,
            Some(Err(error)) => break error,
            None => break stalled(),
        }
    };
    let (_, tail) = tails.remove(&space.id).expect("a tail outlives its task");
    // A watch may be ahead of its tail, so each finds out by itself whether it is too far behind.
    for subscriber in tail.subscribers.values().filter(|_| error.code != Code::TooFarBehind) {
        _ = subscriber.deliveries.try_send(Err(error.clone()));
    }
}

/// Polls until a leader answers, and delivers that.
async fn advance<E: Env>(watches: &Watches<E>, space: SpaceRef, tenant: TenantId) -> Result<Pace> {
    let Watches { env, cluster, tails, charge, .. } = watches;
    let tail = || tails.get_mut(&space.id).expect("a tail outlives its task");
    loop {
        let (mut cursor, cells, widened) = {
            let mut tail = tail();
            let cursor = Cursor::at(cluster.clone(), space, tail.position);
            (cursor, tail.narrow(env.now()), tail.widened.clone())
        };
        let poll = cursor.read(cells.clone(), Until::Change);
        let answer = match select(pin!(widened.notified()), pin!(poll)).await {
            Either::Left(_) => continue,
            Either::Right((answer, _)) => answer,
        };
        watches.check_exists(space)?;
        match answer {
            Ok(changes) => {
                let mut tail = tail();
                if Arc::ptr_eq(&tail.cells, &cells) {
                    let pace = tail.pace_after(&changes);
                    tail.deliver(cursor.position(), changes, env.now(), |it| charge(tenant, it));
                    return Ok(pace);
                }
            }
            Err(error) if error.code == Code::TooFarBehind => return Err(error),
            Err(_) => env.sleep(RETRY_TIME).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use atoll_model::{CellKey, CellKind, Version};
    use tokio::sync::mpsc::error::TryRecvError;

    fn head(key: &str) -> CellKey {
        CellKey::new(CellKind::Key, key.as_bytes())
    }

    fn join(tail: &mut Tail, id: u64, prefix: &str) -> mpsc::Receiver<Notice> {
        tail.join(id, prefix.as_bytes().into(), Duration::ZERO)
    }

    /// Delivers the next entry, which deletes `key`.
    fn delete(tail: &mut Tail, key: &str, now: Duration, has_memory: bool) {
        let (to, key) = (tail.position + 1, head(key));
        let change = Change { space: SpaceId(1), key, version: Version::new(to, 0), bytes: None };
        let charge = |_| has_memory.then(|| Box::new(()) as Charge).ok_or_else(Error::retry);
        tail.deliver(to, vec![change], now, charge);
    }

    #[test]
    fn a_change_wakes_only_its_watches_and_the_others_hear_of_progress() {
        let mut tail = Tail::after(1);
        let watches = [(1, ""), (2, "a/"), (3, "a/"), (4, "a/b"), (5, "b")];
        let watches = watches.map(|(id, prefix)| join(&mut tail, id, prefix));
        delete(&mut tail, "a/a", QUIET_TIME / 2, true);
        assert_eq!(watches.each_ref().map(|it| it.len()), [1, 1, 1, 0, 0]);
        delete(&mut tail, "c", QUIET_TIME, true);
        assert_eq!(watches.each_ref().map(|it| it.len()), [2, 1, 1, 1, 1]);
    }

    #[test]
    fn a_watch_that_cannot_be_sent_a_change_is_dropped_and_no_other() {
        let mut tail = Tail::after(1);
        let [slow, mut poor, mut idle] =
            [(1, "a"), (2, "b"), (3, "c")].map(|(id, prefix)| join(&mut tail, id, prefix));
        (0..=BACKLOG).for_each(|_| delete(&mut tail, "a", Duration::ZERO, true));
        assert!(slow.is_closed() && slow.len() == BACKLOG);
        delete(&mut tail, "b", Duration::ZERO, false);
        assert_eq!(poor.try_recv().err(), Some(TryRecvError::Disconnected));
        assert_eq!(idle.try_recv().err(), Some(TryRecvError::Empty));
    }

    #[test]
    fn watches_that_stall_one_after_another_keep_no_more_pages_than_one() {
        let mut tail = Tail::after(1);
        let mut stalled = Vec::from_iter((0..4).map(|id| {
            let watch = join(&mut tail, id, "a");
            (0..=BACKLOG).for_each(|_| delete(&mut tail, "a", Duration::ZERO, true));
            watch
        }));
        assert_eq!(tail.pages.len(), BACKLOG);
        let has_page =
            |watch: &mut mpsc::Receiver<_>| Delivery::of(watch.try_recv().unwrap()).is_some();
        assert_eq!(Vec::from_iter(stalled.iter_mut().map(has_page)), [false, false, false, true]);
    }

    #[test]
    fn a_tail_reads_on_at_once_only_while_it_has_little_to_do_and_its_watches_keep_up() {
        let commits = |count: usize| {
            let version = |place| Version::new(9, place as u16);
            let change = |at| Change {
                space: SpaceId(1),
                key: head("a"),
                version: version(at),
                bytes: None,
            };
            Vec::from_iter((0..count).map(change))
        };
        let mut tail = Tail::after(1);
        let [mut watch, _other] =
            [(1, "a"), (2, "b")].map(|(id, prefix)| join(&mut tail, id, prefix));
        let paces = [0, 1, PROMPT_WORK / 2, PROMPT_WORK].map(|it| tail.pace_after(&commits(it)));
        assert_eq!(paces, [Pace::Batched, Pace::Prompt, Pace::Prompt, Pace::Batched]);
        delete(&mut tail, "a", Duration::ZERO, true);
        assert_eq!(tail.pace_after(&commits(1)), Pace::Batched);
        drop(watch.try_recv());
        assert_eq!(tail.pace_after(&commits(1)), Pace::Prompt);
    }

    #[test]
    fn the_poll_widens_at_once_for_a_new_prefix_and_narrows_later() {
        let mut tail = Tail::after(1);
        let _first = join(&mut tail, 1, "a");
        let narrow = tail.narrow(Duration::ZERO);
        let _covered = join(&mut tail, 2, "ab");
        assert!(Arc::ptr_eq(&narrow, &tail.cells) && !narrow.covers(&head("c")));
        let _other = join(&mut tail, 3, "c");
        assert!(tail.narrow(Duration::ZERO).covers(&head("c")));
        let cells = tail.narrow(NARROW_INTERVAL);
        assert_eq!(["a", "b", "c"].map(|key| cells.covers(&head(key))), [true, false, true]);
    }
}
