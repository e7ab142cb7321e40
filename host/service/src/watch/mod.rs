//! Watches: the commits to the keys under a prefix, in order, each once and each whole.
//!
//! A watch is nothing but a position: a version up to which it has given all. Versions are places
//! in the lane's log, so a watch goes on through a failover, and a client can resume it on any
//! node. Clients see them with the space's offset, so they cannot resume it in another space.
//!
//! A node reads the end of the log once for all its watches of a space, and sends each only what
//! concerns it; see [`tail`]. A subscription to that has every entry after the one at which it
//! began. A watch whose position is before that entry, because it is resumed or was too slow and
//! has lost its subscription, first reads the rest from the log by itself. So there is no gap, and
//! since it passes on only what is above its position, no repeat.

mod page;
mod tail;

pub use page::{Change, Object};

use crate::Env;
use atoll_cluster::SpaceRef;
use atoll_cluster::message::Until;
use atoll_model::{Code, Error, Result, SpaceId, TenantId, Version, VersionOffset};
use atoll_txn::{Cluster, Cursor};
use dashmap::DashMap;
use page::Page;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tail::{Delivery, Subscription, Tail};

/// The least time from one read of the log to the next while there is much to read or to send, so
/// that it comes in batches.
const READ_INTERVAL: Duration = Duration::from_millis(5);
const CATCH_UP_BYTES_PER_SECOND: u32 = 64 << 20;
/// What a read is taken to have cost if its watch is dropped before the answer comes.
const FULL_READ_BYTES: usize = 2 << 20;

/// Memory that counts against a tenant until this is dropped.
pub type Charge = Box<dyn Send + Sync>;

/// The watches of one node.
pub struct Watches<E> {
    env: E,
    cluster: Cluster,
    charge: Box<dyn Fn(TenantId, usize) -> Result<Charge> + Send + Sync>,
    tails: DashMap<SpaceId, Tail>,
    /// For each tenant whose watches are catching up, their queue, and when the next may read.
    catch_ups: DashMap<TenantId, Arc<tokio::sync::Mutex<Duration>>>,
}

/// What a watch is of.
#[derive(Clone)]
pub struct Scope {
    pub space: SpaceRef,
    /// Its tenant, who is charged for what is read, whoever watches.
    pub tenant: TenantId,
    /// What the keys start with.
    pub prefix: Arc<[u8]>,
}

/// One client's watch.
pub struct Watch<E: Env> {
    watches: Arc<Watches<E>>,
    scope: Scope,
    offset: VersionOffset,
    /// A version of the lane.
    position: Version,
    subscription: Subscription<E>,
    /// What was read while it was opened.
    first: Option<Delivery>,
}

/// A watch's part of some entries of the log.
pub struct Batch {
    page: Arc<Page>,
    prefix: Arc<[u8]>,
    after: Version,
    offset: VersionOffset,
}

impl Batch {
    /// The changes of each commit, in key order. There are none if only the position has moved.
    pub fn commits(&self) -> BTreeMap<Version, Vec<Change<'_>>> {
        let mut commits = BTreeMap::<_, Vec<_>>::new();
        for (version, change) in self.page.under(&self.prefix).filter(|it| it.0 > self.after) {
            commits.entry(self.offset.to_public(version)).or_default().push(change);
        }
        commits
    }
}

fn foreign_version() -> Error {
    let message = "this space has not given that version, though one that had its name may have; \
                   start a new watch, and then read the objects again";
    Error::new(Code::TooFarBehind, message)
}

impl<E: Env> Watches<E> {
    /// `charge` claims so many bytes of a tenant's memory, for changes that wait to be sent.
    pub fn new(
        env: E,
        cluster: Cluster,
        charge: impl Fn(TenantId, usize) -> Result<Charge> + Send + Sync + 'static,
    ) -> Arc<Self> {
        let (tails, catch_ups) = Default::default();
        Arc::new(Self { env, cluster, charge: Box::new(charge), tails, catch_ups })
    }

    /// Starts a watch after a version that a client has seen, or else now.
    pub async fn open(self: &Arc<Self>, scope: Scope, after: Option<Version>) -> Result<Watch<E>> {
        let offset = self.cluster.version_offset(scope.space.id)?;
        let to_lane = |version| offset.to_lane(version).ok_or_else(foreign_version);
        let resumed = after.map(to_lane).transpose()?;
        let (subscription, end) = Subscription::start(self, &scope).await?;
        // Whoever said where the log ends may have been deposed, so it takes a snapshot to be sure.
        if let Some(resumed) = resumed.filter(|resumed| resumed.index() > end) {
            let look = |transaction| async { (transaction, Ok(())) };
            let ((), latest) = self.cluster.transact(scope.space, look).await?;
            if resumed.index() > to_lane(latest)?.index() {
                return Err(foreign_version());
            }
        }
        let position = resumed.unwrap_or(Version::end_of(end.max(subscription.began)));
        let first = self.catch_up(&scope, position, subscription.began).await?;
        Ok(Watch { watches: self.clone(), scope, offset, position, subscription, first })
    }

    /// Reads on from `position` for one watch, unless that has reached the entry `to`. It takes the
    /// leader's time and its link to this node, so a tenant's watches queue, at a bounded rate.
    async fn catch_up(
        &self,
        scope: &Scope,
        position: Version,
        to: u64,
    ) -> Result<Option<Delivery>> {
        let (env, after) = (&self.env, position.whole_entries());
        if after >= to {
            return Ok(None);
        }
        self.catch_ups.retain(|_, queue| {
            Arc::strong_count(queue) > 1 || queue.try_lock().is_ok_and(|due| *due > env.now())
        });
        let queue = self.catch_ups.entry(scope.tenant).or_default().clone();
        let mut due = queue.lock().await;
        env.sleep(due.saturating_sub(env.now())).await;
        let pause = |bytes: usize| {
            READ_INTERVAL + Duration::from_secs(bytes as u64) / CATCH_UP_BYTES_PER_SECOND
        };
        *due = env.now() + pause(FULL_READ_BYTES);

        let mut cursor = Cursor::at(self.cluster.clone(), scope.space, after);
        let changes = cursor.read(page::cells_under([&*scope.prefix]), Until::Index(to)).await?;
        // A read that has stopped short has cost the leader as much, however little of it has matched.
        let scanned = if cursor.position() < to { FULL_READ_BYTES } else { 0 };
        *due = env.now() + pause(page::size_of_all(&changes).max(scanned));
        self.check_exists(scope.space)?;
        let page = Page::new(changes, |key| key.starts_with(&scope.prefix));
        let page = page.charged(|bytes| (self.charge)(scope.tenant, bytes))?;
        Ok(Some(Delivery { to: cursor.position(), page }))
    }

    fn check_exists(&self, space: SpaceRef) -> Result<()> {
        self.cluster.version_offset(space.id).map(drop)
    }
}

impl<E: Env> Watch<E> {
    /// The version up to which it has given all.
    pub fn position(&self) -> Version {
        self.offset.to_public(self.position)
    }

    /// The next commits. A batch comes every two seconds at least, while the lane has a leader.
    /// After an error the watch can be resumed from its position, unless that is `TooFarBehind`.
    pub async fn next(&mut self) -> Result<Batch> {
        let Delivery { to, page } = self.receive().await?;
        let after = self.position;
        self.position = after.max(Version::end_of(to));
        Ok(Batch { page, prefix: self.scope.prefix.clone(), after, offset: self.offset })
    }

    async fn receive(&mut self) -> Result<Delivery> {
        if let Some(first) = self.first.take() {
            return Ok(first);
        }
        let Self { watches, scope, position, subscription, .. } = self;
        loop {
            if let Some(missed) = watches.catch_up(scope, *position, subscription.began).await? {
                watches.cluster.admit(scope.tenant, 1)?;
                return Ok(missed);
            }
            match subscription.next().await {
                Some(delivery) => return delivery,
                None => *subscription = Subscription::start(watches, scope).await?.0,
            }
        }
    }
}
