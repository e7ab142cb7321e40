//! What can be tried of the files in `deploy/` without their platforms, and the completions.

use crate::harness::{
    ATOLL, Bed, HttpClient, PATIENCE, Process, Shell, assert_mentions, atoll, eventually, holds,
    run, serve,
};
use rustix::process::Signal;
use serde_json::json;
use std::path::Path;
use tokio::process::Command;

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../deploy");
const SECRET: &str = "a-secret-for-tests";

fn read(name: &str) -> String {
    std::fs::read_to_string(Path::new(DEPLOY).join(name)).unwrap()
}

#[tokio::test]
async fn bash_completes_commands_and_flags() {
    let script = run(&mut atoll(&["completions", "bash"]), None).await.text();
    for (words, wanted) in [("imp", "import\n"), ("serve --peer-l", "--peer-listen\n")] {
        let ask = format!(
            "{script}\nCOMP_WORDS=(atoll {words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
            _atoll atoll \"${{COMP_WORDS[-1]}}\" \"${{COMP_WORDS[-2]}}\"; echo \"${{COMPREPLY[@]}}\""
        );
        assert_eq!(run(&mut Command::new("bash"), Some(ask.as_bytes())).await.text(), wanted);
    }
}

#[tokio::test]
async fn the_files_name_real_settings() {
    let help = run(&mut atoll(&["serve", "--help"]), None).await.text();
    for file in ["atoll.service", "Dockerfile", "kubernetes.yaml"].map(read) {
        let words = file.split(|it: char| !it.is_ascii_uppercase() && it != '_');
        for name in words.filter_map(|word| word.strip_prefix("ATOLL_")).filter(|it| !it.is_empty())
        {
            let flag = format!("--{} ", name.to_lowercase().replace('_', "-"));
            assert!(help.contains(&flag) || help.contains(&format!("ATOLL_{name} ")), "{name}");
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let mut command = serve(folder.path());
    command.arg("--config").arg(Path::new(DEPLOY).join("atoll.toml"));
    Process::start(&mut command, folder.path().join("log.txt")).http(folder.path()).await;
}

/// A pod of the StatefulSet, with loopback addresses in place of its names.
fn pod(folder: &Path, index: usize, found: &str, peers: &[String]) -> Process {
    let manifest = read("kubernetes.yaml");
    let block = manifest.lines().skip_while(|line| line.trim() != "- |").skip(1);
    let script: Vec<_> = block.take_while(|line| line.trim() != "envFrom:").collect();
    let programs = Path::new(ATOLL).parent().unwrap().display();
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(script.join("\n")).env_clear().envs([
        ("PATH", programs.to_string()),
        ("POD", format!("atoll-{index}")),
        ("FOUND", found.into()),
        ("ATOLL_ADMIN_TOKEN", SECRET.into()),
        ("ATOLL_CLUSTER_KEY", SECRET.into()),
        ("ATOLL_LISTEN", "127.0.0.1:0".into()),
        ("ATOLL_PEER_LISTEN", peers[index].clone()),
        ("ATOLL_JOIN", peers.join(",")),
    ]);
    command.env("ATOLL_DATA", folder.join(index.to_string()));
    Process::start(&mut command, folder.join(format!("{index}.log")))
}

#[tokio::test]
async fn pods_form_one_cluster_which_the_first_joins_if_it_loses_its_volume() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, first) = (folder.path(), folder.path().join("0"));
    // No other test uses this address, so the ports stay free.
    let listeners = [(); 3].map(|()| std::net::TcpListener::bind("127.0.7.1:0").unwrap());
    let peers = listeners.map(|listener| listener.local_addr().unwrap().to_string());
    let mut pods = [2, 1, 0].map(|index| pod(folder, index, "yes", &peers));
    let http: HttpClient = pods[2].http(&first).await.with_token(SECRET);
    eventually(async || {
        let state = http.get("/v1/cluster").await.expect(200).json();
        holds(state["settled"] == true && state["nodes"].as_array().unwrap().len() == 3, state)
    })
    .await;
    http.put("/v1/tenants/acme", "").await.expect(201);

    assert!(pods[2].stop(Signal::TERM).await.success());
    std::fs::remove_dir_all(&first).unwrap();
    pods[2] = pod(folder, 0, "", &peers);
    let http = pods[2].http(&first).await.with_token(SECRET);
    assert_mentions(&http.get("/v1/tenants").await.expect(200).text(), &["acme"]);
}

#[tokio::test]
async fn a_pod_has_room_for_its_node_and_for_all_that_the_compiler_may_take() {
    let folder = tempfile::tempdir().unwrap();
    // It confines itself, and then waits for an upload.
    let compiler =
        Process::start(&mut atoll(&["--compile-guest=reserved"]), folder.path().join("log"));
    let compiler_bytes: u64 = eventually(async || {
        let limits = std::fs::read_to_string(format!("/proc/{}/limits", compiler.pid())).unwrap();
        let line = limits.lines().find_map(|line| line.strip_prefix("Max address space")).unwrap();
        line.split_whitespace().next().unwrap().parse().map_err(|_| limits.clone())
    })
    .await;
    let manifest = read("kubernetes.yaml");
    let gib_after = |start: &str| -> u64 {
        let rest = manifest.split_once(start).unwrap().1;
        rest.split_once("Gi").unwrap().0.parse().unwrap()
    };
    // Requests' bodies and modules' machine code have 1 GiB each.
    let beside_settings = 2 + compiler_bytes.div_ceil(1 << 30);
    let settings = gib_after("ATOLL_MEMORY, value: ") + gib_after("ATOLL_INSTANCE_MEMORY, value: ");
    assert_eq!(gib_after("limits: { memory: "), settings + beside_settings);
    assert_mentions(&read("atoll.service"), &[&format!("and {beside_settings} GiB")]);
}

#[tokio::test]
async fn a_rollout_that_waits_only_for_readyz_loses_no_cache_item() {
    // A node takes longer to copy its 2 MB than the next waits for its heirs when it stops.
    let mut bed = Bed::with_cache(3, &[("move_rate", "400KiB")]).await;
    let value = |key: u32| format!("{key:<1000}");
    for first in (0..3_000).step_by(500) {
        let set = |key: u32| json!({"op": "set", "key": key.to_string(), "value": value(key)});
        let outcomes = bed.http(0).batch((first..first + 500).map(set)).await;
        assert!(outcomes.iter().all(|outcome| outcome["status"] == 200));
    }
    for index in (0..3).rev() {
        bed.nodes[index].terminate();
        assert!(bed.nodes[index].await_exit(PATIENCE).await.unwrap().success());
        bed.spawn(index).await.unwrap();
        let http = bed.http(index);
        eventually(async || holds(http.get("/readyz").await.status == 200, "not ready")).await;
    }
    for first in (0..3_000).step_by(500) {
        let get = |key: u32| json!({"op": "get", "key": key.to_string()});
        for (key, outcome) in (first..).zip(bed.http(0).batch((first..first + 500).map(get)).await)
        {
            assert_eq!(outcome["result"]["value"], value(key), "{key} gave {outcome}");
        }
    }
}

#[tokio::test]
async fn without_a_majority_status_fails_and_a_joining_node_answers_that_it_is_not_ready() {
    let mut bed = Bed::start(3, &[]).await;
    let leader = bed.settle().await.coordinator.and_then(|id| bed.index_of(&id)).unwrap();
    let shell = Shell::new(bed.nodes[leader].url(), bed.admin_token());
    (1..3).for_each(|distance| bed.nodes[(leader + distance) % 3].kill());
    for line in ["status", "node list", "status --json"] {
        let ran = shell.run(line).await;
        assert_mentions(&ran.failure(1), &["majority", "cannot tell which nodes are up"]);
        let shown = String::from_utf8_lossy(&ran.stdout);
        assert!(shown.contains(bed.nodes[leader].url()) && !shown.contains("3 of 3"), "{shown}");
        assert!(line.ends_with("json") || shown.matches("unknown").count() == 2, "{shown}");
    }

    let joiner = bed.define_node(&[]);
    bed.spawn(joiner).await.unwrap();
    for http in [bed.http(joiner), bed.http(joiner).over_http2()] {
        http.get("/healthz").await.expect(200);
        assert_mentions(&http.get("/readyz").await.error(503, "unavailable"), &["joining"]);
        http.put("objects/key", "value").await.error(503, "unavailable");
    }
    bed.restart_all().await.unwrap();
    bed.settle().await;
    assert_mentions(&shell.run("status").await.text(), &["4 of 4 nodes up"]);
}
