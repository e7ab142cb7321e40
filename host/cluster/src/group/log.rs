//! A group's storage, as the `raft` crate reads it: the log in memory, which runs ahead of the
//! disk, and how much of it has been applied.

use super::wire;
use atoll_store::log::{Base, Entry, Image, PeerId, Record};
use raft::eraftpb::{self, HardState};
use raft::{GetEntriesContext, RaftState, StorageError};

/// What an entry costs besides its data.
const ENTRY_OVERHEAD: u64 = 96;

pub(super) struct Log {
    pub image: Image,
    /// The memory of the entries.
    pub bytes: u64,
    /// The same of all entries that have been appended since it was opened.
    pub appended_bytes: u64,
    /// The last entry that has been applied, its term, and the members as of that.
    pub applied: u64,
    pub applied_term: u64,
    pub voters: Vec<PeerId>,
    pub learners: Vec<PeerId>,
}

fn bytes_of<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> u64 {
    entries.into_iter().map(|entry| entry.data.len() as u64 + ENTRY_OVERHEAD).sum()
}

impl Log {
    pub fn new(image: Image) -> Self {
        let Base { index: applied, term: applied_term, voters, learners, .. } = image.base.clone();
        Self {
            bytes: bytes_of(&image.entries),
            appended_bytes: 0,
            image,
            applied,
            applied_term,
            voters,
            learners,
        }
    }

    pub fn peers(&self) -> impl Iterator<Item = PeerId> {
        self.voters.iter().chain(&self.learners).copied()
    }

    pub fn note_applied(&mut self, entry: &Entry) {
        assert_eq!(entry.index, self.applied + 1, "entries are applied in order, each once");
        assert!(entry.term >= self.applied_term, "the terms in a log never fall");
        (self.applied, self.applied_term) = (entry.index, entry.term);
    }

    pub fn store(&mut self, record: Record) {
        match &record {
            Record::Standing(new) => {
                let old = self.image.standing;
                let may_vote = new.term > old.term || old.vote == PeerId::default();
                assert!(new.term >= old.term, "a peer's term never falls");
                assert!(may_vote || new.vote == old.vote, "a peer votes once in a term");
            }
            Record::Entries(entries) => {
                assert!(entries[0].index > self.applied, "what is applied is never overwritten");
            }
            Record::Trim(base) => assert!(base.index <= self.applied, "only applied entries go"),
            Record::Restore(base) => {
                assert!(base.index >= self.applied, "a base never undoes what is applied");
                (self.applied, self.applied_term) = (base.index, base.term);
                (self.voters, self.learners) = (base.voters.clone(), base.learners.clone());
            }
        }
        let appended = match &record {
            Record::Standing(_) => Some(0),
            Record::Entries(entries) if entries[0].index > self.last() => Some(bytes_of(entries)),
            _ => None,
        };
        self.image.apply(record);
        self.appended_bytes += appended.unwrap_or(0);
        self.bytes =
            appended.map_or_else(|| bytes_of(&self.image.entries), |more| self.bytes + more);
    }

    pub fn entry(&self, index: u64) -> Option<&Entry> {
        self.image.entries.get(index.checked_sub(self.image.base.index + 1)? as usize)
    }

    pub fn base_includes(&self, peer: PeerId) -> bool {
        self.image.base.voters.contains(&peer) || self.image.base.learners.contains(&peer)
    }

    fn last(&self) -> u64 {
        self.image.base.index + self.image.entries.len() as u64
    }

    fn absence(&self, index: u64) -> raft::Error {
        let is_trimmed = index <= self.image.base.index;
        raft::Error::Store(if is_trimmed {
            StorageError::Compacted
        } else {
            StorageError::Unavailable
        })
    }
}

impl raft::Storage for Log {
    fn initial_state(&self) -> raft::Result<RaftState> {
        let Image { standing, base, .. } = &self.image;
        let (term, vote, commit) =
            (standing.term, standing.vote.0, standing.commit.max(base.index));
        let hard_state = HardState { term, vote, commit, ..Default::default() };
        Ok(RaftState::new(hard_state, wire::members_to_raft(base)))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<eraftpb::Entry>> {
        let max_size = max_size.into().unwrap_or(u64::MAX);
        let (mut entries, mut size) = (Vec::new(), 0);
        for index in low..high {
            let entry = self.entry(index).ok_or_else(|| self.absence(index))?;
            size += bytes_of([entry]);
            if size > max_size && !entries.is_empty() {
                break;
            }
            entries.push(wire::entry_to_raft(entry));
        }
        Ok(entries)
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        if index == self.image.base.index {
            return Ok(self.image.base.term);
        }
        self.entry(index).map(|entry| entry.term).ok_or_else(|| self.absence(index))
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.image.base.index + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.last())
    }

    /// Always the base, never a later state: whoever restores it must still get every entry that
    /// a holder may need. A new learner thus waits until the log is trimmed past its addition.
    fn snapshot(&self, _: u64, to: u64) -> raft::Result<eraftpb::Snapshot> {
        if !self.base_includes(PeerId(to)) {
            return Err(raft::Error::Store(StorageError::SnapshotTemporarilyUnavailable));
        }
        Ok(wire::base_to_raft(&self.image.base))
    }
}
