//! What is not a whole and sound backup is refused, and leaves nothing behind.

use super::{frames_of, restore, url_of};
use crate::harness::{
    Bed, HttpClient, MIB, SPACE, Wire, assert_mentions, eventually, holds, noise,
};
use atoll_backup::format::{Cells, Writer};
use atoll_model::api::{SpaceKind, SpaceOptions};
use atoll_model::backup::Header;
use atoll_model::{CellKey, CellKind, Content, Head, Run, RunId};
use bytes::Bytes;
use std::fs;

const COPY: &str = "acme/copy";

/// How many spaces count against the tenant's quota, those that are being restored included.
async fn spaces(http: &HttpClient) -> u64 {
    http.get("/v1/tenants/acme").await.expect(200).json()["spaces"].as_u64().unwrap()
}

async fn await_spaces(http: &HttpClient, wanted: u64) {
    eventually(async || {
        let found = spaces(http).await;
        holds(found == wanted, format!("the tenant has {found} spaces"))
    })
    .await;
}

async fn assert_no_copy(http: &HttpClient) {
    http.get(&format!("/v1/spaces/{COPY}")).await.error(404, "not_found");
    assert_eq!(spaces(http).await, 1);
}

/// One node, and a backup of it that has several frames of cells.
async fn backed_up() -> (Bed, Bytes) {
    let bed = Bed::single().await;
    bed.http(0).write("large", noise(1, 3 * MIB / 2)).await;
    let file = bed.http(0).get("backup").await.expect(200).body;
    assert!(frames_of(&file).len() > 1);
    (bed, file)
}

/// A file whose checksums and digest are right, whatever it holds.
fn forge(options: SpaceOptions, frames: Vec<Cells>) -> Vec<u8> {
    let header = Header { source: SPACE.into(), options, ..Header::default() };
    let (mut writer, mut file) = Writer::start(&header);
    for cells in frames {
        file.extend(writer.cells(cells).unwrap());
    }
    file.extend(writer.finish());
    file
}

#[tokio::test]
async fn a_cut_off_or_altered_backup_is_refused() {
    let (bed, file) = backed_up().await;
    let (http, size) = (bed.http(0), file.len());
    let altered = |at: usize| {
        let mut bytes = file.to_vec();
        bytes[at] ^= 2;
        bytes
    };
    // The last frame is a kind, a length, the digest and a checksum.
    let end = size - (1 + 4 + 32 + 4);
    for (wrong, cause) in [
        (Vec::new(), "cut off"),
        (file[..size - 10_000].to_vec(), "cut off"),
        (file[..end].to_vec(), "cut off"),
        (file[..size - 1].to_vec(), "cut off"),
        (altered(0), "not a backup"),
        (altered(9), "has format 514"),
        (altered(20), "checksum"),
        (altered(size - 10_000), "checksum"),
        (altered(size - 10), "checksum"),
        ([&file[..], b"more"].concat(), "after its end"),
    ] {
        assert_mentions(&restore(&http, COPY, wrong).await.error(400, "invalid"), &[cause]);
        assert_no_copy(&http).await;
    }

    let (shell, path) = (bed.shell(), bed.folder().join("backup.atoll"));
    let line = format!("restore {COPY} {}", url_of(&path));
    assert_mentions(&shell.run(&line).await.failure(1), &["no backup at"]);
    for (wrong, cause) in [(file[..end].to_vec(), "cut off"), (altered(size - 10), "damaged")] {
        fs::write(&path, wrong).unwrap();
        assert_mentions(&shell.run(&line).await.failure(1), &[cause]);
        assert_no_copy(&http).await;
    }
    for (url, cause) in [("backup.atoll", "file:///PATH"), ("file://backup.atoll", "whole path")] {
        assert_mentions(&shell.run(&format!("restore {COPY} {url}")).await.failure(1), &[cause]);
    }

    fs::write(&path, &file).unwrap();
    assert_mentions(&shell.run(&line).await.text(), &["restored acme/copy", "objects: 1,"]);
    let missing = format!("backup acme/missing {}", url_of(&path));
    assert_mentions(&shell.run(&missing).await.failure(1), &["no space acme/missing"]);
    assert!(fs::read(&path).unwrap() == file, "a failed backup has replaced a good one");
}

#[tokio::test]
async fn a_restore_whose_client_or_node_dies_is_never_seen_and_is_cleared_away() {
    let (mut bed, file) = backed_up().await;
    for does_node_die in [false, true] {
        let (http, path) = (bed.http(0), format!("/v1/spaces/{COPY}/restore"));
        let length = format!("content-length: {}", file.len());
        let mut wire = Wire::begin(&http, "POST", &path, &[length.as_str()]).await;
        wire.send(&file[..file.len() - 1]).await;
        await_spaces(&http, 2).await;
        http.get(&format!("/v1/spaces/{COPY}")).await.error(404, "not_found");
        let listed = http.get("/v1/spaces/acme").await.expect(200).json();
        assert_eq!(listed["spaces"].as_array().unwrap().len(), 1, "{listed}");

        if does_node_die {
            bed.restart(0).await.unwrap();
        }
        drop(wire);
        await_spaces(&bed.http(0), 1).await;
        assert_no_copy(&bed.http(0)).await;
    }
    restore(&bed.http(0), COPY, file).await.expect(201);
}

#[tokio::test]
async fn a_restore_whose_node_is_taken_for_lost_is_told_to_try_again() {
    let mut bed = Bed::start(3, &[("down_after", "2s")]).await;
    let (file, path) =
        (forge(SpaceOptions::default(), vec![]), format!("/v1/spaces/{COPY}/restore"));
    let length = format!("content-length: {}", file.len());
    let mut wire = Wire::begin(&bed.http(2), "POST", &path, &[length.as_str()]).await;
    wire.send(&file[..file.len() - 1]).await;
    await_spaces(&bed.http(0), 2).await;
    bed.nodes[2].pause();
    eventually(async || {
        let reply = bed.http(0).get("/v1/tenants/acme").await;
        holds(reply.status == 200 && reply.json()["spaces"] == 1, reply)
    })
    .await;
    bed.nodes[2].resume();
    wire.send(&file[file.len() - 1..]).await;
    assert_mentions(&wire.reply().await, &["HTTP/1.1 503"]);
}

#[tokio::test]
async fn a_forged_backup_can_hold_only_what_requests_could_have_stored() {
    let bed = Bed::single().await;
    bed.deploy("bank").await;
    let http = bed.http(0);
    let sound = frames_of(&http.get("backup").await.expect(200).body);
    let key = |kind: CellKind, name: &str| CellKey::new(kind, name.as_bytes());
    let plain = |bytes: &[u8]| Some(Head::plain(bytes.to_vec()).encode());
    let module = http.get("modules/bank").await.json();
    let code = key(CellKind::Code, &format!("bank/{}", module["sha256"].as_str().unwrap()));
    let (history, digest) = (key(CellKind::Code, "bank"), key(CellKind::Module, "bank"));
    let size = module["size"].as_u64().unwrap();
    let large_plan =
        Head::new(Content::Run(Run { id: RunId([9; 16]), size: 1 << 20 }), None).encode();
    let zeros = Head::new(Content::Run(Run { id: RunId([8; 16]), size }), None).encode();
    let code_head = sound.concat().into_iter().find(|cell| cell.0 == code).unwrap().1;
    let vast = Head::new(Content::Run(Run { id: RunId([7; 16]), size: 1 << 50 }), None).encode();

    let (invalid, limit) = ((400, "invalid"), (413, "limit_exceeded"));
    for (cell, (status, word), cause) in [
        ((key(CellKind::Job, "job"), plain(b"")), invalid, "no cells of this kind"),
        ((key(CellKind::Id, "short"), plain(b"")), invalid, "8 bytes"),
        ((key(CellKind::Key, "odd"), Some(vec![0xff])), invalid, "malformed"),
        ((key(CellKind::Key, &"k".repeat(2_000)), plain(b"")), limit, "max_key"),
        ((key(CellKind::Key, "vast"), Some(vast)), limit, "max_object"),
        ((key(CellKind::Key, "alias"), code_head), invalid, "share their blocks"),
        ((key(CellKind::Code, "stray"), plain(b"")), invalid, "belongs to no module"),
        ((digest, plain(&[0; 32])), invalid, "does not match its code"),
        ((code.clone(), None), invalid, "has no code"),
        ((history, plain(b"junk")), invalid, "history of bank is malformed"),
        ((key(CellKind::Timer, "a\nb"), plain(b"")), invalid, "a schedule's id"),
        ((key(CellKind::Schedule, "vast"), Some(large_plan)), invalid, "no schedule is that large"),
        ((code, Some(zeros)), (400, "invalid_module"), "module bank is refused"),
    ] {
        let mut frames = sound.clone();
        frames.push(vec![cell]);
        let file = forge(SpaceOptions::default(), frames);
        assert_mentions(&restore(&http, COPY, file).await.error(status, word), &[cause]);
        assert_no_copy(&http).await;
    }
    for (options, cause) in [
        (SpaceOptions { kind: Some(SpaceKind::Cache), ..Default::default() }, "cache space"),
        (SpaceOptions { regions: Some(u32::MAX), ..Default::default() }, "regions"),
    ] {
        let file = forge(options, Vec::new());
        assert_mentions(&restore(&http, COPY, file).await.error(400, "invalid"), &[cause]);
        assert_no_copy(&http).await;
    }
    restore(&http, COPY, forge(SpaceOptions::default(), sound)).await.expect(201);
}
