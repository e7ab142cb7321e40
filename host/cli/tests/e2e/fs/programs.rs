//! Ordinary programs in one mount.

use super::{Mounted, await_nothing_left, bed_for_mounts, sh};
use crate::harness::{Shell, assert_mentions, eventually, holds};
use rustix::process::Signal;
use serde_json::json;

#[tokio::test]
async fn git_an_editor_sqlite_and_cargo_work() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let mut mount = Mounted::on(&bed, 0, "a", "").await;
    let git = r#"
        export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME=t,EMAIL=t@example.com}
        git init -q ../origin && cd ../origin
        for round in 1 2 3; do
            mkdir -p "d$round" && for n in $(seq 20); do seq "$((n * round))" >"d$round/$n"; done
            ln -sf "d$round/1" link && chmod +x "d$round/2" && git add . && git commit -qm "$round"
        done
        cd ../a && git clone -q ../origin one && git clone -q one two
        cd two && git gc -q --aggressive && git fsck --strict && git status --short
        git checkout -q HEAD~2 && readlink link && stat -c %a d1/2"#;
    assert_eq!(sh(&mount.path, &format!("umask 022; {git}")).await, "d1/1\n755\n");

    let others = r#"python3 - <<'END'
import os, sqlite3
for text in ("first", "second"):
    with open("notes.tmp", "w") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    os.rename("notes.tmp", "notes")
for journal in ("delete", "wal"):
    db = sqlite3.connect(f"{journal}.db")
    db.execute(f"pragma journal_mode = {journal}")
    db.execute("create table t(n)")
    for start in range(0, 5000, 500):
        with db:
            db.executemany("insert into t values (?)", [(n,) for n in range(start, start + 500)])
    db.execute("vacuum")
    print(*db.execute("select sum(n) from t").fetchone(), *db.execute("pragma integrity_check").fetchone())
END
        unset CARGO_TARGET_DIR CARGO_BUILD_BUILD_DIR
        cargo new -q --vcs none hello && cd hello && cargo run -q --offline
        sed -i s/world/mount/ src/main.rs && cargo run -q --offline"#;
    let printed = "12497500 ok\n12497500 ok\nHello, world!\nHello, mount!\n";
    assert_eq!(sh(&mount.path, others).await, printed);
    assert_eq!(bed.shell().run("fs cp acme/shop:notes -").await.text(), "second");

    sh(&mount.path, "rm -rf ./*").await;
    await_nothing_left(&bed).await;
    assert!(mount.process.stop(Signal::TERM).await.success(), "{}", mount.process.log());
    assert!(
        !std::fs::read_to_string("/proc/mounts").unwrap().contains(mount.path.to_str().unwrap())
    );
}

#[tokio::test]
async fn files_behave_as_programs_expect() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let mount = Mounted::on(&bed, 0, "a", "").await;
    for (script, printed) in [
        ("echo a >f; echo b >>f; ln f g; ln -s g h; cat h; stat -c %h f", "a\nb\n2\n"),
        ("chmod 2710 f; touch -d @-5.25 g; stat -c '%a %.2Y' f", "2710 -5.25\n"),
        (
            "cp -p f copy; stat -c %Y copy; truncate -s 1 copy; truncate -s 3 copy; od -An -c copy",
            "-6\n   a  \\0  \\0\n",
        ),
        ("set -C; { echo x >f; } 2>&- || echo refused", "refused\n"),
        ("exec 3<>gone; rm gone; echo kept >&3; cat /dev/fd/3; stat -Lc %h /dev/fd/3", "kept\n0\n"),
        ("echo old >o; exec 3<o; echo new >n; mv n o; cat - o <&3", "old\nnew\n"),
        (
            "echo x | dd of=sparse bs=1 seek=1T status=none; stat -c '%s %b' sparse; tail -c3 sparse | od -An -c",
            "1099511627778 1\n  \\0   x  \\n\n",
        ),
        (
            "mkdir -p d/e/f; stat -c %h d; rmdir d 2>&- || echo full; mv d/e e; rmdir d; ls e",
            "3\nfull\nf\n",
        ),
        ("touch -d @9 e; stat -c %Y e; : >e/new; test $(stat -c %Y e) -gt 9", "9\n"),
        ("mkfifo p; echo piped >p & cat p; stat -fc '%l %S' .", "piped\n255 4096\n"),
        (
            "head -c 9M /dev/urandom | tee big | cksum >sum; dd if=big iflag=nocache count=0 status=none; cksum <big | cmp - sum",
            "",
        ),
    ] {
        assert_eq!(sh(&mount.path, script).await, printed, "{script}");
    }

    let reader = Shell::new(&bed.urls(0), &bed.token("acme", "read").await);
    let other = Mounted::with(&reader, &bed, "b", "").await;
    assert_mentions(
        &sh(&other.path, "cat f; touch f 2>&1 || true").await,
        &["a\nb\n", "Read-only"],
    );

    // A tenant that is out of room is told so, and can make room.
    bed.http(0)
        .put("/v1/tenants/acme", json!({"max_bytes": 1 << 20}).to_string())
        .await
        .expect(200);
    let write =
        async || sh(&mount.path, "echo more | dd of=f conv=notrunc,fsync 2>&1 || true").await;
    eventually(async || holds(write().await.contains("No space left"), "there is room")).await;
    sh(&mount.path, "rm big sparse").await;
    eventually(async || holds(!write().await.contains("No space left"), "there is no room")).await;
}
