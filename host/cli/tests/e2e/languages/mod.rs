//! Guests in each language, from `atoll new` to a call.
//!
//! A Python or JavaScript component takes many seconds to build and to compile, so each language
//! has one: its template, with a probe beside it.

mod banks;
mod checks;
mod formats;
mod pristine;
mod projects;
mod values;

use crate::harness::{ATOLL, Bed, SPACE, assert_mentions, eventually};
use serde_json::{Value, json};
use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use tokio::process::Command;

/// `atoll` in a folder, with the environment that compilers and package managers need.
fn atoll_in(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(ATOLL);
    command.args(line.split(' ')).current_dir(folder).env_clear();
    let is_ours = |name: &str| name.starts_with("ATOLL_") || name == "CARGO_TARGET_DIR";
    command.envs(std::env::vars_os().filter(|(name, _)| !is_ours(&name.to_string_lossy())));
    // The Rust SDK's dependencies are there already, from scripts/build-guests.
    let built = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("guest-build");
    command.env("CARGO_BUILD_BUILD_DIR", built).kill_on_drop(true);
    command
}

/// What a command printed. It may have tools to fetch first, and so has more than the usual time.
async fn succeed(folder: &Path, line: &str) -> String {
    let ran = tokio::time::timeout(Duration::from_secs(600), atoll_in(folder, line).output()).await;
    let output = ran.expect("the command ends").unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Makes and builds the project `app`, with these additions to its files.
async fn build(bed: &Bed, language: &str, additions: &[(&str, &str)]) -> PathBuf {
    succeed(bed.folder(), &format!("new app --lang {language}")).await;
    for (file, text) in additions {
        let path = bed.folder().join("app").join(file);
        fs::write(&path, fs::read_to_string(&path).unwrap_or_default() + text).unwrap();
    }
    succeed(bed.folder(), "build app").await.lines().last().unwrap().into()
}

async fn deploy_and_count(bed: &Bed, module: &Path) {
    let shell = bed.shell();
    let mut deploy = shell.command(&format!("deploy {SPACE}"));
    let deployed = deploy.arg(module).kill_on_drop(true).output().await.unwrap();
    assert!(deployed.status.success(), "{}", String::from_utf8_lossy(&deployed.stderr));
    for (key, count) in [("a", 1), ("a", 2), ("é", 1)] {
        let line = format!(r#"call {SPACE} app increment {{"key":"{key}"}}"#);
        assert_eq!(shell.run(&line).await.json(), count);
    }
    let http = bed.http(0);
    assert_eq!(http.read("count/a").await.unwrap(), "2");
    for (argument, cause) in [(json!({}), "`key`"), (json!({"key": 7}), "str")] {
        let reply = http.post("call/app/increment", argument).await;
        assert_mentions(&reply.error(422, "invalid_argument"), &[cause]);
    }
}

#[tokio::test]
async fn a_rust_project_goes_from_an_empty_folder_to_a_call() {
    let bed = Bed::single().await;
    deploy_and_count(&bed, &build(&bed, "rust", &[]).await).await;
}

#[tokio::test]
async fn a_c_project_goes_from_an_empty_folder_to_functions_and_jobs() {
    let bed = Bed::single().await;
    deploy_and_count(&bed, &build(&bed, "c", &[("probe.c", include_str!("probe.c"))]).await).await;
    checks::all(&bed, &["boom", "at innermost", "at explode"]).await;
    let http = bed.http(0);
    pristine::seeding(&http).await;
    for (exits, cause) in [(true, "status 3"), (false, "abort")] {
        let reply = http.post("call/app/give_up", json!(exits)).await;
        assert_mentions(&reply.error(422, "guest_trap"), &[cause, "the last words"]);
    }
}

#[tokio::test]
async fn a_javascript_project_goes_from_an_empty_folder_to_functions_and_jobs() {
    let bed = Bed::single().await;
    let probe = include_str!("probe.js");
    let additions = [("probe.js", probe), ("app.js", r#"export * from "./probe.js";"#)];
    deploy_and_count(&bed, &build(&bed, "js", &additions).await).await;
    let line = 1 + probe.lines().position(|line| line.contains("boom")).unwrap();
    let frame = format!("at innermost (probe.js:{line})");
    checks::all(&bed, &["RangeError: boom", &frame, "at explode (probe.js:"]).await;
    let http = bed.http(0);
    values::misfits_are_refused(&http).await;
    let packed = http.request("POST", "call/app/misfit", &b"\x81\xa4what\xa6result"[..]);
    let refusal = packed.header("content-type", "application/msgpack").await.expect(422);
    assert_mentions(&refusal.text(), &["Set cannot be written as MessagePack, at `lines[0]`"]);
}

#[tokio::test]
async fn a_large_python_project_runs_under_the_defaults_and_its_sleep_is_cut_short() {
    let mut bed = Bed::single().await;
    let probe = include_str!("probe.py");
    let module = build(&bed, "python", &[("probe.py", probe), ("app.py", "import probe\n")]).await;
    assert!(fs::metadata(&module).unwrap().len() >= 35_000_000);
    stalls_no_request(&bed, deploy_and_count(&bed, &module)).await;
    let line = 1 + probe.lines().position(|line| line.contains("boom")).unwrap();
    let frame = format!("at innermost (probe.py:{line})");
    checks::all(&bed, &["ValueError: boom", &frame, "at explode (probe.py:"]).await;

    let http = bed.http(0);
    values::misfits_are_refused(&http).await;
    http.put("objects/cart/bob?ttl=3600", r#"{"lines": []}"#).await.expect(200);
    let expiry = http.get("objects/cart/bob").await.header("atoll-expires-at-ms").to_owned();
    http.call("app/empty_cart", json!({"key": "bob"})).await;
    assert_eq!(http.get("objects/cart/bob").await.header("atoll-expires-at-ms"), expiry);
    assert_eq!(pristine::seeding(&http).await, 0.323_832_764_833_162_37);
    let order = json!({"lines": [{"item": "tea", "count": 3}, {"item": "cup"}], "other": 0});
    let lines = json!([{"item": "tea", "count": 3}, {"item": "cup", "count": 1}]);
    let priced = json!({"lines": lines, "note": Value::Null, "total": 6.0});
    assert_eq!(http.call("app/price", order).await, priced);
    let reply = http.post("call/app/price", json!({"lines": [{"item": "tea", "count": true}]}));
    assert_mentions(&reply.await.error(422, "invalid_argument"), &["int at `lines[0].count`"]);

    bed.stop().await;
    bed.nodes[0].settings.insert("function_time".into(), "300ms".into());
    bed.restart_all().await.unwrap();
    let http = bed.http(0);
    // The first call loads the module, which is no part of the sleep.
    let (space, none) = (bed.space(0), json!({}));
    eventually(async || match space.call::<Value>("app", "chance", &none).await {
        Err(error) if error.code() == "guest_timeout" => Err(error.to_string()),
        result => Ok(result.unwrap()),
    })
    .await;
    let started = Instant::now();
    http.post("call/app/nap", json!({})).await.error(422, "guest_timeout");
    let bounds = Duration::from_millis(300)..Duration::from_secs(4);
    assert!(bounds.contains(&started.elapsed()), "it took {:?}", started.elapsed());
    assert_eq!(http.read("napped").await, None);
}

/// No call of another module, in the same space, waits for much of the time that `work` takes.
async fn stalls_no_request(bed: &Bed, work: impl Future<Output = ()>) {
    bed.deploy("bank").await;
    let (http, is_done, started) = (bed.http(0), Cell::new(false), Instant::now());
    let calls = async {
        let mut longest = Duration::ZERO;
        while !is_done.get() {
            let asked = Instant::now();
            http.call("bank/audit", json!({})).await;
            longest = longest.max(asked.elapsed());
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        longest
    };
    let work = async {
        work.await;
        is_done.set(true);
    };
    let ((), longest) = tokio::join!(work, calls);
    println!("in {:?} of compiling, the longest call took {longest:?}", started.elapsed());
    assert!(longest < started.elapsed() / 3);
}
