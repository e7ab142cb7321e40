//! Change data capture: the followers of a lane's committed log.
//!
//! A follower has a cursor, which is an index of the log, and ranges of cells that it cares about.
//! The leader decodes each entry once, as it applies it, and finds the followers of each change
//! through an index of their ranges. So a follower costs a write nothing unless it is concerned.
//!
//! | Follower | Ranges, and their index | Gets | After a loss |
//! |---|---|---|---|
//! | A holder without the log ([`feeds`]) | Its regions, by the space's table | Changes, pushed | It is rewound |
//! | A node with replicas ([`notices`]) | The cells that it has read in other regions, by their [`places`] | Updates or invalidations, pushed | It starts over, empty |
//! | A waiting transaction, or a node's watches ([`subscriptions`]) | Keys, by a prefix index | One reply, at the first change | It asks again |
//! | A backup, or a watch that is behind ([`read_log`]) | Keys | What the log has, at once | It asks again |
//!
//! The first two share the flow control of a [`buffer`]. The last two keep their own cursors, so
//! any leader can serve them for as long as [`retention`] keeps the log. Followers see only
//! committed entries, in order. All else here dies with the leader's term.

mod buffer;
mod feeds;
mod notices;
mod places;
mod retention;
mod subscriptions;

pub(super) use feeds::Feeds;
pub(super) use retention::Retention;

use super::LaneLog;
use super::batch::{Batch, Decoded};
use crate::ReadSet;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::{Answer, Change, LogRead, Message, ReplyTo, Until};
use atoll_model::{Code, Error, Head, LaneId, Result, SpaceId, Version};
use bytes::Bytes;
use notices::{Bases, Notifier};
use subscriptions::{Kind, Subscription, Subscriptions};

/// An answer ends with the entry that takes it past this much of the log.
const ANSWER_BYTES: usize = 2 << 20;

pub(super) struct Followers {
    lane: LaneId,
    pub feeds: Feeds,
    pub notifier: Notifier,
    subscriptions: Subscriptions,
}

impl Followers {
    pub fn new(cx: &Context, lane: LaneId, log: &LaneLog) -> Self {
        let (notifier, subscriptions) = Default::default();
        Self { lane, feeds: Feeds::new(cx, lane, &log.state), notifier, subscriptions }
    }

    /// Hands the changes of an entry that has just been applied to those who follow them.
    pub fn offer(
        &mut self,
        cx: &Context,
        log: &LaneLog,
        catalog: &Catalog,
        entry: &Decoded<'_>,
        bases: Bases<'_>,
    ) {
        self.feeds.offer(&log.state, entry);
        self.notifier.offer(cx, catalog, &log.state, entry, bases);
        self.subscriptions.offer(entry);
    }

    /// Wakes a transaction once any of `reads` is written after `snapshot`. If that may have
    /// happened already, it is woken once the log is applied up to `overtaken_at`.
    pub fn wait(
        &mut self,
        reply_to: ReplyTo,
        space: SpaceId,
        reads: ReadSet,
        snapshot: Version,
        overtaken_at: Option<u64>,
    ) {
        let (cells, kind) = (reads.into(), Kind::Wait);
        let wait = Subscription { space, cells, after: snapshot, kind, age_ms: 0 };
        match overtaken_at {
            Some(index) => self.subscriptions.fire_at(index, reply_to, wait),
            None => self.subscriptions.add(reply_to, wait),
        }
    }

    /// Answers a read of the log, now or, if it is a long poll that finds nothing, later.
    pub fn read(&mut self, cx: &mut Context, log: &mut LaneLog, reply_to: ReplyTo, read: LogRead) {
        let LogRead { space, cells, after, until, slot } = read;
        let applied = log.group.applied();
        let (after, to) = match until {
            Until::Index(to) => (after.unwrap_or(applied), to),
            Until::End | Until::Change => (after.unwrap_or(applied), applied),
        };
        let retained = log.retention.retain(cx, space, after, slot);
        match retained.and_then(|()| read_log(log, space, &cells, after, to)) {
            Ok(Answer::Changes { to, changes })
                if until == Until::Change && changes.is_empty() && to == applied =>
            {
                let (after, kind) = (Version::end_of(applied), Kind::LongPoll);
                self.subscriptions
                    .add(reply_to, Subscription { space, cells, after, kind, age_ms: 0 });
            }
            answer => reply_to.answer(cx, self.lane, answer),
        }
    }

    /// Replies to the subscriptions that have fired.
    pub fn reply(&mut self, cx: &mut Context, log: &LaneLog) {
        let (lane, applied) = (self.lane, log.group.applied());
        for (reply_to, fired) in self.subscriptions.take_fired(applied) {
            let Subscription { space, cells, after, kind, .. } = fired;
            match kind {
                Kind::Wait => cx.send(reply_to.node, Message::Woken { lane, id: reply_to.id }),
                Kind::LongPoll => {
                    let answer = read_log(log, space, &cells, after.index(), applied);
                    reply_to.answer(cx, lane, answer);
                }
            }
        }
    }

    pub fn tick(&mut self, cx: &mut Context, log: &LaneLog, watermark: Version) {
        self.feeds.catch_up(&log.group, &log.state);
        self.notifier.tick(cx, log.group.applied(), watermark);
        self.subscriptions.tick(log.group.applied());
    }
}

/// The changes of `cells` in the entries after `after` and up to `to`, or in as many as fit.
fn read_log(log: &LaneLog, space: SpaceId, cells: &ReadSet, after: u64, to: u64) -> Result<Answer> {
    let LaneLog { group, state, .. } = log;
    if after < group.base().index {
        let message = "the changes since that version are no longer kept; \
                       start a new watch, and then read the objects again";
        return Err(Error::new(Code::TooFarBehind, message));
    }
    let (mut changes, mut size, mut index) = (Vec::new(), 0, after);
    while index < to.min(group.applied()) && size < ANSWER_BYTES {
        index += 1;
        let entry = group.entry(index).expect("the log has what follows its base");
        size += size_of_val(entry) + entry.data.len();
        let commits = Decoded::new(index, Batch::of(entry).as_ref()).commits;
        for (version, commit) in commits.into_iter().filter(|it| it.1.space == space) {
            for (key, bytes) in commit.writes.into_iter().filter(|(key, _)| cells.covers(key)) {
                let bytes = bytes.map(|bytes| without_time_offset(bytes, state.time_offset_ms));
                changes.push(Change { space, key, version, bytes });
            }
        }
    }
    Ok(Answer::Changes { to: index, changes })
}

/// A cell's bytes, with its expiry time as users see it.
fn without_time_offset(bytes: &[u8], offset_ms: u64) -> Bytes {
    let is_shifted = offset_ms > 0 && Head::expiry_of(bytes).is_some();
    match is_shifted.then(|| Head::decode(bytes.to_vec())) {
        Some(Ok(head)) => head.without_time_offset(offset_ms).encode().into(),
        _ => Bytes::copy_from_slice(bytes),
    }
}
