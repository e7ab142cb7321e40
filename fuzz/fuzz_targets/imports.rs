//! `atoll import`, from a file's bytes to keys and values. Three bytes choose the flags, and one
//! chooses another way to save the file.

#![no_main]

#[allow(dead_code)]
#[path = "../../host/cli/src/import"]
mod import {
    mod cells;
    mod header;
    mod json;
    mod numbers;
    pub mod record;
    pub mod records;
    mod table;
    mod text;

    /// These four are the command's, without its parser of arguments.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub enum Format {
        Csv,
        Tsv,
        Json,
        Jsonl,
    }

    #[derive(Clone, Copy)]
    pub enum Decimal {
        Point,
        Comma,
    }

    pub struct Options {
        pub key: Option<String>,
        pub value: Option<String>,
        pub prefix: Option<String>,
        pub numbers: Vec<String>,
        pub decimal: Option<Decimal>,
        pub last_wins: bool,
        pub skip: u64,
        pub format: Option<Format>,
        pub delimiter: Option<u8>,
        pub header_line: Option<u64>,
        pub trim: bool,
        pub no_quotes: bool,
        pub encoding: Option<&'static encoding_rs::Encoding>,
    }

    fn count(records: u64) -> u64 {
        records
    }
}

use atoll_fuzz::input::pieces;
use encoding_rs::{BIG5, EUC_JP, EUC_KR, GB18030, ISO_2022_JP, SHIFT_JIS, UTF_16BE, WINDOWS_1252};
use import::record::Value;
use import::{Decimal, Format, Options, records};
use serde_json::value::RawValue;
use std::collections::VecDeque;
use std::io::{self, Read};

atoll_fuzz::fuzzer!(check, seeds);

/// A line, a key, a value and an expiry.
type Record = (u64, Vec<u8>, Vec<u8>, Option<u64>);

#[derive(Debug, Default, PartialEq)]
struct Imported {
    records: Vec<Record>,
    notes: Vec<String>,
    fault: Option<String>,
}

fn check(input: &[u8]) -> bool {
    let Some((&[flags, dialect, encoding, saved], file)) = input.split_first_chunk() else {
        return false;
    };
    let options = options(flags, dialect, encoding);
    let imported = import(&[file], &options);
    assert_eq!(import(&pieces(file), &options), imported);
    if let Some(other) = save_otherwise(file, saved).filter(|_| options.encoding.is_none()) {
        assert_eq!(import(&[&other], &options), imported);
    }
    assert!(imported.records.is_sorted_by_key(|(line, ..)| line));
    for (_, key, value, _) in &imported.records {
        assert!(key.len() > options.prefix.as_ref().map_or(0, String::len));
        if options.key.is_some() && options.value.is_none() {
            let json: &RawValue = serde_json::from_slice(value).expect("a whole record is JSON");
            assert!(json.get().starts_with('{'));
        }
    }
    imported.fault.is_none() && !imported.records.is_empty()
}

fn options(flags: u8, dialect: u8, encoding: u8) -> Options {
    let has = |bit: u8| flags >> bit & 1 == 1;
    let formats = [Format::Csv, Format::Tsv, Format::Json, Format::Jsonl];
    let encodings = [WINDOWS_1252, SHIFT_JIS, UTF_16BE, ISO_2022_JP, GB18030, BIG5, EUC_JP, EUC_KR];
    // 0 leaves a flag out.
    let place = |choice: u8| usize::from(choice).wrapping_sub(1);
    Options {
        key: has(0).then(|| "id".into()),
        value: (has(0) && has(1)).then(|| "name".into()),
        numbers: has(2).then(|| "n".into()).into_iter().collect(),
        decimal: [Decimal::Point, Decimal::Comma].get(place(encoding >> 4)).copied(),
        header_line: has(7).then_some(2),
        prefix: has(3).then(|| "p/".into()),
        trim: has(4),
        no_quotes: has(5),
        skip: has(6).into(),
        // Otherwise most of each run would go to making a database of the keys.
        last_wins: true,
        format: formats.get(place(dialect >> 4)).copied(),
        delimiter: b",;\t| a".get(place(dialect & 15)).copied(),
        encoding: encodings.get(place(encoding & 15)).copied(),
    }
}

/// The same text with a mark, in UTF-8 or UTF-16, and with any of the three line ends.
fn save_otherwise(file: &[u8], way: u8) -> Option<Vec<u8>> {
    let text = str::from_utf8(file).ok()?;
    // These are signs of a zip file or of damage.
    if text.starts_with("PK\x03\x04") || text.contains('\0') {
        return None;
    }
    // A line end in quotes is part of a cell.
    let ends = if text.contains(['\r', '"']) { ["\n"; 3] } else { ["\n", "\r\n", "\r"] };
    let end = ends[usize::from(way % 3)];
    let text = format!("\u{FEFF}{}", text.replace('\n', end));
    Some(match way / 3 % 3 {
        0 => text.into(),
        1 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        _ => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    })
}

fn import(pieces: &[&[u8]], options: &Options) -> Imported {
    let mut imported = Imported::default();
    let mut take = |batch: records::Batch| {
        imported.notes.extend(batch.notes);
        for record in batch.records {
            let value = match record.value {
                Value::Bytes(bytes) => bytes,
                Value::File(file) => std::fs::read(file).unwrap(),
            };
            imported.records.push((record.line, record.key, value, record.expires_at_ms));
        }
        true
    };
    let pipe = Pipe(pieces.iter().map(|piece| piece.to_vec().into()).collect());
    let ended = records::read(pipe, options, &std::env::temp_dir(), &mut take);
    Imported { fault: ended.err().map(|error| format!("{error:#}")), ..imported }
}

/// Gives at most one piece a read.
struct Pipe(VecDeque<VecDeque<u8>>);

impl Read for Pipe {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.pop_front_if(|piece| piece.is_empty());
        self.0.front_mut().map_or(Ok(0), |piece| piece.read(out))
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let files = [
        (0b001, "id,name\n7,\"Zoë, \"\"Z\"\"\nJr\"\n8,Bob\n"),
        (0b101, "[Staff];;\n\nid;name;n;\n7; Ann;-1.5;\n;;\ntotal;;;\n\x1A"),
        (0b101, "Sorted by,id\n,ID,name,n\n0,a,Bolt,1.250\n"),
        (0b011, "id | name\n7 | \"a|b\" \n"),
        (0b001, "{\"id\": 7, \"name\": [1, {\"a\": \"\\\"}\"}]}\n\n{\"id\": \"\\u00e9\"}"),
        (0b011, "[\n  {\"id\": \"a\", \"name\": null},\n  {\"id\": -2, \"name\": \"日本\"}\n]\n"),
        (0b000, "{\"key_base64\":\"/wA=\",\"value_base64\":\"iVBORw==\",\"expires_at_ms\":9}\n"),
        (0b000, "key\tvalue\texpires_at_ms\na\tb\t\n"),
    ];
    // This value goes to a file. It is checked whole only as a seed, since inputs are shorter.
    let long = format!(r#"{{"key":"a","value_base64":"////////{}"}}"#, r"\////".repeat(220_000));
    let mut seeds = vec![[&[0; 4], long.as_bytes()].concat()];
    for (flags, text) in files {
        for way in [1, 5, 6] {
            seeds.push([&[flags, 0, 0, way], text.as_bytes()].concat());
            seeds
                .push([vec![flags, 0, 0, 0], save_otherwise(text.as_ref(), way).unwrap()].concat());
        }
    }
    for choice in 1..=8 {
        let encoding = options(0, 0, choice).encoding.unwrap();
        // An encoder of UTF-16 gives UTF-8.
        if encoding != UTF_16BE {
            let text =
                if encoding == WINDOWS_1252 { "id,name\n7,Zoë" } else { "id,name\n7,日本" };
            seeds.push([&[1, 0, choice, 0], &*encoding.encode(text).0].concat());
        }
    }
    seeds
}
