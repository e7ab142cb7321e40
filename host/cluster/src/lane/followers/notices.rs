//! The leader's side of the replicas: who follows each space, and what each is told of a change.
//!
//! A reader is told only of the cells that it has read or written, unless the policy or a hint sends it
//! the new bytes. It names a cell only after it has fetched it, so the answer says when that last changed.
//!
//! Updates leave with the commit. Invalidations wait until their reader takes a snapshot, or for
//! the next tick, so a reader that wants nothing costs few messages.

use super::buffer::SendBuffer;
use super::places::Places;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::lane::LaneLog;
use crate::lane::batch::Decoded;
use crate::lane::logged::Logged;
use crate::lane::state::LaneState;
use crate::lane::window::Window;
use crate::message::{Delta, Effect, Follow, Message, Notice, Notices};
use crate::replicas::FOLLOW_MS;
use crate::{SpaceRef, Table};
use atoll_model::api::Replication;
use atoll_model::{Cell, CellKey, Hint, NodeId, SpaceId, Version};
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

const SILENCE_MS: u64 = 6 * FOLLOW_MS;
/// Invalidations wait no longer once they take this much.
const BATCH_BYTES: usize = 64 << 10;
/// Past this, a reader's wants are forgotten. It repeats each when it next misses that cell.
const WANT_BYTES: usize = 4 << 20;

/// Gives a cell as it was before the entry at hand, if this node has that.
pub(super) type Bases<'a> = &'a mut dyn FnMut(SpaceId, &CellKey) -> Option<Option<Cell>>;

struct Reader {
    stream: u64,
    places: Places,
    /// It has missed no notice after this entry.
    started: u64,
    buffer: SendBuffer<Notice>,
    has_updates: bool,
    confirmed: Vec<(CellKey, Version)>,
    wants: BTreeSet<CellKey>,
    want_bytes: usize,
    heard_ms: u64,
}

struct SpaceReaders {
    space: SpaceRef,
    table: Arc<Table>,
    readers: BTreeMap<NodeId, Reader>,
    /// Of the readers that have any.
    hints: BTreeMap<NodeId, BTreeMap<CellKey, Hint>>,
}

#[derive(Default)]
pub(in crate::lane) struct Notifier {
    spaces: BTreeMap<SpaceId, SpaceReaders>,
    /// Whether an entry has been applied since the last [`Self::flush_updates`].
    has_news: bool,
}

impl Notifier {
    pub fn handle_follow(
        &mut self,
        cx: &mut Context,
        (log, window): (&LaneLog, &Window),
        watermark: Version,
        node: NodeId,
        follow: Follow,
    ) {
        let (space, applied) = (follow.space, log.group.applied());
        let Some(table) = log.state.tables.get(&space.id) else { return };
        let followed = self.spaces.entry(space.id).or_insert_with(|| SpaceReaders {
            space,
            table: table.clone(),
            readers: BTreeMap::new(),
            hints: BTreeMap::new(),
        });
        let new = || Reader::new(cx.rng.u64(..), applied, 0);
        let reader = followed.readers.entry(node).or_insert_with(new);
        if follow.position == 0 {
            reader.started = applied;
        }
        reader.heard_ms = cx.now.steady_ms;
        reader.buffer.acknowledge(follow.position);
        for (key, is_wanted) in follow.wants {
            let last = window.find(space.id, &key, log.applied_version());
            reader.confirmed.push((key.clone(), last.map_or(window.watermark(), |it| it.version)));
            reader.places.insert(key.place());
            reader.want(key, is_wanted);
        }
        // By this the reader notices a gap, and learns the watermark, even if nothing changes.
        reader.flush(cx, space, node, applied, watermark);
        match follow.hints {
            Some(hints) if hints.is_empty() => _ = followed.hints.remove(&node),
            Some(hints) => _ = followed.hints.insert(node, hints.into_iter().collect()),
            None => {}
        }
    }

    /// Gives each reader a notice of what an entry has changed of the cells that it follows.
    pub fn offer(
        &mut self,
        cx: &Context,
        catalog: &Catalog,
        state: &LaneState,
        &Decoded { index, ref commits }: &Decoded<'_>,
        bases: Bases<'_>,
    ) {
        self.has_news = true;
        if state.tables_at == index {
            self.spaces.retain(|space, followed| {
                state.tables.get(space).map(|table| followed.follow(table, index)).is_some()
            });
        }
        for (version, commit) in commits {
            let Some(followed) = self.spaces.get_mut(&commit.space) else { continue };
            let policy = catalog.spaces.get(&commit.space).map(|space| space.replication);
            followed.offer(cx, policy.unwrap_or_default(), *version, commit, bases);
        }
        let readers = self.spaces.values_mut().flat_map(|followed| followed.readers.values_mut());
        // Past `feed_window` a reader gets only invalidations, and past twice that a gap.
        for reader in readers.filter(|it| it.buffer.unsent_bytes() > 0) {
            if reader.buffer.backlog() > 2 * cx.config.feed_window {
                reader.buffer.skip_to(index);
                (reader.started, reader.has_updates) = (index, false);
            }
        }
    }

    /// Sends what should not wait. This node's own transactions take their snapshots unasked.
    pub fn flush_updates(&mut self, cx: &mut Context, applied: u64, watermark: Version) {
        let me = cx.me;
        if std::mem::take(&mut self.has_news) {
            self.flush_where(cx, applied, watermark, |node, reader| {
                node == me || reader.has_updates || reader.buffer.unsent_bytes() > BATCH_BYTES
            });
        }
    }

    /// Brings a reader up to the snapshot that it is about to be given.
    pub fn flush_for(
        &mut self,
        cx: &mut Context,
        space: SpaceId,
        node: NodeId,
        applied: u64,
        watermark: Version,
    ) {
        let Some(SpaceReaders { space, readers, .. }) = self.spaces.get_mut(&space) else { return };
        if let Some(reader) = readers.get_mut(&node).filter(|it| it.buffer.sent() < applied) {
            reader.flush(cx, *space, node, applied, watermark);
        }
    }

    pub fn tick(&mut self, cx: &mut Context, applied: u64, watermark: Version) {
        self.spaces.retain(|_, SpaceReaders { readers, hints, .. }| {
            readers.retain(|_, reader| cx.since(reader.heard_ms) < SILENCE_MS);
            hints.retain(|node, _| readers.contains_key(node));
            !readers.is_empty()
        });
        self.flush_where(cx, applied, watermark, |_, reader| reader.buffer.unsent_bytes() > 0);
    }

    fn flush_where(
        &mut self,
        cx: &mut Context,
        applied: u64,
        watermark: Version,
        is_due: impl Fn(NodeId, &Reader) -> bool,
    ) {
        for SpaceReaders { space, readers, .. } in self.spaces.values_mut() {
            for (&node, reader) in readers.iter_mut().filter(|it| is_due(*it.0, it.1)) {
                reader.flush(cx, *space, node, applied, watermark);
            }
        }
    }
}

impl SpaceReaders {
    /// A node hears no more of a region that it has come to hold, so it is given a gap.
    fn follow(&mut self, table: &Arc<Table>, index: u64) {
        let old = std::mem::replace(&mut self.table, table.clone());
        for (&node, reader) in self.readers.iter_mut().filter(|_| table.changed_at == index) {
            if table.gives_more(&old, node) {
                *reader = Reader::new(reader.stream.wrapping_add(1), index, reader.heard_ms);
            }
        }
    }

    fn offer(
        &mut self,
        cx: &Context,
        policy: Replication,
        version: Version,
        commit: &Logged<'_>,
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
            let place = key.place();
            for (&node, reader) in &mut self.readers {
                if region.holder_nodes().any(|holder| holder == node) {
                    continue;
                }
                let is_wanted = policy == Replication::Adaptive && reader.wants.contains(key);
                let is_slow = reader.buffer.backlog() > cx.config.feed_window;
                let is_update = match policy {
                    _ if author == Some(node) || is_slow => false,
                    Replication::Update => true,
                    Replication::Invalidate => false,
                    Replication::Adaptive => is_wanted || is_hinted(node),
                };
                if is_update || author == Some(node) {
                    reader.places.insert(place);
                } else if !reader.places.contains(place) {
                    continue;
                }
                let effect = match bytes {
                    None => Effect::Deleted,
                    Some(_) if !is_update => Effect::Invalidated,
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
                            Some(delta) => Effect::Delta(delta.clone()),
                            None => Effect::Bytes(whole.get_or_insert_with(copy).clone()),
                        }
                    }
                };
                reader.push(Notice { key: key.clone(), version, effect });
            }
        }
    }
}

impl Reader {
    fn new(stream: u64, index: u64, heard_ms: u64) -> Self {
        Self {
            stream,
            places: Places::default(),
            started: index,
            buffer: SendBuffer::after(index),
            has_updates: false,
            confirmed: Vec::new(),
            wants: BTreeSet::new(),
            want_bytes: 0,
            heard_ms,
        }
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
        match notice.effect {
            Effect::Invalidated => {}
            Effect::Deleted => self.want(notice.key.clone(), false),
            Effect::Bytes(_) | Effect::Delta(_) => self.has_updates = true,
        }
        let size = notice.size();
        self.buffer.push(notice, size);
    }

    fn flush(
        &mut self,
        cx: &mut Context,
        space: SpaceRef,
        node: NodeId,
        to: u64,
        watermark: Version,
    ) {
        let (from, notices) = (self.buffer.sent(), self.buffer.take(to));
        self.has_updates = false;
        let (stream, confirmed) = (self.stream, std::mem::take(&mut self.confirmed));
        let notices = Notices { space, stream, from, to, watermark, notices, confirmed };
        cx.send_for(space.id, node, Message::Notices(notices));
    }
}
