//! The leader's side of the feeds, and what it knows of each holder.
//!
//! A holder that has the lane's log reads its changes from there. Any other is sent the changes to
//! its own regions and no more, so a write costs the same whatever the size of the cluster. A feed
//! is a cursor into the log: after a loss it goes back to where its holder stands.

use super::batch::Batch;
use super::logged::Logged;
use super::state::LaneState;
use crate::Table;
use crate::context::Context;
use crate::group::Group;
use crate::message::{Change, Feed, Message, Progress, Usage};
use atoll_model::{LaneId, NodeId, Prefix, SpaceId, Version, codec};
use bytes::Bytes;
use std::collections::{BTreeMap, VecDeque};

/// A holder reports at least every second.
const SILENCE_MS: u64 = 2_500;
/// The entries that a feed that is behind looks through in one go.
const CATCH_UP_ENTRIES: u64 = 1_024;

#[derive(Default)]
struct Follower {
    /// Its latest report, with when it came.
    report: Option<(u64, Progress)>,
    usage: BTreeMap<(SpaceId, Prefix), Usage>,
    /// The least `since` of its holdings, if it has any.
    oldest_holding: Option<u64>,
    /// `None` if it is not being fed.
    cursor: Option<Cursor>,
}

#[derive(Default)]
struct Cursor {
    /// The holder has been sent the entries up to here.
    sent: u64,
    /// `changes` are from the entries after `sent`, up to here.
    read: u64,
    changes: Vec<Change>,
    change_bytes: usize,
    tables_sent: u64,
    /// The last index and the size of each message that has not been acknowledged.
    in_flight: VecDeque<(u64, usize)>,
    in_flight_bytes: usize,
}

impl Cursor {
    fn has_room(&self, window: usize) -> bool {
        self.in_flight_bytes + self.change_bytes < window
    }
}

pub(super) struct Feeds {
    lane: LaneId,
    window: usize,
    started_ms: u64,
    followers: BTreeMap<NodeId, Follower>,
    /// Whether a report has differed from the one before it.
    has_news: bool,
}

impl Feeds {
    pub fn new(cx: &Context, lane: LaneId, state: &LaneState) -> Self {
        let mut feeds = Self {
            lane,
            window: cx.config.feed_window,
            started_ms: cx.now.steady_ms,
            followers: BTreeMap::new(),
            has_news: true,
        };
        feeds.note_tables(state);
        feeds
    }

    pub fn note_tables(&mut self, state: &LaneState) {
        self.followers.values_mut().for_each(|follower| follower.oldest_holding = None);
        state.tables.values().for_each(|table| self.note_new_table(table));
    }

    /// As [`Self::note_tables`], when no table has changed but for one that has been added.
    pub fn note_new_table(&mut self, table: &Table) {
        for holding in table.regions.iter().flat_map(|region| region.followers()) {
            let oldest = &mut self.followers.entry(holding.node).or_default().oldest_holding;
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
        let follower = self.followers.entry(from).or_default();
        if let Some(usage) = progress.usage.take() {
            let usage = usage.into_iter().map(|(space, prefix, it)| ((space, prefix), it));
            if !usage.clone().eq(follower.usage.iter().map(|(&region, &it)| (region, it))) {
                (follower.usage, self.has_news) = (usage.collect(), true);
            }
        }
        self.has_news |= follower.report.as_ref().is_none_or(|(_, known)| *known != progress);
        if progress.has_log && group.nodes().any(|node| node == from) {
            follower.cursor = None;
        } else if let Some(cursor) = follower.cursor.as_mut().filter(|_| !progress.rewind) {
            while let Some((_, size)) =
                cursor.in_flight.pop_front_if(|it| it.0 <= progress.position)
            {
                cursor.in_flight_bytes -= size;
            }
        } else {
            let (sent, tables_sent) = (progress.position, progress.tables_at);
            follower.cursor = Some(Cursor { sent, read: sent, tables_sent, ..Cursor::default() });
        }
        follower.report = Some((cx.now.steady_ms, progress));
    }

    /// Whether a holder is silent, or has said anything new since this was last asked.
    pub fn take_news(&mut self, cx: &Context) -> bool {
        let is_any_silent = self.holders().any(|node| self.report(cx, node).is_none());
        std::mem::replace(&mut self.has_news, is_any_silent) || is_any_silent
    }

    /// Shares out the commits of the entry at `index` among the feeds that have read up to it.
    pub fn offer(&mut self, state: &LaneState, index: u64, commits: &[(Version, Logged<'_>)]) {
        let mut cursors: Vec<_> = (self.followers.iter_mut())
            .filter_map(|(node, follower)| Some((*node, follower.cursor.as_mut()?)))
            .filter(|(_, cursor)| cursor.read + 1 == index && cursor.has_room(self.window))
            .collect();
        if cursors.is_empty() {
            return;
        }
        cursors.iter_mut().for_each(|(_, cursor)| cursor.read = index);
        for (version, commit) in commits {
            let Some(table) = state.tables.get(&commit.space) else { continue };
            for (key, bytes) in &commit.writes {
                for holding in table.region_of(key).followers() {
                    let Ok(at) = cursors.binary_search_by_key(&holding.node, |it| it.0) else {
                        continue;
                    };
                    let bytes = bytes.map(Bytes::copy_from_slice);
                    let cursor = &mut cursors[at].1;
                    cursor.change_bytes +=
                        size_of::<Change>() + bytes.as_ref().map_or(0, Bytes::len);
                    cursor.changes.push(Change {
                        space: commit.space,
                        key: key.clone(),
                        version: *version,
                        bytes,
                    });
                }
            }
        }
    }

    /// Lets feeds that are behind read on in the log.
    pub fn catch_up(&mut self, group: &Group, state: &LaneState) {
        let (first, applied) = (group.base().index, group.applied());
        let mut next = applied + 1;
        for follower in self.followers.values_mut() {
            let Some(cursor) = &mut follower.cursor else { continue };
            // The log is never trimmed past what a holder needs, so only a late report can point
            // before its start. The holder then sees a gap, and asks again.
            let start = follower.oldest_holding.unwrap_or(applied).max(first);
            if cursor.read < start {
                *cursor = Cursor {
                    sent: start,
                    read: start,
                    tables_sent: cursor.tables_sent,
                    ..Cursor::default()
                };
            }
            if cursor.has_room(self.window) {
                next = next.min(cursor.read + 1);
            }
        }
        for index in (next..=applied).take(CATCH_UP_ENTRIES as usize) {
            let batch = Batch::of(group.entry(index).expect("the log has what follows its base"));
            self.offer(state, index, &batch.map(|batch| batch.commits(index)).unwrap_or_default());
        }
    }

    /// Sends what there is to send. Those that `insist` picks get a message even if all that it
    /// says is how far the log has come.
    pub fn flush(
        &mut self,
        cx: &mut Context,
        group: &Group,
        state: &LaneState,
        insist: impl Fn(NodeId, u64) -> bool,
    ) {
        for (&node, follower) in &mut self.followers {
            let Some(cursor) = &mut follower.cursor else { continue };
            let wanted = follower.report.as_ref().map_or(0, |(_, report)| report.wanted);
            let is_awaited = cursor.sent < wanted && cursor.sent < cursor.read;
            let has_news = !cursor.changes.is_empty() || cursor.tables_sent < state.tables_at;
            if !(has_news || is_awaited || insist(node, cursor.sent)) {
                continue;
            }
            let changed =
                state.tables.iter().filter(|(_, table)| table.changed_at > cursor.tables_sent);
            let changed =
                changed.take(if cursor.tables_sent < state.tables_at { usize::MAX } else { 0 });
            let feed = Feed {
                lane: self.lane,
                from: cursor.sent,
                to: cursor.read,
                oldest_holding: follower.oldest_holding.unwrap_or(group.applied()),
                tables_from: cursor.tables_sent.min(state.tables_at),
                tables_to: state.tables_at,
                tables: changed.map(|(&space, table)| (space, table.clone())).collect(),
                changes: std::mem::take(&mut cursor.changes),
            };
            if cursor.change_bytes > 0 {
                cursor.in_flight_bytes += cursor.change_bytes;
                cursor.in_flight.push_back((cursor.read, std::mem::take(&mut cursor.change_bytes)));
            }
            (cursor.sent, cursor.tables_sent) =
                (cursor.read, cursor.tables_sent.max(state.tables_at));
            for change in &feed.changes {
                cx.count_sent(change.space, codec::encoded_len(change));
            }
            cx.send(node, Message::Feed(feed));
        }
    }

    /// Stops feeding the silent, and forgets those of them that hold nothing.
    pub fn drop_silent(&mut self, cx: &Context) {
        self.followers.retain(|_, follower| {
            let is_heard = follower.fresh_report(cx).is_some();
            follower.cursor.take_if(|_| !is_heard);
            is_heard || follower.oldest_holding.is_some()
        });
    }

    /// The nodes that hold or copy any region.
    pub fn holders(&self) -> impl Iterator<Item = NodeId> {
        self.needs().map(|(node, _)| node)
    }

    /// Each holder, with the index after which it needs the log.
    pub fn needs(&self) -> impl Iterator<Item = (NodeId, u64)> {
        self.followers.iter().filter_map(|(&node, follower)| {
            let durable = follower.report.as_ref().map_or(0, |(_, report)| report.durable);
            Some((node, durable.max(follower.oldest_holding?)))
        })
    }

    /// A node's report, if it is recent.
    pub fn report(&self, cx: &Context, node: NodeId) -> Option<&Progress> {
        self.followers.get(&node)?.fresh_report(cx)
    }

    /// Whether a node has had time to report, and has not.
    pub fn is_silent(&self, cx: &Context, node: NodeId) -> bool {
        self.report(cx, node).is_none() && cx.since(self.started_ms) >= SILENCE_MS
    }

    /// The reports of the nodes that can take no more data, for now or until there is room.
    pub fn unready(&self, cx: &Context) -> impl Iterator<Item = (NodeId, &Progress)> {
        let reports =
            self.followers.iter().filter_map(|(&id, it)| Some((id, it.fresh_report(cx)?)));
        reports.filter(|(_, report)| report.full.is_some() || report.is_pressed)
    }

    /// A region's size, and its reads on all of `holders` together.
    pub fn usage(
        &self,
        space: SpaceId,
        region: Prefix,
        holders: impl Iterator<Item = NodeId>,
    ) -> Option<Usage> {
        let reported =
            holders.filter_map(|node| self.followers.get(&node)?.usage.get(&(space, region)));
        reported.copied().reduce(|a, b| Usage {
            bytes: a.bytes.max(b.bytes),
            objects: a.objects.max(b.objects),
            reads_per_second: a.reads_per_second + b.reads_per_second,
            is_spilled: a.is_spilled || b.is_spilled,
        })
    }
}

impl Follower {
    fn fresh_report(&self, cx: &Context) -> Option<&Progress> {
        self.report
            .as_ref()
            .filter(|(heard_ms, _)| cx.since(*heard_ms) < SILENCE_MS)
            .map(|it| &it.1)
    }
}
