//! Backups, and the checks of their cells.
//!
//! A part is a frame, and its tag the frame's kind. An end with no content gets the right digest.

#![no_main]

#[path = "../../host/backup/src/cell.rs"]
mod cell;
#[allow(dead_code)]
#[path = "../../host/backup/src/format/mod.rs"]
mod format;

use atoll_fuzz::input::{RAW, join, parts, pieces};
use atoll_model::backup::Header;
use atoll_model::{CellKey, CellKind, Code, Content, Head, Limits, Name, Result, Run, RunId};
use format::{Frame, Reader, Writer};
use ring::digest::{SHA256, digest};

atoll_fuzz::fuzzer!(check, seeds);

/// The magic and the format's version.
const START_BYTES: usize = 12;

fn check(input: &[u8]) -> bool {
    let file = seal(input);
    let (frames, ended) = read(&[&file]);
    assert_eq!(read(&pieces(&file)), (frames.clone(), ended.clone()));
    assert!(ended.as_ref().err().is_none_or(|error| error.code == Code::Invalid));

    let Some((Frame::Header(header), rest)) = frames.split_first() else {
        assert!(frames.is_empty() && ended.is_err(), "a backup starts with its header");
        return false;
    };
    let (mut writer, mut copy) = Writer::start(header);
    let mut is_taken = ended.is_ok();
    for frame in rest {
        let Frame::Cells(cells) = frame else { panic!("a backup has one header") };
        for (key, bytes) in cells {
            match cell::check_cell(key, bytes.clone(), &Limits::default()) {
                Ok(head) => assert_eq!(head.map(Head::encode), *bytes),
                Err(_) => is_taken = false,
            }
        }
        copy.extend(writer.cells(cells.clone()).unwrap());
    }
    copy.extend(writer.finish());
    // A name can be so long that the header, with all its fields spelt out, no longer fits a frame.
    if header.source.len() < 500 {
        assert_eq!(read(&[&copy]), (frames, Ok(())));
    }
    is_taken
}

fn seal(input: &[u8]) -> Vec<u8> {
    let mut file = Vec::new();
    for (kind, content) in parts(input) {
        let start = file.len();
        let content = match (kind, content) {
            (b'E', []) => digest(&SHA256, &file).as_ref().to_vec(),
            _ => content.to_vec(),
        };
        if kind == RAW {
            file.extend(content);
            continue;
        }
        file.push(kind);
        file.extend((content.len() as u32).to_le_bytes());
        file.extend(content);
        file.extend(crc32fast::hash(&file[start..]).to_le_bytes());
    }
    file
}

fn read(pieces: &[&[u8]]) -> (Vec<Frame>, Result<()>) {
    let (mut reader, mut frames) = (Reader::default(), Vec::new());
    let ended = pieces.iter().try_for_each(|piece| {
        reader.push(piece);
        while let Some(frame) = reader.poll()? {
            frames.push(frame);
        }
        Ok(())
    });
    (frames, ended.and_then(|()| reader.finish()))
}

fn seeds() -> Vec<Vec<u8>> {
    let (key, run) = (CellKey::head(Name::Key(b"a")), Run { id: RunId([7; 16]), size: 5_000 });
    let plain = |bytes: &[u8]| Some(Head::plain(bytes.into()));
    let mut flagged = Head::new(Content::Inline(b"12".into()), Some(9));
    (flagged.marks.flags, flagged.marks.cas) = (4, Some(5));
    let cells = [
        (CellKey::block(run.id, 1), plain(b"block")),
        (CellKey::new(CellKind::Code, b"bank"), plain(b"\0asm")),
        (CellKey::head(Name::Id(9)), Some(flagged)),
        (key.clone(), Some(Head::new(Content::Run(run), None))),
        (CellKey::new(CellKind::Module, b"bank"), None),
        (CellKey::run(run.id, &CellKey::new(CellKind::Job, b"1")), None),
        (CellKey::run(run.id, &key), plain(&run.size.to_le_bytes())),
        (CellKey::new(CellKind::Schedule, b"daily"), plain(b"plan")),
        (
            CellKey::new(CellKind::Timer, b"daily"),
            Some(Head::new(Content::Inline(vec![]), Some(9))),
        ),
    ];
    let cells = cells.map(|(key, head)| (key, head.map(Head::encode)));
    let header = r#"{"source":"a/b","started_at_ms":7,"options":{"kind":"memory","regions":2}}"#;
    let header: Header = serde_json::from_str(header).unwrap();
    let unframed = |frame: &[u8]| (frame[0], frame[5..frame.len() - 4].to_vec());
    let file = |cells: &[_]| {
        let (mut writer, start) = Writer::start(&header);
        let (start, header) = start.split_at(START_BYTES);
        let cells = writer.cells(cells.to_vec()).unwrap();
        join([(RAW, start.to_vec()), unframed(header), unframed(&cells), (b'E', Vec::new())])
    };
    cells.chunks(1).chain([&cells[..]]).map(file).collect()
}
