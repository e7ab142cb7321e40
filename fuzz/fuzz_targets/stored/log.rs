//! The log's segments, as files. A part is the payload of one frame, or starts the next segment.

use atoll_fuzz::input::{RAW, join, parts};
use atoll_fuzz::{decode_stably, samples};
use atoll_model::{LaneId, codec};
use atoll_store::Wal;
use atoll_store::log::{Base, Entry, Images, Record, Standing};
use std::fs;

const NEXT_SEGMENT: u8 = b'/';
const SALT: u32 = 7;
const SEGMENT_BYTES: u64 = 1 << 20;

fn checksum(salt: u32, bytes: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new_with_initial(salt);
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}

/// A log that opens has every record that was written, and opens the same again.
pub fn check(input: &[u8]) -> bool {
    let mut header = [&b"ATOLLWAL"[..], &1u32.to_le_bytes(), &SALT.to_le_bytes()].concat();
    header.extend(checksum(0, &header));
    let (mut segments, mut written) = (vec![header.clone()], Some(Images::new()));
    for (tag, payload) in parts(input).take(20) {
        let segment = segments.last_mut().unwrap();
        match tag {
            NEXT_SEGMENT => segments.push(header.clone()),
            RAW => {
                segment.extend(payload);
                written = None;
            }
            _ => {
                let length = (payload.len() as u32).to_le_bytes();
                segment.extend([length, checksum(SALT, &length), checksum(SALT, payload)].concat());
                segment.extend(payload);
                written = written.and_then(|images| replay(images, payload));
            }
        }
    }
    let folder = tempfile::tempdir().unwrap();
    for (number, segment) in (1..).zip(segments) {
        fs::write(folder.path().join(format!("{number:012}.wal")), segment).unwrap();
    }
    let open = || Wal::open(folder.path(), SEGMENT_BYTES).ok().map(|(_, images)| images);
    let images = open();
    if let Some(written) = written {
        assert_eq!(images, Some(written).filter(|it| it.values().all(|image| image.is_whole())));
    }
    assert_eq!(open(), images);
    images.is_some()
}

fn replay(mut images: Images, payload: &[u8]) -> Option<Images> {
    for (lane, record) in decode_stably::<Vec<(LaneId, Record)>>(payload)? {
        images.entry(lane).or_default().apply(record);
    }
    Some(images)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let frame = |record| (b'F', codec::encode(&[(LaneId(1), record)][..]));
    let entry = |index| Entry { index, term: 1, changes_members: false, data: "x".into() };
    let seed = |(base, standing): (Base, Standing)| {
        let index = base.index;
        join([
            frame(Record::Standing(standing)),
            frame(Record::Restore(base.clone())),
            frame(Record::Entries(vec![entry(index + 1), entry(index + 2)])),
            (NEXT_SEGMENT, Vec::new()),
            frame(Record::Entries(vec![entry(index + 2)])),
            frame(Record::Trim(Base { index: index + 1, ..base })),
            (RAW, b"\x09\0\0\0torn".into()),
        ])
    };
    samples(4).into_iter().map(seed).collect()
}
