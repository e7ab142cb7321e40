//! Folders of backups: which file a restore takes, whose backups stay, and who can read them.

use super::histories::identity;
use super::url_of;
use crate::harness::{
    ATOLL, Bed, Process, SPACE, assert_mentions, eventually, files_in, holds, noise, run,
};
use atoll_backup::format::{Frame, Reader};
use atoll_backup::{Location, Sink};
use atoll_model::backup::Header;
use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use tokio::process::Command;

/// The scheduled backups that lie in a folder itself.
fn scheduled_in(folder: &Path) -> BTreeSet<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.to_str().unwrap().ends_with("-auto.atoll")).collect()
}

/// Waits until a folder has two scheduled backups that were begun after now, and no others.
pub(super) async fn await_turnover(folder: &Path) {
    for _ in 0..2 {
        let earlier = scheduled_in(folder);
        eventually(async || {
            let names = scheduled_in(folder);
            holds(names.len() == 2 && names.is_disjoint(&earlier), names)
        })
        .await;
    }
}

fn mode_of(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

/// `atoll`, with a umask that hides nothing.
fn atoll_without_umask() -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", r#"umask 0 && exec "$0" "$@""#, ATOLL]);
    command
}

/// Restores a copy of [`SPACE`], and gives what the command said and what the copy has under `key`.
async fn restore_copy(bed: &Bed, from: &Path) -> (String, String) {
    let ran = bed.shell().run(&format!("restore acme/copy {}", url_of(from))).await;
    let said = ran.text() + &ran.stderr;
    let value = bed.http(0).get("/v1/spaces/acme/copy/objects/key").await.expect(200).text();
    bed.http(0).delete("/v1/spaces/acme/copy").await.expect(204);
    (said, value)
}

#[tokio::test]
async fn a_new_space_prunes_no_backups_of_an_earlier_one_of_its_name() {
    let folder = tempfile::tempdir().unwrap();
    let (url, named) = (url_of(folder.path()), folder.path().join(SPACE));
    let settings = [("backup_url", url.as_str()), ("backup_interval", "1s"), ("backup_keep", "2")];
    let bed = Bed::start(1, &settings).await;
    let http = bed.http(0);

    // The schedule once wrote to the folder of the name.
    http.write("key", "oldest").await;
    let unfiled = named.join("2001-01-01T00-00-00.000Z-auto.atoll");
    bed.shell().run(&format!("backup {SPACE} {}", url_of(&unfiled))).await.text();

    http.write("key", "old").await;
    let old_identity = identity(&http).await;
    let old = named.join(format!("id={old_identity}"));
    await_turnover(&old).await;
    http.delete("").await.expect(204);
    http.put("", "").await.expect(201);
    http.write("key", "new").await;
    await_turnover(&named.join(format!("id={}", identity(&http).await))).await;
    assert!(scheduled_in(&old).len() >= 2);

    let listed = bed.shell().run(&format!("restore {SPACE} {url} --list")).await.text();
    assert_mentions(
        &listed,
        &[&format!("{SPACE}  {old_identity}"), &url_of(&old), &url_of(&unfiled)],
    );
    assert_eq!(restore_copy(&bed, &old).await.1, "old");
    assert_eq!(restore_copy(&bed, &unfiled).await.1, "oldest");
    // With the space gone, none of its backups is pruned while it is read.
    http.delete("").await.expect(204);
    let (said, value) = restore_copy(&bed, &named).await;
    assert_eq!(value, "new");
    assert_mentions(&said, &["an earlier space", "--list"]);
}

#[tokio::test]
async fn a_restore_takes_the_newest_backup_by_the_time_in_the_file() {
    let bed = Bed::single().await;
    let (http, shell, root) = (bed.http(0), bed.shell(), bed.folder().join("backups"));
    let named = root.join(SPACE);
    let back_up = async |space: &str, value: &'static str, file: &Path| {
        http.put(&format!("/v1/spaces/{space}/objects/key"), value).await.expect(200);
        // A node reads its clock once in a tick, and each backup must have a time of its own.
        let time_ms = header_of(&http.get("backup").await.body).started_at_ms;
        eventually(async || {
            let now_ms = header_of(&http.get("backup").await.body).started_at_ms;
            holds(now_ms > time_ms, now_ms)
        })
        .await;
        shell.run(&format!("backup {space} {}", url_of(file))).await.text();
    };
    http.put("/v1/spaces/acme/blog", "").await.expect(201);

    for (value, file) in [
        ("late name", named.join("2999-01-01T00-00-00.000Z-auto.atoll")),
        ("by hand", named.join("before-migration.atoll")),
        ("scheduled", named.join("id=0/2001-01-01T00-00-00.000Z-auto.atoll")),
        ("at the top", root.join("shop.bak")),
    ] {
        back_up(SPACE, value, &file).await;
        back_up("acme/blog", "of another space", &root.join("blog.atoll")).await;
        fs::write(named.join("notes.txt"), "no backup").unwrap();
        fs::write(named.join("empty.atoll"), "").unwrap();
        let (said, found) = restore_copy(&bed, &root).await;
        assert_eq!(found, value);
        assert_mentions(&said, &[&format!("from {},", url_of(&file)), "left out", "empty.atoll"]);
        assert!(!said.contains("notes.txt") && !said.contains("earlier space"), "{said}");
    }

    // No older backup stands in for the newest, if that is damaged.
    fs::write(named.join("2998-01-01T00-00-00.000Z.atoll"), "damaged").unwrap();
    let line = format!("restore acme/copy {}", url_of(&root));
    assert_mentions(&shell.run(&line).await.failure(1), &["not a backup"]);

    // With only files that people have named, the space's name decides.
    fs::remove_dir_all(root.join("acme")).unwrap();
    assert_mentions(&shell.run(&line).await.failure(1), &[SPACE, "acme/blog", "add the file"]);
    http.delete("").await.expect(204);
    shell.run(&format!("restore {SPACE} {}", url_of(&root))).await.text();
    assert_eq!(http.read("key").await.unwrap(), "at the top");
}

fn header_of(file: &[u8]) -> Header {
    let mut reader = Reader::default();
    reader.push(file);
    let Ok(Some(Frame::Header(header))) = reader.poll() else { panic!("it is no backup") };
    header
}

#[tokio::test]
async fn a_backup_says_which_space_it_is_of_and_how_large_that_was() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    http.write("large", noise(1, 1_000_000)).await;
    eventually(async || {
        let reply = http.get("backup").await.expect(200);
        assert_eq!(reply.header("x-accel-buffering"), "no");
        let header = header_of(&reply.body);
        assert_eq!(header.identity, Some(identity(&http).await));
        holds(header.space_bytes.is_some_and(|it| (1_000_000..1_100_000).contains(&it)), header)
    })
    .await;
}

#[tokio::test]
async fn only_their_owner_can_read_backups_and_a_nodes_data() {
    let bed = Bed::empty(&[]).await;
    let [data, made] = ["data", "made"].map(|name| bed.folder().join(name));
    fs::create_dir(&data).unwrap();
    fs::set_permissions(&data, fs::Permissions::from_mode(0o755)).unwrap();
    let mut command = atoll_without_umask();
    command.args(crate::harness::serve(&data).as_std().get_args()).kill_on_drop(true);
    command.env("ATOLL_ADMIN_TOKEN", bed.admin_token());
    command.arg(format!("--backup-url={}", url_of(&made.join("scheduled"))));
    let mut node = Process::start(&mut command, bed.folder().join("node.log"));
    let http = node.http(&data).await.with_token(bed.admin_token());
    http.put("/v1/tenants/acme", "").await.expect(201);
    http.put("", "").await.expect(201);
    eventually(async || holds(node.log().contains("made the backup"), node.log())).await;
    assert_eq!([mode_of(&data.join("log")), mode_of(&data.join("checkpoint"))], [0o700, 0o700]);

    let replaced = made.join("replaced.atoll");
    fs::write(&replaced, "readable").unwrap();
    for url in [url_of(&replaced), url_of(&made.join("by/hand/"))] {
        let mut command = atoll_without_umask();
        command.args(["backup", SPACE, &url]).env("ATOLL_URL", &http.url);
        run(command.env("ATOLL_TOKEN", &http.token), None).await.text();
    }
    let location = Location::parse(&url_of(&made.join("unfinished.atoll"))).unwrap();
    let mut unfinished = Sink::new(location, &Header::default()).unwrap();
    unfinished.write(b"secret").await.unwrap();

    let files = files_in(&made);
    assert_eq!(files.len(), 4, "{files:?}");
    for file in &files {
        assert_eq!(mode_of(file), 0o600, "{file:?}");
        for folder in file.ancestors().skip(1).take_while(|folder| folder.starts_with(&made)) {
            assert_eq!(mode_of(folder), 0o700, "{folder:?}");
        }
    }
    unfinished.close().await;
    assert_eq!(files_in(&made).len(), 3);
}
