//! The write-ahead log: the records of all of a node's Raft groups, in numbered segment files.
//!
//! Sharing one log is group commit: a batch from any number of groups is one frame and one sync.
//! Recovery replays every segment in order, and cuts off a torn last frame. It refuses any other
//! damage, and a group whose entries have a gap, rather than forget what was acknowledged.
//!
//! The oldest segment is retired once every entry in it has been trimmed. If it has the latest
//! standing or base of a group, that record is first written again, so an idle group pins nothing.
//! Such records do not count towards a segment's size, or large bases would open a new segment for
//! each one that is retired, without end. A retired segment is kept among the `spares` for a while.

mod segment;
mod spares;

pub use segment::sync_folder_of;

use crate::log::{Images, Record};
use atoll_model::{LaneId, codec};
use segment::{FRAME_HEADER_BYTES, Segment};
use serde::{Deserialize, Serialize};
use spares::Spares;
use std::collections::BTreeMap;
use std::fmt;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The most of a frame's buffer that is kept for the next.
const KEPT_FRAME_BYTES: usize = 1 << 20;

/// How far the log has been synced. It never falls, unless the log has lost its end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogEnd {
    segment: u64,
    bytes: u64,
}

impl fmt::Display for LogEnd {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "byte {} of {}",
            self.bytes,
            path_of(Path::new(""), self.segment).display()
        )
    }
}

/// The open log.
pub struct Wal {
    folder: PathBuf,
    segment_bytes: u64,
    oldest: u64,
    newest: u64,
    segment: Segment,
    spares: Spares,
    frame: Vec<u8>,
    /// The bytes that the newest segment has taken over from retired ones.
    carried_bytes: u64,
    groups: BTreeMap<LaneId, Retention>,
    /// Whether a failed write may have left part of a frame behind.
    has_torn_tail: bool,
}

/// What a group still needs of the segments.
#[derive(Default)]
struct Retention {
    /// Its latest standing and base, each with the segment that has it.
    standing: Option<(u64, Record)>,
    base: Option<(u64, Record)>,
    /// For each segment with entries that are not trimmed, the highest index in it.
    entries: BTreeMap<u64, u64>,
}

impl Retention {
    fn note(&mut self, segment: u64, record: &Record) {
        match record {
            Record::Standing(standing) => {
                if standing.retired {
                    *self = Self::default();
                }
                self.standing = Some((segment, record.clone()));
            }
            Record::Entries(entries) => {
                let Some((first, last)) = entries.first().zip(entries.last()) else { return };
                // What these replace may never be reached by a trim.
                self.entries
                    .values_mut()
                    .for_each(|it| *it = first.index.saturating_sub(1).min(*it));
                self.entries.insert(segment, last.index);
            }
            Record::Trim(base) | Record::Restore(base) => {
                let is_trim = matches!(record, Record::Trim(_));
                self.entries.retain(|_, highest| is_trim && *highest > base.index);
                self.base = Some((segment, Record::Trim(base.clone())));
            }
        }
    }
}

impl Wal {
    /// Whether `folder` has a log, so that opening it would not make an empty one.
    pub fn exists(folder: &Path) -> bool {
        numbers_in(folder).is_ok_and(|numbers| !numbers.is_empty())
    }

    /// Opens or makes the log in `folder`, and gives what it holds. A segment is closed once it
    /// has `segment_bytes`.
    pub fn open(folder: &Path, segment_bytes: u64) -> io::Result<(Self, Images)> {
        fs::create_dir_all(folder)?;
        Spares::delete_all_in(folder)?;
        let numbers = numbers_in(folder)?;
        let oldest = numbers.iter().copied().min().unwrap_or(1);
        let newest = numbers.iter().copied().max().unwrap_or(1);
        let mut segment = match numbers.len() as u64 {
            0 => Some(Segment::create(&path_of(folder, 1), &mut Spares::default())?),
            count if count == newest - oldest + 1 => None,
            _ => return Err(damage(format!("a segment is missing from {}", folder.display()))),
        };
        let mut images = Images::new();
        let mut groups = BTreeMap::<LaneId, Retention>::new();
        for number in oldest..=newest {
            let replay = |payload: &[u8]| {
                let records: Vec<(LaneId, Record)> = codec::decode(payload).map_err(damage)?;
                for (lane, record) in records {
                    groups.entry(lane).or_default().note(number, &record);
                    images.entry(lane).or_default().apply(record);
                }
                Ok(())
            };
            segment = Some(Segment::open(&path_of(folder, number), number == newest, replay)?);
        }
        if let Some((lane, _)) = images.iter().find(|(_, image)| !image.is_whole()) {
            return Err(damage(format!("{} lacks entries of lane {lane}", folder.display())));
        }
        let segment = segment.expect("the range of segments is not empty");
        let folder = folder.to_owned();
        let wal = Self {
            folder,
            segment_bytes,
            oldest,
            newest,
            segment,
            spares: Spares::default(),
            frame: Vec::new(),
            carried_bytes: 0,
            groups,
            has_torn_tail: false,
        };
        Ok((wal, images))
    }

    /// Where its last whole frame ends.
    pub fn end(&self) -> LogEnd {
        LogEnd { segment: self.newest, bytes: self.segment.used() }
    }

    /// Writes and syncs records: after a crash, all of them are there or none is. After an error
    /// the call may be repeated, and writes every byte again.
    pub fn append(&mut self, records: &[(LaneId, Record)]) -> io::Result<()> {
        self.cut_torn_tail()?;
        if self.segment.used() - self.carried_bytes >= self.segment_bytes {
            // In any segment but the newest, bytes after the last frame mean damage.
            self.segment.cut_tail()?;
            let next = path_of(&self.folder, self.newest + 1);
            self.segment = Segment::create(&next, &mut self.spares)?;
            (self.newest, self.carried_bytes) = (self.newest + 1, 0);
        }
        self.write_frame(records)
    }

    /// Makes the oldest segment a spare if no group needs its entries, and says whether it has.
    pub fn retire_oldest(&mut self) -> io::Result<bool> {
        let oldest = self.oldest;
        if oldest == self.newest || self.groups.values().any(|it| it.entries.contains_key(&oldest))
        {
            return Ok(false);
        }
        let mut carried = Vec::new();
        for (&lane, retention) in &self.groups {
            let latest = retention.standing.iter().chain(&retention.base);
            carried.extend(latest.filter(|it| it.0 == oldest).map(|it| (lane, it.1.clone())));
        }
        if !carried.is_empty() {
            // A new segment may have its name though it has failed. A torn frame before it is damage.
            if path_of(&self.folder, self.newest + 1).try_exists()? {
                return Ok(false);
            }
            self.cut_torn_tail()?;
            let used = self.segment.used();
            self.write_frame(&carried)?;
            self.carried_bytes += self.segment.used() - used;
        }
        let path = path_of(&self.folder, oldest);
        self.spares.add(&path)?;
        self.oldest += 1;
        sync_folder_of(&path).map(|()| true)
    }

    /// Whether it has files that wait to be used again.
    pub fn has_spares(&self) -> bool {
        !self.spares.is_empty()
    }

    /// Deletes one of those, if it has waited for `age`. Its blocks are freed, which takes
    /// milliseconds, when the result is dropped.
    pub fn delete_spare(&mut self, age: Duration) -> io::Result<Option<File>> {
        self.spares.delete(age)
    }

    fn cut_torn_tail(&mut self) -> io::Result<()> {
        if self.has_torn_tail {
            self.segment.cut_tail()?;
            self.has_torn_tail = false;
        }
        Ok(())
    }

    fn write_frame(&mut self, records: &[(LaneId, Record)]) -> io::Result<()> {
        for (lane, record) in records {
            // Once on the disk, a gap would keep the log from being opened.
            if let Record::Entries(entries) = record {
                let is_gapless = entries.is_sorted_by(|a, b| a.index + 1 == b.index);
                assert!(is_gapless, "the entries of lane {lane} are consecutive");
            }
        }
        self.frame.resize(FRAME_HEADER_BYTES, 0);
        codec::encode_into(&mut self.frame, records);
        let appended = self.segment.append(&mut self.frame);
        self.frame.clear();
        self.frame.shrink_to(KEPT_FRAME_BYTES);
        appended.inspect_err(|_| self.has_torn_tail = true)?;
        for (lane, record) in records {
            self.groups.entry(*lane).or_default().note(self.newest, record);
        }
        Ok(())
    }
}

/// The numbers of the segments, in no order.
fn numbers_in(folder: &Path) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for file in fs::read_dir(folder)? {
        let name = file?.file_name();
        numbers.extend(name.to_str().and_then(|it| it.strip_suffix(".wal")?.parse::<u64>().ok()));
    }
    Ok(numbers)
}

fn path_of(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{number:012}.wal"))
}

fn damage(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}
