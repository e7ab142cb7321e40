//! `atoll import` and `export`, and the parts of the HTTP API that they rest on.

use crate::harness::{Bed, MIB, Process, assert_mentions, eventually, holds, noise};
use atoll_client::WriteOptions;
use rustix::process::Signal;
use serde_json::{Value, json};
use std::time::UNIX_EPOCH;

fn in_an_hour() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_millis() as u64 + 3_600_000
}

fn table(rows: std::ops::Range<usize>) -> String {
    rows.fold("id;name\r\n".into(), |table, row| table + &format!("{row:05};Zoë {row}\r\n"))
}

#[tokio::test]
async fn an_export_comes_back_with_the_same_keys_bytes_and_expiry_times() {
    let bed = Bed::with_regions(3, 4, &[]).await;
    let (shell, space, later) = (bed.shell(), bed.space(1), in_an_hour());
    let mut objects = vec![
        (b"a/../b?c=%41+ \n".to_vec(), noise(0, 0), None),
        (b"\xFF\0".to_vec(), "line\r\n\u{2028}\"é\"".into(), Some(later)),
        (b"large".to_vec(), noise(1, 20 * MIB + 1), Some(later + 1)),
        (b"medium".to_vec(), "text ".repeat(50_000).into(), Some(u64::MAX - 1)),
    ];
    // Together they are more than one page carries.
    objects.extend((0..80).map(|at| (format!("page/{at}").into(), noise(at, 60_000), None)));
    for (key, value, expires_at_ms) in &objects {
        let options = WriteOptions { expires_at_ms: *expires_at_ms, ..Default::default() };
        space.set_with(key, value.clone(), &options).await.unwrap();
    }
    let rows = table(0..5_000);
    let imported = shell.pipe(rows.as_bytes(), "import acme/shop - --key id --prefix row/").await;
    assert_eq!(imported.text(), "imported 5000 records into acme/shop\n");
    assert_eq!(
        shell.run("export acme/shop row/00007").await.json(),
        json!({"key": "row/00007", "value": r#"{"id":"00007","name":"Zoë 7"}"#})
    );

    let exported = shell.run("export acme/shop").await.text();
    assert_eq!(exported.lines().count(), objects.len() + 5_000);
    shell.run("space create acme/copy").await.text();
    bed.create_cache("acme/cache").await;
    shell.pipe(exported.as_bytes(), "import acme/copy -").await.text();
    assert!(shell.run("export acme/copy").await.text() == exported);
    let copy = space.client().space("acme/copy").unwrap();
    for (key, value, expires_at_ms) in &objects {
        assert!(copy.get(key).await.unwrap().unwrap().value == value, "{key:?}");
        assert_eq!(copy.head(key).await.unwrap().expires_at_ms(), *expires_at_ms);
    }

    let items = format!("key,value,expires_at_ms\na,1,{later}\nb,2,\n");
    shell.pipe(items.as_bytes(), "import acme/cache -").await.text();
    let item = bed.http(2).get("/v1/spaces/acme/cache/objects/a").await.expect(200);
    assert_eq!((&*item.text(), item.header("atoll-expires-at-ms")), ("1", &*later.to_string()));
}

#[tokio::test]
async fn a_failed_import_says_what_was_written_and_can_go_on() {
    let bed = Bed::start(1, &[("max_operations", "300")]).await;
    let (shell, space) = (bed.shell(), bed.space(0));
    let stored = async |prefix: &str| space.list(prefix).all().await.unwrap().len();

    // The first fault is found by the command, and the second by the node.
    for (prefix, row, cause) in [
        ("twice/", "00003;again".into(), "the key \"twice/00003\" is also on line 5"),
        ("long/", "x".repeat(2_000) + ";long", "max_key"),
    ] {
        let good = table(0..3_000);
        let bad = good.replace("02345;Zoë 2345", &row);
        let line = format!("import acme/shop - --key id --prefix {prefix}");
        assert_mentions(
            &shell.pipe(bad.as_bytes(), &line).await.failure(1),
            &["records 1 to 2345 were written, up to line 2346", "--skip 2345", "line 2347", cause],
        );
        assert_eq!(stored(prefix).await, 2_345);
        let resumed = shell.pipe(good.as_bytes(), &format!("{line} --skip 2345 --json")).await;
        assert_eq!((&resumed.json()["written"], stored(prefix).await), (&json!(655), 3_000));
    }

    let checked = shell.pipe(b"id\nnew\nnew", "import acme/shop - --key id --check").await;
    assert_mentions(&checked.failure(1), &["nothing was written", "line 3"]);
    assert_eq!(stored("new").await, 0);

    let file = bed.folder().join("many.csv");
    std::fs::write(&file, table(0..500_000)).unwrap();
    let line = format!("import acme/shop {} --key id --prefix many/ --json", file.display());
    let mut import = Process::start(&mut shell.command(&line), bed.folder().join("import.log"));
    eventually(async || holds(space.get("many/00000").await.unwrap().is_some(), "no record")).await;
    assert_eq!(import.stop(Signal::INT).await.code(), Some(1));
    let tally: Value = serde_json::from_str(&import.lines(1).await[0]).unwrap();
    assert_eq!((&tally["written"], &tally["in_doubt"]), (&json!(stored("many/").await), &json!(0)));
}

#[tokio::test]
async fn an_expiry_can_be_given_and_read_as_a_time() {
    let bed = Bed::single().await;
    let (http, later) = (bed.http(0), in_an_hour());
    http.put(&format!("objects/a?expires_at_ms={later}"), "1").await.expect(200);
    http.write("b", noise(0, 70_000)).await;
    http.write("c", "old").await;
    let past = json!({"op": "set", "key": "c", "value": "new", "expires_at_ms": later - 7_200_000});
    assert_eq!(http.batch([past]).await[0]["status"], 200);

    let page = http.get("objects?values=true").await.expect(200).json();
    let [a, b] = &page["objects"].as_array().unwrap()[..] else { panic!("{page}") };
    assert_eq!((&a["value"], &a["expires_at_ms"]), (&json!("1"), &json!(later)));
    assert_eq!(b.as_object().unwrap().keys().collect::<Vec<_>>(), ["key", "size", "version"]);
    let in_seconds = http.put(&format!("objects/a?expires_at_ms={}", later / 1_000), "2").await;
    assert_mentions(&in_seconds.error(400, "invalid"), &["seconds"]);
    assert_eq!(http.read("a").await.as_deref(), Some("1"));
}

#[tokio::test]
async fn tables_are_imported_as_people_save_them() {
    let bed = Bed::single().await;
    let (shell, http) = (bed.shell(), bed.http(0));
    for (file, flags, stored) in [
        (",id,name\n0,A1,Bolt\n", "", r#"{"id":"A1","name":"Bolt"}"#),
        ("ID,name\nA1,Bolt\n", "", r#"{"ID":"A1","name":"Bolt"}"#),
        ("id, name\r\nA1,\"Bolt\r\nM8\"\r\n", " --value name", "Bolt\r\nM8"),
        ("id, name\nA1, Bolt\n", " --value name", " Bolt"),
        ("id, name\nA1, Bolt\n", " --value name --trim", "Bolt"),
        ("Sorted by,id\nid,name\nA1,Nut\n", " --value name --header-line 2", "Nut"),
        ("id;n\nA1;1.250\n", " --numbers n --decimal comma", r#"{"id":"A1","n":1250}"#),
    ] {
        shell.pipe(file.as_bytes(), &format!("import acme/shop - --key id{flags}")).await.text();
        assert_eq!(http.read("A1").await.as_deref(), Some(stored));
    }
    for (file, flags, doubt) in [
        ("Sorted by,id\nid,name\nA2,Nut\n", "", "--header-line"),
        ("id;n\nA2;1.250\n", " --numbers n", "--decimal"),
        ("i\0d\0\n\0", "", "byte-order mark"),
    ] {
        let ran = shell.pipe(file.as_bytes(), &format!("import acme/shop - --key id{flags}")).await;
        assert_mentions(&ran.failure(1), &["nothing was written", doubt]);
    }
}
