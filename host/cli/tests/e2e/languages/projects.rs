//! What `atoll new` and `atoll build` refuse, and the rebuilds of `atoll dev`.

use super::{atoll_in, succeed};
use crate::harness::{Bed, Process, Shell, assert_mentions, eventually, holds, run};
use rustix::process::Signal;
use serde_json::Value;
use std::fs;
use std::os::unix::fs::PermissionsExt;

#[tokio::test]
async fn a_refusal_says_what_to_do_and_overwrites_nothing() {
    let home = tempfile::tempdir().unwrap();
    let home = home.path();
    let refusal = async |line| run(atoll_in(home, line).env("PATH", ""), None).await.failure(1);
    for (language, advice) in [
        ("rust", "rustup.rs"),
        ("python", "apt-get install python3-pip"),
        ("ts", "Node.js 20.10"),
        ("c", "apt-get install clang lld wasi-libc"),
    ] {
        succeed(home, &format!("new {language} --lang {language}")).await;
        let mut build = atoll_in(home, &format!("build {language}"));
        build.env("PATH", home).env_remove("WASI_SDK_PATH");
        assert_mentions(&run(&mut build, None).await.failure(1), &[advice]);
    }
    fs::write(home.join("c/app.c"), "mine").unwrap();
    for (line, cause) in [
        ("new c --lang c", "app.c already"),
        ("new c --lang python", "app.c already"),
        ("new café", "cannot name a module"),
        ("build c/target", "no project"),
        ("build c/app.c", "give its folder"),
        ("build none", "cannot open none"),
        ("dev none", "cannot open none"),
    ] {
        assert_mentions(&refusal(line).await, &[cause]);
    }
    assert_eq!(fs::read_to_string(home.join("c/app.c")).unwrap(), "mine");
    assert!(!home.join("café").exists() && !home.join("c/app.py").exists());
}

#[tokio::test]
async fn an_old_node_or_a_fetch_that_leaves_a_part_out_leaves_no_tools_behind() {
    let home = tempfile::tempdir().unwrap();
    let home = home.path();
    succeed(home, "new app --lang js").await;
    // This npm succeeds and installs nothing, as the real one does with an optional package.
    fs::write(home.join("npm"), "#!/bin/sh\n").unwrap();
    fs::set_permissions(home.join("npm"), fs::Permissions::from_mode(0o755)).unwrap();
    let path = format!("{}:{}", home.display(), std::env::var("PATH").unwrap());
    for (version, cause) in
        [("18.20.8", "Node.js 20.10"), ("20.9.0", "Node.js 20.10"), ("22.1.0", "npm left out")]
    {
        let pose =
            format!("Object.defineProperty(process.versions, 'node', {{value: '{version}'}})");
        fs::write(home.join("pose.cjs"), pose).unwrap();
        let mut build = atoll_in(home, "build app");
        build.env("PATH", &path).env("XDG_CACHE_HOME", home);
        build.env("NODE_OPTIONS", format!("--require {}/pose.cjs", home.display()));
        assert_mentions(&run(&mut build, None).await.failure(1), &[cause]);
        assert_eq!(fs::read_dir(home.join("atoll/tools")).map_or(0, Iterator::count), 0);
    }
}

#[tokio::test]
async fn dev_redeploys_on_save_and_keeps_the_old_version_after_a_failed_build() {
    let bed = Bed::empty(&[]).await;
    let project = bed.folder().join("my projects/app");
    fs::create_dir_all(&project).unwrap();
    succeed(&project, "new . --lang c").await;
    let mut command = atoll_in(&project, "dev --port=0 --json");
    let mut dev = Process::start(&mut command, project.join("dev.log"));
    let announced: Value = serde_json::from_str(&dev.lines(1).await[0]).unwrap();
    let shell =
        Shell::new(announced["url"].as_str().unwrap(), announced["token"].as_str().unwrap());
    let increment = async || shell.run(r#"call dev/main app increment {"key":"k"}"#).await.json();
    let has_said = async |words: &str, times: usize| {
        eventually(async || holds(dev.log().matches(words).count() == times, dev.log())).await;
    };

    has_said("deployed app,", 1).await;
    assert_eq!(increment().await, 1);

    let source = project.join("app.c");
    let first = fs::read_to_string(&source).unwrap();
    fs::write(&source, first.replace("+ 1", "+ ten")).unwrap();
    has_said("not redeployed", 1).await;
    assert_mentions(&dev.log(), &["app.c:", "'ten'"]);
    assert_eq!(increment().await, 2);

    // As many editors save.
    fs::write(project.join(".app.c.new"), first.replace("+ 1", "+ 10")).unwrap();
    fs::rename(project.join(".app.c.new"), &source).unwrap();
    has_said("deployed app,", 2).await;
    assert_eq!(increment().await, 12);
    has_said("building app", 3).await;
    assert_eq!(dev.stop(Signal::INT).await.code(), Some(0));
}
