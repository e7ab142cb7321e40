//! Properties of the format, on seeded files.

use super::writer::push_frame;
use super::*;
use atoll_model::backup::Header;
use atoll_model::{Code, Limits, Result};
use fastrand::Rng;

fn header() -> Header {
    Header { source: "acme/shop".into(), started_at_ms: 7, ..Header::default() }
}

fn noise(rng: &mut Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rng.fill(&mut bytes);
    bytes
}

fn batch(rng: &mut Rng, most_cells: u32, most_bytes: usize) -> Cells {
    let cell = |index: u32| {
        let bytes = Some(rng.usize(..=most_bytes)).filter(|&length| length > 0);
        (CellKey::from_bytes(&index.to_be_bytes()), bytes.map(|length| noise(rng, length)))
    };
    (0..most_cells).map(cell).collect()
}

/// The pieces of a file with these batches.
fn write(batches: &[Cells]) -> Vec<Vec<u8>> {
    let (mut writer, start) = Writer::start(&header());
    let mut pieces = vec![start];
    pieces.extend(batches.iter().map(|cells| writer.cells(cells.clone()).unwrap()));
    pieces.push(writer.finish());
    pieces
}

/// Reads a file in pieces of any length.
fn read(rng: &mut Rng, mut file: &[u8]) -> Result<Cells> {
    let (mut reader, mut all) = (Reader::default(), Cells::new());
    while !file.is_empty() {
        let most = if rng.bool() { file.len() } else { file.len().min(9) };
        let (piece, rest) = file.split_at(rng.usize(1..=most));
        file = rest;
        reader.push(piece);
        while let Some(frame) = reader.poll()? {
            match frame {
                Frame::Header(found) => assert_eq!(found, header()),
                Frame::Cells(cells) => all.extend(cells),
            }
        }
    }
    reader.finish().map(|()| all)
}

#[test]
fn what_is_written_is_read_however_it_is_cut_up() {
    for seed in 0..40 {
        let rng = &mut Rng::with_seed(seed);
        let shapes = [(0, 0), (3, 9), (9_000, 3), (700, 4_200)];
        let batches: Vec<_> = (0..seed % 5)
            .map(|_| {
                let (cells, bytes) = rng.choice(shapes).unwrap();
                batch(rng, cells, bytes)
            })
            .collect();
        assert!(read(rng, &write(&batches).concat()).unwrap() == batches.concat(), "seed {seed}");
    }
}

#[test]
fn any_cut_change_or_move_is_refused() {
    for seed in 0..10 {
        let rng = &mut Rng::with_seed(seed);
        let pieces = write(&[batch(rng, 3, 20), batch(rng, 4, 20)]);
        let file = pieces.concat();
        let mut wrong = vec![[&file[..], &[0]].concat(), file.repeat(2)];
        for at in 0..file.len() {
            let mut changed = file.clone();
            changed[at] ^= rng.u8(1..);
            wrong.extend([changed, file[..at].to_vec()]);
        }
        for order in [&[0, 2, 1, 3][..], &[0, 1, 3], &[0, 1, 1, 2, 3], &[0, 3], &[0, 0, 1, 2, 3]] {
            wrong.push(order.iter().flat_map(|&at| pieces[at].clone()).collect());
        }
        for file in wrong {
            assert_eq!(read(rng, &file).unwrap_err().code, Code::Invalid, "seed {seed}");
        }
    }
}

#[test]
fn noise_under_a_right_checksum_causes_no_panic() {
    let mut sound = 0;
    for seed in 0..20_000 {
        let rng = &mut Rng::with_seed(seed);
        let mut content = Vec::new();
        for _ in 0..2 * rng.usize(..3) {
            let length = rng.usize(..34);
            let mut field = noise(rng, length);
            if let [kind, .., trailer] = field.as_mut_slice() {
                (*kind, *trailer) = (rng.choice(*b"bcijkmpr").unwrap(), *trailer % 64);
            }
            content.extend((length as u16 + u16::from(rng.u8(..20) == 0)).to_le_bytes());
            content.extend(field);
        }
        let (_, mut file) = Writer::start(&header());
        push_frame(
            &mut file,
            rng.choice([CELLS, CELLS, HEADER, END, FAILURE, 0]).unwrap(),
            &content,
        );
        let mut reader = Reader::default();
        reader.push(&file);
        while let Ok(Some(frame)) = reader.poll() {
            let Frame::Cells(cells) = frame else { continue };
            for (key, bytes) in cells {
                sound += usize::from(crate::check_cell(&key, bytes, &Limits::default()).is_ok());
            }
        }
        assert!(reader.finish().is_err(), "seed {seed}");
    }
    assert!(sound > 50, "only {sound} cells got past the checks");
}

#[test]
fn a_failure_gives_its_cause() {
    let file = [Writer::start(&header()).1, Writer::failure("no leader")].concat();
    assert!(read(&mut Rng::with_seed(0), &file).unwrap_err().message.ends_with("no leader"));
}
