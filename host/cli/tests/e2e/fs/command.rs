//! `atoll fs` and guests, which need no FUSE.

use super::{await_nothing_left, sh};
use crate::harness::{Bed, assert_mentions, noise};
use serde_json::json;

#[tokio::test]
async fn a_tree_goes_in_and_out_by_the_command_and_a_guest_shares_it() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let (folder, http) = (bed.folder().display(), bed.http(0));
    let shell = bed.shell().with_token(&bed.token("acme", "write").await);
    let tree = r"mkdir -p tree/sub/empty out; cd tree; echo tea >$'odd\n\xff'; : >sub/none
        echo run >sub/tool; chmod 750 sub/tool; ln -s ../big sub/link";
    sh(bed.folder(), tree).await;
    std::fs::write(bed.folder().join("tree/big"), noise(1, 21 << 20)).unwrap();
    assert_mentions(
        &shell.run(&format!("fs cp {folder}/tree acme/shop:")).await.failure(1),
        &["-r"],
    );
    let copied = shell.run(&format!("fs cp -r {folder}/tree acme/shop:in/ --json")).await.json();
    assert_eq!(copied, json!({"files": 4, "bytes": (21 << 20) + 8}));
    shell.run(&format!("fs cp -r acme/shop:/in/tree {folder}/out")).await.text();
    let compare = "diff -r --no-dereference tree out/tree; stat -c %a out/tree/sub/tool";
    assert_eq!(sh(bed.folder(), compare).await, "750\n");
    assert_eq!(shell.run("fs ls acme/shop in/tree").await.text(), "big\nodd\\n\u{fffd}\nsub/\n");
    assert_mentions(
        &shell.run("fs ls acme/shop in/tree/sub -l").await.text(),
        &["symlink", "0750"],
    );

    shell.pipe(b"piped", "fs cp - acme/shop:in/log").await.text();
    let append = |path: &str| json!({"path": path, "text": ", and a guest"});
    assert_eq!(http.call("probe/append_file", append("in/log")).await, "piped, and a guest");
    assert_eq!(shell.run("fs cp acme/shop:in/log -").await.text(), "piped, and a guest");
    let refusal = http.post("call/probe/append_file", append("in")).await.error(422, "guest_error");
    assert_mentions(&refusal, &["is a directory"]);

    for (line, parts) in [
        ("fs ls acme/shop nothing", ["nothing", "no such file"]),
        ("fs rm acme/shop in", ["in", "not empty"]),
        ("fs cp a b", ["one of the two", "TENANT/SPACE:PATH"]),
        ("fs ls acme/other", ["acme/other", "no space"]),
    ] {
        assert_mentions(&shell.run(line).await.failure(1), &parts);
    }
    shell.run("fs rm -r acme/shop in").await.text();
    await_nothing_left(&bed).await;
}
