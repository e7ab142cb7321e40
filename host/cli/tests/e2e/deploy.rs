//! What can be tried of the files in `deploy/` without their platforms, and the completions.

use crate::harness::{ATOLL, Door, Process, assert_mentions, atoll, eventually, holds, run, serve};
use rustix::process::Signal;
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
    Process::start(&mut command, folder.path().join("log.txt")).door(folder.path()).await;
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
    let door: Door = pods[2].door(&first).await.with_token(SECRET);
    eventually(async || {
        let state = door.get("/v1/cluster").await.expect(200).json();
        holds(state["settled"] == true && state["nodes"].as_array().unwrap().len() == 3, state)
    })
    .await;
    door.put("/v1/tenants/acme", "").await.expect(201);

    assert!(pods[2].stop(Signal::TERM).await.success());
    std::fs::remove_dir_all(&first).unwrap();
    pods[2] = pod(folder, 0, "", &peers);
    let door = pods[2].door(&first).await.with_token(SECRET);
    assert_mentions(&door.get("/v1/tenants").await.expect(200).text(), &["acme"]);
}
