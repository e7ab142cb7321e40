//! The leader's side of the replicas: who follows each space, and what each is told of a change.
//!
//! Updates leave with the commit. Invalidations wait until their reader takes a snapshot, or for the
//! next tick, so a reader that wants nothing costs few messages.

use super::logged::Logged;
use super::state::LaneState;
use crate::Table;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::{Delta, Follow, Message, News, Notice, Notices};
use crate::replicas::FOLLOW_MS;
use atoll_model::api::Replication;
use atoll_model::{Cell, CellKey, Hint, NodeId, SpaceId, Version};
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

const SILENCE_MS: u64 = 6 * FOLLOW_MS;
/// Invalidations wait no longer once they take this much.
const BATCH_BYTES: usize = 64 << 10;
/// Past this, a reader's wants are forgotten. It repeats each when it next misses that cell.
const WANT_BYTES: usize = 4 << 20;

/// Gives a cell as it was before the entry at hand, if this node has that.
pub(super) type Bases<'a> = &'a mut dyn FnMut(SpaceId, &CellKey) -> Option<Option<Cell>>;

#[derive(Default)]
struct Reader {
    /// It has been told of every change after this entry.
    started: u64,
    /// `notices` are from the entries after this one.
    sent: u64,
    notices: Vec<Notice>,
    notice_bytes: usize,
    has_updates: bool,
    /// The last index and the size of each message that has not been acknowledged.
    in_flight: VecDeque<(u64, usize)>,
    in_flight_bytes: usize,
    wants: BTreeSet<CellKey>,
    want_bytes: usize,
    heard_ms: u64,
}

struct Audience {
    table: Arc<Table>,
    readers: BTreeMap<NodeId, Reader>,
    /// Of the readers that have any.
    hints: BTreeMap<NodeId, BTreeMap<CellKey, Hint>>,
}

#[derive(Default)]
pub(super) struct Readers {
    spaces: BTreeMap<SpaceId, Audience>,
    /// Whether an entry has been applied since the last [`Self::flush_updates`].
    has_news: bool,
}

/// The last entry that has been applied, and the version below which no snapshot is in use.
pub(super) type Reach = (u64, Version);

impl Readers {
    pub fn handle_follow(
        &mut self,
        cx: &mut Context,
        state: &LaneState,
        reach: Reach,
        node: NodeId,
        follow: Follow,
    ) {
        let Some(table) = state.tables.get(&follow.space.id) else { return };
        let new =
            || Audience { table: table.clone(), readers: BTreeMap::new(), hints: BTreeMap::new() };
        let (audience, applied) = (self.spaces.entry(follow.space.id).or_insert_with(new), reach.0);
        let reader = audience.readers.entry(node).or_insert_with(|| Reader::after(applied, 0));
        if follow.position == 0 {
            reader.started = applied;
        }
        reader.heard_ms = cx.now.steady_ms;
        while let Some((_, size)) = reader.in_flight.pop_front_if(|it| it.0 <= follow.position) {
            reader.in_flight_bytes -= size;
        }
        // By this the reader notices a gap, and learns the watermark, even if nothing changes.
        reader.flush(cx, (follow.space.id, node), reach);
        follow.wants.into_iter().for_each(|(key, is_wanted)| reader.want(key, is_wanted));
        match follow.hints {
            Some(hints) if hints.is_empty() => _ = audience.hints.remove(&node),
            Some(hints) => _ = audience.hints.insert(node, hints.into_iter().collect()),
            None => {}
        }
    }

    /// Gives each reader a notice of what the entry at `index` has changed outside its regions.
    pub fn offer(
        &mut self,
        cx: &Context,
        (catalog, state): (&Catalog, &LaneState),
        (index, commits): (u64, &[(Version, Logged<'_>)]),
        bases: Bases<'_>,
    ) {
        self.has_news = true;
        if state.tables_at == index {
            self.spaces.retain(|space, audience| {
                state.tables.get(space).map(|table| audience.follow(table, index)).is_some()
            });
        }
        for (version, commit) in commits {
            let Some(audience) = self.spaces.get_mut(&commit.space) else { continue };
            let policy = catalog.spaces.get(&commit.space).map(|space| space.replication);
            audience.offer(cx, policy.unwrap_or_default(), (*version, commit), bases);
        }
        let readers = self.spaces.values_mut().flat_map(|audience| audience.readers.values_mut());
        for reader in readers.filter(|it| it.notice_bytes > 0) {
            if reader.backlog() > 2 * cx.config.feed_window {
                (reader.started, reader.sent) = (index, index);
                (reader.notices, reader.notice_bytes, reader.has_updates) = Default::default();
            }
        }
    }

    /// Sends what should not wait. This node's own transactions take their snapshots unasked.
    pub fn flush_updates(&mut self, cx: &mut Context, reach: Reach) {
        let me = cx.me;
        if std::mem::take(&mut self.has_news) {
            self.flush_where(cx, reach, |node, reader| {
                node == me || reader.has_updates || reader.notice_bytes > BATCH_BYTES
            });
        }
    }

    /// Brings a reader up to the snapshot that it is about to be given.
    pub fn flush_for(&mut self, cx: &mut Context, reach: Reach, space: SpaceId, node: NodeId) {
        let reader = self.spaces.get_mut(&space).and_then(|it| it.readers.get_mut(&node));
        if let Some(reader) = reader.filter(|reader| reader.sent < reach.0) {
            reader.flush(cx, (space, node), reach);
        }
    }

    pub fn tick(&mut self, cx: &mut Context, reach: Reach) {
        self.spaces.retain(|_, Audience { readers, hints, .. }| {
            readers.retain(|_, reader| cx.since(reader.heard_ms) < SILENCE_MS);
            hints.retain(|node, _| readers.contains_key(node));
            !readers.is_empty()
        });
        self.flush_where(cx, reach, |_, reader| !reader.notices.is_empty());
    }

    fn flush_where(
        &mut self,
        cx: &mut Context,
        reach: Reach,
        is_due: impl Fn(NodeId, &Reader) -> bool,
    ) {
        for (&space, audience) in &mut self.spaces {
            for (&node, reader) in audience.readers.iter_mut().filter(|it| is_due(*it.0, it.1)) {
                reader.flush(cx, (space, node), reach);
            }
        }
    }
}

impl Audience {
    /// A node hears no more of a region that it has come to hold, so it is given a gap.
    fn follow(&mut self, table: &Arc<Table>, index: u64) {
        let old = std::mem::replace(&mut self.table, table.clone());
        for (&node, reader) in self.readers.iter_mut().filter(|_| table.changed_at == index) {
            if table.gives_more(&old, node) {
                *reader = Reader::after(index, reader.heard_ms);
            }
        }
    }

    fn offer(
        &mut self,
        cx: &Context,
        policy: Replication,
        (version, commit): (Version, &Logged<'_>),
        bases: Bases<'_>,
    ) {
        // A commit that changes blocks also rewrites their run's record, which names the head.
        let records = commit.writes.iter().filter(|_| !self.hints.is_empty());
        let owners: BTreeMap<_, _> = records.filter_map(|(key, _)| key.as_run()).collect();
        // What ran on the node that submitted it is in that node's replicas already.
        let author = commit.reply.is_empty().then_some(commit.id.session.node);
        for (key, bytes) in &commit.writes {
            let head = key.run_of().and_then(|run| owners.get(&run)).unwrap_or(key);
            let hints = self.hints.iter().filter_map(|(node, it)| Some((*node, *it.get(head)?)));
            let is_hinted = |node: NodeId| {
                hints.clone().any(|(giver, hint)| match hint {
                    Hint::Auto => false,
                    Hint::Mine => node == giver,
                    Hint::Validator => node == cx.me,
                    Hint::Everyone => true,
                })
            };
            let (region, mut whole, mut delta) = (self.table.region_of(key), None, None);
            for (&node, reader) in &mut self.readers {
                if region.holder_nodes().any(|holder| holder == node) {
                    continue;
                }
                let is_wanted = policy == Replication::Adaptive && reader.wants.contains(key);
                let is_update = match policy {
                    _ if author == Some(node) || reader.backlog() > cx.config.feed_window => false,
                    Replication::Update => true,
                    Replication::Invalidate => false,
                    Replication::Adaptive => is_wanted || is_hinted(node),
                };
                let news = match bytes {
                    None => News::Deleted,
                    Some(_) if !is_update => News::Stale,
                    Some(bytes) => {
                        let make = || Delta::between(bases(commit.space, key)?.as_ref(), bytes);
                        let has_base = |delta: &&Delta| {
                            is_wanted || delta.base.is_none_or(|it| it.index() > reader.started)
                        };
                        let takes_deltas =
                            node != cx.me && (is_wanted || policy == Replication::Update);
                        let delta = takes_deltas.then(|| delta.get_or_insert_with(make).as_ref());
                        let copy = || Bytes::copy_from_slice(bytes);
                        match delta.flatten().filter(has_base) {
                            Some(delta) => News::Delta(delta.clone()),
                            None => News::Bytes(whole.get_or_insert_with(copy).clone()),
                        }
                    }
                };
                reader.push(Notice { key: key.clone(), version, news });
            }
        }
    }
}

impl Reader {
    fn after(index: u64, heard_ms: u64) -> Self {
        Self { started: index, sent: index, heard_ms, ..Self::default() }
    }

    /// Past `feed_window` it gets only invalidations, and past twice that a gap.
    fn backlog(&self) -> usize {
        self.in_flight_bytes + self.notice_bytes
    }

    fn want(&mut self, key: CellKey, is_wanted: bool) {
        let size = 2 * size_of::<CellKey>() + key.as_bytes().len();
        if self.want_bytes > WANT_BYTES {
            (self.wants, self.want_bytes) = Default::default();
        }
        if !is_wanted {
            self.want_bytes -= usize::from(self.wants.remove(&key)) * size;
        } else if self.wants.insert(key) {
            self.want_bytes += size;
        }
    }

    fn push(&mut self, notice: Notice) {
        match notice.news {
            News::Stale => {}
            News::Deleted => self.want(notice.key.clone(), false),
            News::Bytes(_) | News::Delta(_) => self.has_updates = true,
        }
        self.notice_bytes += notice.size();
        self.notices.push(notice);
    }

    fn flush(
        &mut self,
        cx: &mut Context,
        (space, node): (SpaceId, NodeId),
        (to, watermark): Reach,
    ) {
        let (from, notices) =
            (std::mem::replace(&mut self.sent, to), std::mem::take(&mut self.notices));
        if let size @ 1.. = std::mem::take(&mut self.notice_bytes) {
            self.in_flight_bytes += size;
            self.in_flight.push_back((to, size));
        }
        self.has_updates = false;
        cx.send_for(space, node, Message::Notices(Notices { space, from, to, watermark, notices }));
    }
}
