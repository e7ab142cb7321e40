//! Raft's messages and entries in our own encoding, so that no peer's bytes reach a protobuf parser.

use crate::message::{RaftKind, RaftMessage};
use atoll_store::log::{Base, Entry, PeerId};
use raft::eraftpb::{self, ConfState, EntryType, MessageType};

macro_rules! kinds {
    ($($ours:ident = $theirs:ident,)*) => {
        impl RaftKind {
            fn from_raft(kind: MessageType) -> Option<Self> {
                match kind {
                    $(MessageType::$theirs => Some(Self::$ours),)*
                    _ => None,
                }
            }

            fn to_raft(self) -> MessageType {
                match self {
                    $(Self::$ours => MessageType::$theirs,)*
                }
            }
        }
    };
}

kinds! {
    Append = MsgAppend,
    AppendResponse = MsgAppendResponse,
    Snapshot = MsgSnapshot,
    Heartbeat = MsgHeartbeat,
    HeartbeatResponse = MsgHeartbeatResponse,
    PreVote = MsgRequestPreVote,
    PreVoteResponse = MsgRequestPreVoteResponse,
    Vote = MsgRequestVote,
    VoteResponse = MsgRequestVoteResponse,
    TimeoutNow = MsgTimeoutNow,
}

impl RaftMessage {
    pub(super) fn from_raft(message: eraftpb::Message) -> Option<Self> {
        Some(Self {
            kind: RaftKind::from_raft(message.msg_type)?,
            from: PeerId(message.from),
            to: PeerId(message.to),
            term: message.term,
            log_term: message.log_term,
            index: message.index,
            commit: message.commit,
            commit_term: message.commit_term,
            reject: message.reject,
            reject_hint: message.reject_hint,
            entries: message.entries.iter().map(entry_from_raft).collect(),
            base: message.snapshot.as_ref().map(|snapshot| Box::new(base_from_raft(snapshot))),
            context: message.context,
        })
    }

    pub(super) fn into_raft(self) -> eraftpb::Message {
        eraftpb::Message {
            msg_type: self.kind.to_raft(),
            from: self.from.0,
            to: self.to.0,
            term: self.term,
            log_term: self.log_term,
            index: self.index,
            commit: self.commit,
            commit_term: self.commit_term,
            reject: self.reject,
            reject_hint: self.reject_hint,
            context: self.context,
            entries: self.entries.iter().map(entry_to_raft).collect(),
            snapshot: self.base.as_deref().map(base_to_raft).into(),
            ..Default::default()
        }
    }
}

/// A change of members travels in the entry's context, and its protobuf data stays empty.
pub(super) fn entry_from_raft(entry: &eraftpb::Entry) -> Entry {
    let changes_members = entry.entry_type != EntryType::EntryNormal;
    let data = if changes_members { &entry.context } else { &entry.data };
    Entry { index: entry.index, term: entry.term, changes_members, data: data.clone() }
}

pub(super) fn entry_to_raft(entry: &Entry) -> eraftpb::Entry {
    let mut theirs = eraftpb::Entry { index: entry.index, term: entry.term, ..Default::default() };
    if entry.changes_members {
        (theirs.entry_type, theirs.context) = (EntryType::EntryConfChange, entry.data.clone());
    } else {
        theirs.data = entry.data.clone();
    }
    theirs
}

pub(super) fn base_from_raft(snapshot: &eraftpb::Snapshot) -> Base {
    let metadata = snapshot.get_metadata();
    let (voters, learners) = members_from_raft(metadata.get_conf_state());
    Base {
        index: metadata.index,
        term: metadata.term,
        voters,
        learners,
        state: snapshot.data.clone(),
    }
}

pub(super) fn base_to_raft(base: &Base) -> eraftpb::Snapshot {
    let mut snapshot = eraftpb::Snapshot { data: base.state.clone(), ..Default::default() };
    let metadata = snapshot.mut_metadata();
    (metadata.index, metadata.term) = (base.index, base.term);
    metadata.set_conf_state(members_to_raft(base));
    snapshot
}

/// The voters and the learners, each in order.
pub(super) fn members_from_raft(members: &ConfState) -> (Vec<PeerId>, Vec<PeerId>) {
    let sorted = |ids: &[u64]| {
        let mut peers: Vec<_> = ids.iter().copied().map(PeerId).collect();
        peers.sort();
        peers
    };
    (sorted(&members.voters), sorted(&members.learners))
}

pub(super) fn members_to_raft(base: &Base) -> ConfState {
    ConfState::from((base.voters.iter().map(|it| it.0), base.learners.iter().map(|it| it.0)))
}
