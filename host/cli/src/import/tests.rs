//! Files in, keys and values out, with no cluster.

use super::record::Value;
use super::{Options, records};
use clap::Parser;
use fastrand::Rng;
use serde_json::json;
use std::io::Cursor;

type Objects = Vec<(Vec<u8>, Vec<u8>, Option<u64>)>;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
}

/// What would be written, the notes, and the fault that ended it.
fn read(file: impl Into<Vec<u8>>, flags: &str) -> (Objects, String, Option<String>) {
    let options = Flags::parse_from(["import"].into_iter().chain(flags.split_whitespace())).options;
    let (scratch, mut objects, mut notes) = (tempfile::tempdir().unwrap(), Vec::new(), Vec::new());
    let mut take = |batch: records::Batch| {
        notes.extend(batch.notes);
        for record in batch.records {
            let value = match record.value {
                Value::Bytes(bytes) => bytes,
                Value::File(file) => std::fs::read(file).unwrap(),
            };
            objects.push((record.key, value, record.expires_at_ms));
        }
        true
    };
    let ended = records::read(Cursor::new(file.into()), &options, scratch.path(), &mut take);
    (objects, notes.join("\n"), ended.err().map(|error| format!("{error:#}")))
}

#[track_caller]
fn objects(file: impl Into<Vec<u8>>, flags: &str) -> Objects {
    let (file, shown) =
        (file.into(), |it: &[u8]| format!("{:.400}", it.escape_ascii().to_string()));
    let (objects, _, fault) = read(file.clone(), flags);
    assert_eq!(fault, None, "{}", shown(&file));
    objects
}

fn plain(pairs: &[(&str, &str)]) -> Objects {
    pairs.iter().map(|&(key, value)| (key.into(), value.into(), None)).collect()
}

/// The text in each encoding, with each line end outside of quotes.
fn saved(text: &str) -> Vec<Vec<u8>> {
    let mut files = vec![text.into()];
    let is_json = text.trim_start().starts_with(['{', '[']) && !text.starts_with("[S");
    for end in ["\n", "\r\n", "\r"] {
        let convert = |(index, part): (usize, &str)| match is_json || index % 2 == 0 {
            true => part.replace('\n', end),
            false => part.to_owned(),
        };
        let parts: Vec<_> = text.split('"').enumerate().map(convert).collect();
        let text = format!("\u{FEFF}{}", parts.join("\""));
        files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        files.push(text.into());
    }
    files
}

#[test]
fn the_way_that_a_file_was_saved_makes_no_difference() {
    let (zoe, bob) = (r#"{"id":"007","name":"Zoë, \"Z\"\nJr"}"#, r#"{"id":"8","name":"Bob"}"#);
    let wanted = plain(&[("007", zoe), ("8", bob)]);
    let name = "\"Zoë, \"\"Z\"\"\nJr\"";
    for text in [
        format!("id,name\n007,{name}\n8,Bob\n"),
        format!("id;name\n007;{name}\n8;Bob"),
        format!("sep=;\n\"id\";\"name\"\n\"007\";{name}\n\"8\";\"Bob\"\n"),
        format!("id\tname\n\n007\t{name}\n\t\n  \n8\tBob\n\n\x1A"),
        format!("[Staff],,\nid\n\nid,name,\n007,{name},\n,,\n8,Bob,\n"),
        format!("id | name\n007| {name} \n8|Bob\n"),
        format!(",id,name\n0,007,{name}\n1,8,Bob\n"),
        format!("\"\",\"id\",\"name\"\n\"1\",007,{name}\n\"2\",8,Bob\n"),
        format!("{zoe}\n\n\u{FEFF}{bob}"),
        format!("[{zoe},{bob}]"),
        format!(" [\n  {},\n  {bob}\n]\n", zoe.replace("\":", "\" :\n\t")),
    ] {
        for file in saved(&text) {
            assert_eq!(objects(file, "--key id"), wanted, "{text}");
        }
    }
    let western = b"id,name\n007,\"Zo\xEB, \"\"Z\"\"\nJr\"\n8,Bob";
    assert_eq!(objects(western, "--key id --encoding windows-1252"), wanted);
    let text = format!("id,name\n007,{name}\n8,Bob");
    let unmarked = Vec::from_iter(text.encode_utf16().flat_map(u16::to_be_bytes));
    assert_eq!(objects(unmarked, "--key id --encoding utf-16be"), wanted);
    assert_eq!(objects(format!("\u{FEFF}{text}"), "--key id --encoding windows-1252"), wanted);
}

#[test]
fn cells_are_stored_as_they_are_written() {
    for cell in ["a\r\nb", "a\rb", "a\n\r\n", "\u{FFFD}"] {
        for file in saved(&format!("key,value\nk,\"{cell}\"\n")) {
            assert_eq!(objects(file, ""), plain(&[("k", cell)]));
        }
    }
    let spaced = "id, x, y\n1, a , \" b\"\n";
    assert_eq!(objects(spaced, "--key id"), plain(&[("1", r#"{"id":"1","x":" a ","y":" b"}"#)]));
    let trimmed = plain(&[("1", r#"{"id":"1","x":"a","y":" b"}"#)]);
    assert_eq!(objects(spaced, "--key id --trim"), trimmed);
}

#[test]
fn a_name_may_differ_in_case_and_the_exact_one_wins() {
    for (file, flags, value) in [
        ("ID,Größe\na,5", "--key id --numbers GRÖßE", r#"{"ID":"a","Größe":5}"#),
        ("ID,Name\na,b", "--key id --value name", "b"),
        ("ID,id\nb,a", "--key id --value ID", "b"),
        ("Key,Value\na,b", "", "b"),
        (r#"{"ID":"a","NAME":"b"}"#, "--key id --value name", "b"),
    ] {
        assert_eq!(objects(file, flags), plain(&[("a", value)]), "{file}");
    }
}

#[test]
fn the_header_is_told_from_a_title_or_a_record_that_names_the_key() {
    for (file, flags) in [
        ("Sorted by,id\nid,x,y\n1,ID,b", ""),
        ("Sorted by,id,\nID,x,y\n1,ID,b", ""),
        ("Sorted by,id\n\nid,x\n1,ID", "--header-line 3"),
        ("id,x\n1,ID", ""),
        ("id;x;y\n1;ID;Boise,ID", ""),
    ] {
        let flags = format!("--key id --value x {flags}");
        assert_eq!(objects(file, &flags), plain(&[("1", "ID")]), "{file}");
    }
    assert_eq!(objects("id,x\na,id", "--key id --value x --header-line 1"), plain(&[("a", "id")]));
}

#[test]
fn a_number_is_read_with_the_separators_that_are_named() {
    let number = |cell: &str, flags: &str| {
        let flags = format!("--key id --value n --numbers n {flags}");
        let (objects, ..) = read(format!("id;n\na;{cell}"), &flags);
        objects.first().map(|(_, value, _)| String::from_utf8(value.clone()).unwrap())
    };
    for (cell, wanted) in [
        ("1.250", [None, Some("1.250"), Some("1250")]),
        ("-1,250", [None, Some("-1250"), Some("-1.250")]),
        ("0.250", [Some("0.250"), Some("0.250"), None]),
        ("1.25", [Some("1.25"), Some("1.25"), None]),
        ("1.234.567,5", [None, None, Some("1234567.5")]),
        ("1\u{202F}234,5", [None, None, Some("1234.5")]),
        ("1'234.5", [None, Some("1234.5"), None]),
        ("1,5E+3", [None, None, Some("1.5E+3")]),
        ("\u{2212}7", [Some("-7"); 3]),
        ("12,34,5", [None; 3]),
        ("007", [None; 3]),
    ] {
        let found = ["", "--decimal point", "--decimal comma"].map(|flags| number(cell, flags));
        assert_eq!(found.each_ref().map(|it| it.as_deref()), wanted, "{cell}");
    }
    assert_eq!(
        objects("id,n\na,1.250", "--key id --value n --numbers n"),
        plain(&[("a", "1.250")])
    );
    let settled = objects("id;n\na;0.5\nb;1.250", "--key id --value n --numbers n");
    assert_eq!(settled, plain(&[("a", "0.5"), ("b", "1.250")]));
}

#[test]
fn options_choose_the_key_and_the_value() {
    let table = "id,n,x\na,1.50, y\nb,,\"z\n";
    for (flags, wanted) in [
        (
            "--numbers n",
            [("a", r#"{"id":"a","n":1.50,"x":" y"}"#), ("b", r#"{"id":"b","n":null,"x":"\"z"}"#)],
        ),
        ("--value x --trim --prefix p/", [("p/a", "y"), ("p/b", "\"z")]),
    ] {
        assert_eq!(objects(table, &format!("--key id --no-quotes {flags}")), plain(&wanted));
    }
    let large = r#"{"id":18446744073709551617,"n":1e400}"#;
    assert_eq!(objects(large, "--key id"), plain(&[("18446744073709551617", large)]));
    let twice = "key,value\na,1\nb,2\nb,3";
    assert_eq!(objects(twice, "--last-wins --skip 1"), plain(&[("b", "2"), ("b", "3")]));
    assert_eq!(objects(r#"{"key": "a", "value": [1, " "]}"#, ""), plain(&[("a", r#"[1," "]"#)]));
    assert_eq!(objects("", ""), plain(&[]));
}

#[test]
fn what_is_left_out_or_may_surprise_is_noted() {
    for (file, wanted) in [
        ("Staff\n\nid,x\n1,2", "the header is on line 3"),
        ("id,x\nTotal,2", "line 2 may be a row of sums"),
        ("id, x\n1, 2", "kept unless --trim is given"),
        (",id\n0,a", "the first column has row numbers"),
        ("id,x\n1,2 ", "line 2: \"2 \" has spaces around it"),
    ] {
        let (objects, notes, fault) = read(file, "--key id");
        assert!(objects.len() == 1 && fault.is_none() && notes.contains(wanted), "{notes}");
    }
}

#[test]
fn a_fault_is_given_with_its_line_after_the_records_before_it() {
    let long = format!("{{\"id\":1,\n{}", "{\"id\":2}\n".repeat(2 << 20));
    let cases: &[(&[u8], &str, usize, &str)] = &[
        (b"id,x\r\n1,a\r\n\r\n1,b", "", 1, "line 4: the key \"1\" is also on line 2"),
        (b"id,x\n1,a\n1,b", "--skip 1", 0, "also on line 2"),
        (b"id,x\n1,a", "--skip 2", 0, "only 1 record"),
        (b"id,x\n1,\"a\nb\"\n,c", "", 1, "line 4: the key is empty"),
        (b"id,x\n1 ,a", "", 0, "line 2: \"1 \" has spaces"),
        (b"id,x,x\n1,a,b", "", 0, "line 1: two columns are named \"x\""),
        (b"id,x\n1,a\n2", "", 1, "line 3: the row has only 1 of the header's 2 cells"),
        (b"id,x\n1,a,b", "", 0, "line 2: cell 3 is \"b\""),
        (b"id,x\n1,a\nid,x\n", "", 1, "line 3: this is the header again"),
        (b"id,x\n1,\"a\n2,b\n", "", 0, "line 2: a quote is never closed"),
        (b"id,x\n1,\"a\n2,\"b\"\n", "", 0, "line 2: text follows the quote"),
        (
            b"id,x\n1,007",
            "--numbers x",
            0,
            "line 2: \"007\" in the column \"x\" is no plain number",
        ),
        (b"id;x\n1;1,5", "--numbers x", 0, "\"1,5\" in the column \"x\" has separators"),
        (b"id,x\n1,2", "--numbers y", 0, "there is no column \"y\""),
        (
            b"id;x\n1;2\n2;1.250",
            "--numbers x",
            1,
            "line 3: \"1.250\" in the column \"x\" could have",
        ),
        (b"No;x\n1;a", "", 0, "no header has the name \"id\"; line 1 has \"No\", \"x\""),
        (b"ID,Id\n1,a", "", 0, "line 1: \"ID\" and \"Id\" differ only in case"),
        (b"{\"ID\":1,\"Id\":2}", "", 0, "differ only in case"),
        (b"No,x\n1,id\n2,b", "", 0, "line 1 or line 2 could be the header"),
        (b"Sorted by,id\nid,x\n1,a", "", 0, "line 1 or line 2 could be the header"),
        (b"Sorted by,id\nID,x\n1,a", "", 0, "line 1 or line 2 could be the header"),
        (b"id,x\n1,a", "--header-line 5", 0, "no row starts on line 5"),
        (b",id\n0,a\nMazda,b", "", 1, "line 3: cell 1 is \"Mazda\", and the header has no name"),
        (b"id,x\r\n1,\"a\r\nb\rc\"\r\n,d", "", 1, "line 5: the key is empty"),
        (b"i\0d\0\n\0a\0", "", 0, "UTF-16 with no byte-order mark"),
        (b"\0{\0}", "", 0, "UTF-16 with no byte-order mark"),
        (b"\x1F\x8B\x08\0", "", 0, "zcat"),
        (b"id,x;id\n1,2;3", "", 0, "give --delimiter"),
        (b"id,x\n1,a\n2,caf\xE9", "", 1, "line 3: this is not UTF-8"),
        (b"\xFF\xFEi\0d\0\n\0\0\xD8", "", 0, "line 2: this is not UTF-16LE"),
        (b"PK\x03\x04", "", 0, "save it as CSV"),
        (
            b"{\"id\":1}\n{\"id\":2,\n{\"id\":3}",
            "",
            1,
            "line 3: bad JSON in the record from line 2",
        ),
        (long.as_bytes(), "", 0, "line 2: bad JSON in the record from line 1"),
        (b"{\"id\":\"a\n{\"id\":3}", "", 0, "line 1: bad JSON"),
        (b"{\"id\":007}", "", 0, "line 1: bad JSON: invalid number, near \"{\\\"id\\\":007}"),
        (b"// People\n[\n{\"id\": \"a\"}]", "", 0, "JSON starts on line 2"),
        (b"// People\r[\r{\"id\": \"a\"}]", "", 0, "JSON starts on line 2"),
        (b"{\"id\":1,\"id\":2}", "", 0, "two fields are named \"id\""),
        (b"{\"id\":1.0}", "", 0, "a key is a string or a whole number"),
        (b"{\"rows\":[]}", "", 0, "the record has no \"id\"; it has \"rows\""),
        (b"[{\"id\":1},\n2]", "", 1, "line 2: a record is a JSON object"),
        (b"[{\"id\":1}", "", 1, "the list is never closed"),
    ];
    for &(file, flags, before, wanted) in cases {
        let (objects, _, fault) = read(file, &format!("--key id {flags}"));
        assert!(fault.as_ref().is_some_and(|it| it.contains(wanted)), "{fault:?} for {wanted}");
        assert_eq!(objects.len(), before, "{wanted}");
    }
    for (file, wanted) in [
        ("id,x\n1,a", "say with --key"),
        (r#"{"key":"a","value":"b","size":1}"#, "say with --key"),
        (r#"{"key":"a","value":"b","value_base64":""}"#, "not both"),
        (r#"{"key":"a","value_base64":"?"}"#, "not base64"),
        (r#"{"key":"a","value":"","expires_at_ms":"soon"}"#, "not milliseconds"),
    ] {
        assert!(read(file, "").2.is_some_and(|it| it.contains(wanted)), "{wanted}");
    }
}

fn awkward(rng: &mut Rng) -> String {
    let pieces =
        [",", ";", "\t", "|", "\"", "\n", "\r", "\\", "{", "]", " ", "0", "é", "😀", "\u{2028}"];
    (0..rng.usize(..6)).map(|_| rng.choice(pieces).unwrap()).collect()
}

#[test]
fn what_other_libraries_write_is_read_back() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..150 {
        let rows: Vec<_> = (0..rng.usize(..8))
            .map(|row| [format!("<{}>{row}", awkward(&mut rng)), awkward(&mut rng)])
            .collect();
        let values: Vec<_> = rows.iter().map(|[id, x]| json!({"id": id, "x": x})).collect();
        let object = |([id, _], value): (&[String; 2], &serde_json::Value)| {
            (id.clone().into(), value.to_string().into(), None)
        };
        let wanted: Objects = rows.iter().zip(&values).map(object).collect();

        let mut builder = csv::WriterBuilder::new();
        builder.delimiter(*rng.choice(b",;\t|").unwrap());
        builder.quote_style(if rng.bool() { csv::QuoteStyle::Always } else { Default::default() });
        let mut table = builder.from_writer(Vec::new());
        table.write_record(["id", "x"]).unwrap();
        rows.iter().for_each(|row| table.write_record(row).unwrap());
        let table = String::from_utf8(table.into_inner().unwrap()).unwrap();
        let lines = values.iter().map(|value| value.to_string() + "\n").collect();
        for text in [table, lines, serde_json::to_string_pretty(&values).unwrap()] {
            let file = if text.is_empty() { Vec::new() } else { rng.choice(saved(&text)).unwrap() };
            assert_eq!(objects(file, "--key id"), wanted, "{text}");
        }
    }
}

#[test]
fn an_export_is_read_back_exactly_and_a_cut_one_gives_no_wrong_object() {
    let mut rng = Rng::with_seed(2);
    for round in 0..100 {
        let (mut wanted, mut file) = (Objects::new(), Vec::new());
        for index in 0..rng.u8(1..6) {
            let mut bytes = || match rng.bool() {
                true => awkward(&mut rng).replace('0', "\r\n").into_bytes(),
                false => (0..rng.usize(..9)).map(|_| rng.u8(..)).collect(),
            };
            let (mut key, mut value) = (bytes(), bytes());
            key.push(b'a' + index);
            if round < 9 && index == 0 {
                // Around the length at which its base64 goes to a file, and its text becomes base64.
                value = vec![
                    [0xFF, b'x'][round / 6];
                    [(3 << 18) - 3, (3 << 18), (1 << 20) - 1][round / 3] + round % 3
                ];
            }
            let expires_at_ms = rng.bool().then(|| rng.u64(..));
            crate::export::print(&mut file, &key, &value[..], expires_at_ms).unwrap();
            wanted.push((key, value, expires_at_ms));
        }
        assert!(objects(file.clone(), "") == wanted, "round {round}");

        let cut = &file[..rng.usize(..file.len())];
        let (objects, _, fault) = read(cut, "");
        assert!(wanted.starts_with(&objects), "round {round}");
        let is_between_lines = cut.is_empty() || cut.ends_with(b"\n") || file[cut.len()] == b'\n';
        assert_eq!(fault.is_none(), is_between_lines, "round {round}: {fault:?}");

        let at = rng.usize(..file.len());
        file[at] = rng.u8(..);
        assert!(read(file, "").0.len() <= wanted.len());
    }
}

#[test]
fn the_slashes_of_base64_may_be_escaped_at_any_length() {
    // The value goes to a file at each place in and between its escapes.
    for (plain, escaped) in (0..5).map(|plain| (plain, 220_000)).chain([(0, 1)]) {
        let value = "////".repeat(plain) + &r"\////".repeat(escaped);
        let file = format!(r#"{{"key":"a","value_base64":"{value}"}}"#);
        assert!(objects(file, "") == [("a".into(), vec![0xFF; 3 * (plain + escaped)], None)]);
    }
}

#[test]
fn a_character_that_is_cut_off_is_blamed_on_its_encoding_at_any_length() {
    for length in 0..70 {
        let text = format!("\u{FEFF}id\n{}", "a".repeat(length));
        let units = text.encode_utf16().chain([0xD800]);
        let (_, _, fault) = read(Vec::from_iter(units.flat_map(u16::to_le_bytes)), "--key id");
        assert!(fault.unwrap().starts_with("line 2: this is not UTF-16LE"), "{length}");
    }
}

#[test]
fn a_character_may_lie_across_two_reads() {
    for padding in 0..4 {
        let value = "x".repeat(padding) + &"😀".repeat(40_000);
        for file in saved(&format!("key,value\nk,{value}")).into_iter().take(4) {
            assert!(objects(file, "") == plain(&[("k", &value)]), "{padding}");
        }
    }
}
