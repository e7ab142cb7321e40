//! The leader's side of the feeds, and what it knows of each holder.
//!
//! A holder that has the lane's log reads its changes from there. Any other is sent the changes to
//! its own regions and no more, so a write costs the same whatever the size of the cluster. A feed
//! is a cursor into the log: after a loss it goes back to where its holder stands.

use super::buffer::SendBuffer;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::group::Group;
use crate::lane::batch::{Batch, Decoded};
use crate::lane::state::LaneState;
use crate::message::{Change, Feed, Message, Progress, Usage};
use crate::table::{Region, Table};
use atoll_model::item::Size;
use atoll_model::{LaneId, NodeId, Prefix, SpaceId, api, codec};
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// A holder reports at least every second.
const SILENCE_MS: u64 = 2_500;
/// The entries that a feed that is behind looks through in one go.
const CATCH_UP_ENTRIES: u64 = 1_024;

#[derive(Default)]
struct HolderState {
    /// Its latest report, with when it came.
    report: Option<(u64, Progress)>,
    usage: BTreeMap<(SpaceId, Prefix), Usage>,
    /// The least `since` of its holdings, if it has any.
    oldest_holding: Option<u64>,
    /// `None` if it is not being fed.
    cursor: Option<Cursor>,
}

struct Cursor {
    /// The buffer has the changes of the entries up to here.
    read: u64,
    buffer: SendBuffer<Change>,
    tables_sent: u64,
}

impl Cursor {
    fn after(index: u64, tables_sent: u64) -> Self {
        Self { read: index, buffer: SendBuffer::after(index), tables_sent }
    }
}

pub(in crate::lane) struct Feeds {
    lane: LaneId,
    window: usize,
    started_ms: u64,
    holders: BTreeMap<NodeId, HolderState>,
    /// Whether a report has differed from the one before it.
    has_news: bool,
}

impl Feeds {
    pub fn new(cx: &Context, lane: LaneId, state: &LaneState) -> Self {
        let mut feeds = Self {
            lane,
            window: cx.config.feed_window,
            started_ms: cx.now.steady_ms,
            holders: BTreeMap::new(),
            has_news: true,
        };
        feeds.note_tables(state, None);
        feeds
    }

    /// `added` has the new tables, if no other has changed.
    pub fn note_tables(&mut self, state: &LaneState, added: Option<Vec<Arc<Table>>>) {
        if let Some(added) = added {
            return added.iter().for_each(|table| self.note_table(table));
        }
        self.holders.values_mut().for_each(|holder| holder.oldest_holding = None);
        state.tables.values().for_each(|table| self.note_table(table));
    }

    fn note_table(&mut self, table: &Table) {
        for holding in table.regions.iter().flat_map(|region| region.followers()) {
            let oldest = &mut self.holders.entry(holding.node).or_default().oldest_holding;
            *oldest = Some(holding.since.min(oldest.unwrap_or(u64::MAX)));
        }
    }

    pub fn handle_progress(
        &mut self,
        cx: &Context,
        group: &Group,
        from: NodeId,
        mut progress: Progress,
    ) {
        let holder = self.holders.entry(from).or_default();
        if let Some(usage) = progress.usage.take() {
            let usage = usage.into_iter().map(|(space, prefix, it)| ((space, prefix), it));
            if !usage.clone().eq(holder.usage.iter().map(|(&region, &it)| (region, it))) {
                (holder.usage, self.has_news) = (usage.collect(), true);
            }
        }
        self.has_news |= holder.report.as_ref().is_none_or(|(_, known)| *known != progress);
        if progress.has_log && group.nodes().any(|node| node == from) {
            holder.cursor = None;
        } else if let Some(cursor) = holder.cursor.as_mut().filter(|_| !progress.rewind) {
            cursor.buffer.acknowledge(progress.position);
        } else {
            holder.cursor = Some(Cursor::after(progress.position, progress.tables_at));
        }
        holder.report = Some((cx.now.steady_ms, progress));
    }

    /// Whether a holder is silent, or has said anything new since this was last asked.
    pub fn take_news(&mut self, cx: &Context) -> bool {
        let is_any_silent = self.holders().any(|node| self.report(cx, node).is_none());
        std::mem::replace(&mut self.has_news, is_any_silent) || is_any_silent
    }

    /// Shares out the commits of an entry among the feeds that have read up to it.
    pub fn offer(&mut self, state: &LaneState, entry: &Decoded<'_>) {
        let mut cursors: Vec<_> = (self.holders.iter_mut())
            .filter_map(|(node, holder)| Some((*node, holder.cursor.as_mut()?)))
            .filter(|(_, it)| it.read + 1 == entry.index && it.buffer.backlog() < self.window)
            .collect();
        if cursors.is_empty() {
            return;
        }
        cursors.iter_mut().for_each(|(_, cursor)| cursor.read = entry.index);
        for (version, commit) in &entry.commits {
            let Some(table) = state.tables.get(&commit.space) else { continue };
            for (key, bytes) in &commit.writes {
                for holding in table.region_of(key).followers() {
                    let Ok(at) = cursors.binary_search_by_key(&holding.node, |it| it.0) else {
                        continue;
                    };
                    let size = size_of::<Change>() + bytes.map_or(0, <[u8]>::len);
                    let (key, bytes) = (key.clone(), bytes.map(Bytes::copy_from_slice));
                    let change = Change { space: commit.space, key, version: *version, bytes };
                    cursors[at].1.buffer.push(change, size);
                }
            }
        }
    }

    /// Lets feeds that are behind read on in the log.
    pub fn catch_up(&mut self, group: &Group, state: &LaneState) {
        let (first, applied) = (group.base().index, group.applied());
        let mut next = applied + 1;
        for holder in self.holders.values_mut() {
            let Some(cursor) = &mut holder.cursor else { continue };
            // The log is never trimmed past what a holder needs, so only a late report can point
            // before its start. The holder then sees a gap, and asks again.
            let start = holder.oldest_holding.unwrap_or(applied).max(first);
            if cursor.read < start {
                *cursor = Cursor::after(start, cursor.tables_sent);
            }
            if cursor.buffer.backlog() < self.window {
                next = next.min(cursor.read + 1);
            }
        }
        for index in (next..=applied).take(CATCH_UP_ENTRIES as usize) {
            let batch = Batch::of(group.entry(index).expect("the log has what follows its base"));
            self.offer(state, &Decoded::new(index, batch.as_ref()));
        }
    }

    /// Sends what there is to send. Those for which it `is_forced` get a message even if all that
    /// it says is how far the log has come.
    pub fn flush(
        &mut self,
        cx: &mut Context,
        group: &Group,
        state: &LaneState,
        is_forced: impl Fn(NodeId, u64) -> bool,
    ) {
        for (&node, holder) in &mut self.holders {
            let Some(cursor) = &mut holder.cursor else { continue };
            let wanted = holder.report.as_ref().map_or(0, |(_, report)| report.wanted);
            let sent = cursor.buffer.sent();
            let is_awaited = sent < wanted && sent < cursor.read;
            let has_news = cursor.buffer.unsent_bytes() > 0 || cursor.tables_sent < state.tables_at;
            if !(has_news || is_awaited || is_forced(node, sent)) {
                continue;
            }
            let changed =
                state.tables.iter().filter(|(_, table)| table.changed_at > cursor.tables_sent);
            let changed =
                changed.take(if cursor.tables_sent < state.tables_at { usize::MAX } else { 0 });
            let feed = Feed {
                lane: self.lane,
                from: sent,
                to: cursor.read,
                oldest_holding: holder.oldest_holding.unwrap_or(group.applied()),
                tables_from: cursor.tables_sent.min(state.tables_at),
                tables_to: state.tables_at,
                tables: changed.map(|(&space, table)| (space, table.clone())).collect(),
                changes: cursor.buffer.take(cursor.read),
            };
            cursor.tables_sent = cursor.tables_sent.max(state.tables_at);
            for change in &feed.changes {
                cx.count_sent(change.space, codec::encoded_len(change));
            }
            cx.send(node, Message::Feed(feed));
        }
    }

    /// Stops feeding the silent, and forgets those of them that hold nothing.
    pub fn drop_silent(&mut self, cx: &Context) {
        self.holders.retain(|_, holder| {
            let is_heard = holder.fresh_report(cx).is_some();
            holder.cursor.take_if(|_| !is_heard);
            is_heard || holder.oldest_holding.is_some()
        });
    }

    /// The nodes that hold or copy any region.
    pub fn holders(&self) -> impl Iterator<Item = NodeId> {
        self.needs().map(|(node, _)| node)
    }

    /// Those, and the group's members.
    pub fn nodes_in_use(&self, group: &Group) -> BTreeSet<NodeId> {
        group.nodes().chain(self.holders()).collect()
    }

    /// Each holder, with the index after which it needs the log.
    pub fn needs(&self) -> impl Iterator<Item = (NodeId, u64)> {
        self.holders.iter().filter_map(|(&node, holder)| {
            let durable = holder.report.as_ref().map_or(0, |(_, report)| report.durable);
            Some((node, durable.max(holder.oldest_holding?)))
        })
    }

    /// A node's report, if it is recent.
    pub fn report(&self, cx: &Context, node: NodeId) -> Option<&Progress> {
        self.holders.get(&node)?.fresh_report(cx)
    }

    /// Whether a node has had time to report, and has not.
    pub fn is_silent(&self, cx: &Context, node: NodeId) -> bool {
        self.report(cx, node).is_none() && cx.since(self.started_ms) >= SILENCE_MS
    }

    /// The reports of the nodes that can take no more data, for now or until there is room.
    pub fn unready(&self, cx: &Context) -> impl Iterator<Item = (NodeId, &Progress)> {
        let reports = self.holders.iter().filter_map(|(&id, it)| Some((id, it.fresh_report(cx)?)));
        reports.filter(|(_, report)| {
            report.full.is_some() || report.is_pressed || report.is_reclaiming
        })
    }

    /// The lowest rate of writes that any holder has asked for.
    pub fn max_rate(&self, cx: &Context) -> Option<u64> {
        self.holders.values().filter_map(|holder| holder.fresh_report(cx)?.max_rate).min()
    }

    /// A region's size, and its reads on all its holders together.
    pub fn usage(&self, space: SpaceId, region: &Region) -> Option<Usage> {
        let reported = |node| self.holders.get(&node)?.usage.get(&(space, region.prefix));
        region.holder_nodes().filter_map(reported).copied().reduce(|a, b| Usage {
            bytes: a.bytes.max(b.bytes),
            objects: a.objects.max(b.objects),
            reads_per_second: a.reads_per_second + b.reads_per_second,
            is_spilled: a.is_spilled || b.is_spilled,
        })
    }

    /// One copy of a space, if the holders of all its regions have reported.
    pub fn size_of(&self, state: &LaneState, space: SpaceId) -> Option<Size> {
        let mut size = Size::default();
        for region in &state.tables.get(&space)?.regions {
            let usage = self.usage(space, region)?;
            size += Size { items: usage.objects, bytes: usage.bytes };
        }
        Some(size)
    }

    /// Every space's regions, with their holders and sizes.
    pub fn layout(&self, state: &LaneState, catalog: &Catalog) -> Vec<api::PlacedSpace> {
        let placed = state.tables.iter().filter_map(|(&space, table)| {
            let regions = table.regions.iter().map(|it| api::Region {
                prefix: it.prefix.to_string(),
                holders: it.holder_nodes().map(|node| node.to_string()).collect(),
                incoming: it.incoming.iter().map(|holding| holding.node.to_string()).collect(),
                bytes: self.usage(space, it).map_or(0, |usage| usage.bytes),
            });
            Some(api::PlacedSpace { name: catalog.label(space)?, regions: regions.collect() })
        });
        placed.collect()
    }
}

impl HolderState {
    fn fresh_report(&self, cx: &Context) -> Option<&Progress> {
        self.report
            .as_ref()
            .filter(|(heard_ms, _)| cx.since(*heard_ms) < SILENCE_MS)
            .map(|it| &it.1)
    }
}
