//! The `atoll` command as a client.

use crate::harness::{ATOLL, Bed, MIB, PATIENCE, Shell, assert_mentions, guest_path, noise, run};
use serde_json::{Value, json};
use std::process::Stdio;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

#[tokio::test]
async fn tenants_tokens_and_spaces_are_managed() {
    let bed = Bed::single().await;
    let admin = bed.shell();
    admin.run("tenant create beta --max-bytes 1GiB").await.text();
    let tenant = admin.run("tenant set beta --max-spaces 2 --json").await.json();
    assert_eq!((&tenant["max_bytes"], &tenant["max_spaces"]), (&json!(1 << 30), &json!(2)));
    assert_mentions(&admin.run("tenant list").await.text(), &["acme", "beta", "1.0 GiB"]);
    assert_eq!(admin.run("tenant show beta --json").await.json(), tenant);

    let owner = admin.with_token(&admin.run("token create beta").await.text());
    owner.run("space create beta/one --regions 4 --isolation fresh").await.text();
    assert_mentions(&owner.run("space list beta").await.text(), &["one", "durable", "fresh"]);
    assert_eq!(owner.run("space show beta/one --json").await.json()["isolation"], "fresh");
    assert_mentions(&owner.run("ls acme/shop").await.failure(1), &["not_found"]);

    let made = owner.run("token create beta --role read --json").await.json();
    let (id, reader) = (made["id"].as_str().unwrap(), made["token"].as_str().unwrap());
    let reader = admin.with_token(reader);
    assert_mentions(&reader.run("set beta/one k v").await.failure(1), &["forbidden"]);
    assert_mentions(&owner.run("token list beta").await.text(), &[id, "owner", "read"]);
    owner.run(&format!("token revoke beta {id}")).await.text();
    assert_mentions(&reader.run("ls beta/one").await.failure(1), &["unauthorized"]);

    assert_mentions(&admin.run("tenant delete beta").await.failure(1), &["still has spaces"]);
    owner.run("space delete beta/one").await.text();
    admin.run("tenant delete beta").await.text();
    admin.run("tenant show beta").await.failure(1);
}

#[tokio::test]
async fn objects_are_set_got_listed_and_deleted() {
    let bed = Bed::single().await;
    let shell = bed.shell();
    let set = shell.run("set acme/shop a/../é hello --if-absent --ttl 2h --json").await.json();
    let version = set["version"].as_str().unwrap();
    assert_eq!(shell.run("get acme/shop a/../é").await.text(), "hello");
    let got = shell.run("get acme/shop a/../é --json").await.json();
    assert_eq!(got, json!({"value": "hello", "version": version}));
    for line in ["set acme/shop a/../é x --if-absent", "del acme/shop a/../é --if-version 1"] {
        assert_mentions(&shell.run(line).await.failure(1), &["precondition_failed"]);
    }

    let (large, file) = (noise(1, 20 * MIB), bed.folder().join("file"));
    std::fs::write(&file, &large).unwrap();
    shell.pipe(&large, "set acme/shop piped -").await.text();
    run(shell.command("set acme/shop filed --file").arg(&file), None).await.text();
    for key in ["piped", "filed"] {
        assert!(shell.run(&format!("get acme/shop {key}")).await.stdout == large);
    }
    shell.pipe(b"\xff", "set acme/shop line\nbreak -").await.text();
    assert_eq!(shell.run("get acme/shop line\nbreak --json").await.json()["value_base64"], "/w==");
    assert_eq!(shell.run("ls acme/shop").await.text(), "a/../é\nfiled\nline\\nbreak\npiped\n");
    assert_mentions(&shell.run("ls acme/shop fi -l").await.text(), &["20971520", "filed"]);
    assert_eq!(
        shell.run("ls acme/shop li --json").await.json()["objects"][0]["key"],
        "line\nbreak"
    );

    let mut closed = shell.command("get acme/shop piped").stdout(Stdio::piped()).spawn().unwrap();
    drop(closed.stdout.take());
    assert_eq!(closed.wait().await.unwrap().code(), Some(141));

    shell.run(&format!("del acme/shop a/../é --if-version {version}")).await.text();
    let missing = shell.run("get acme/shop a/../é --json").await.failure(1);
    assert_eq!(serde_json::from_str::<Value>(&missing).unwrap()["error"]["code"], "not_found");
}

#[tokio::test]
async fn guests_are_deployed_and_called() {
    let bed = Bed::single().await;
    let shell = bed.shell();
    let deployed = run(shell.command("deploy acme/shop").arg(guest_path("bank")), None).await;
    assert_mentions(&deployed.text(), &["bank", "transfer"]);
    run(shell.command("deploy acme/shop --name words").arg(guest_path("wordcount")), None)
        .await
        .text();
    assert_mentions(&shell.run("module list acme/shop").await.text(), &["bank", "words"]);

    let open = r#"call acme/shop bank open {"account":"ada","balance":9007199254740993}"#;
    for _ in 0..2 {
        shell.run(&format!("{open} --idempotency-key once")).await.text();
    }
    assert_mentions(&shell.run(open).await.failure(1), &["exists already", "guest_error"]);
    let audit = shell.run("call acme/shop bank audit").await.text();
    assert_eq!(audit, "{\"accounts\":1,\"total\":9007199254740993}\n");
    shell.pipe(b"\xef\xbb\xbfTea, tea\r\n", "call acme/shop words add - --text").await.text();
    assert_eq!(shell.run(r#"call acme/shop words count {"word":"tea"}"#).await.json(), 2);
    assert_mentions(&shell.run("call acme/shop words add tea").await.failure(1), &["--text"]);

    let operations =
        r#"[{"op":"add","key":"n","delta":1},{"op":"check","key":"n","exists":false}]"#;
    shell.run(&format!("txn acme/shop {operations}")).await.failure(1);
    let batch = shell.pipe(operations.as_bytes(), "batch acme/shop -").await;
    assert_mentions(&batch.failure(1), &["1 of 2"]);
    let got = shell.run(r#"txn acme/shop [{"op":"get","key":"n"}] --json"#).await.json();
    assert_eq!(got[0]["result"]["value"], "1");

    assert_eq!(shell.run("module show acme/shop words --json").await.json()["name"], "words");
    shell.run("module delete acme/shop words").await.text();
    shell.run("module show acme/shop words").await.failure(1);
}

#[tokio::test]
async fn status_tells_of_a_dead_node_and_a_node_can_remove_itself() {
    let mut bed = Bed::with_regions(4, 4, &[]).await;
    let shell = bed.shell();
    let status = shell.run("status").await.text();
    assert_mentions(&status, &["Settled: 4 of 4", bed.nodes[3].url(), "25.0%", "acme/shop"]);
    assert_eq!(shell.run("status --regions").await.text().matches("acme/shop").count(), 4);

    let leaver = Shell::new(bed.nodes[3].url(), bed.admin_token());
    assert_eq!(leaver.run("node remove 4").await.text(), "node 4 is removed\n");
    assert!(bed.nodes[3].await_exit(PATIENCE).await.unwrap().success());
    assert_eq!(shell.run("node list --json").await.json()["nodes"].as_array().unwrap().len(), 3);

    bed.nodes[0].kill();
    shell.run("set acme/shop key value").await.text();
    let is_noticed = |problem: &String| problem.contains("node 1 has not answered");
    bed.await_state(|state| state.problems.iter().any(is_noticed).then_some(())).await;
    assert_mentions(&shell.run("status").await.text(), &["Not settled", "node 1"]);
}

#[tokio::test]
async fn exit_codes_tell_wrong_usage_from_failure_and_from_doubt() {
    let mut bed = Bed::single().await;
    let shell = bed.shell();
    shell.run("get acme/shop").await.failure(2);
    assert_mentions(&shell.run("get shop key").await.failure(1), &["TENANT/SPACE"]);
    assert_mentions(&shell.with_token("").run("status").await.failure(1), &["ATOLL_TOKEN"]);

    bed.nodes[0].pause();
    let doubt = shell.run("set acme/shop key value --timeout 300ms").await.failure(3);
    assert_mentions(&doubt, &["may have taken effect"]);
    bed.nodes[0].kill();
    assert_mentions(&shell.run("status").await.failure(1), &["cannot connect", bed.nodes[0].url()]);
}

/// Runs a command on a pseudo-terminal at which `typed` waits. Gives its exit code and the screen.
async fn at_terminal(bed: &Bed, line: &str, typed: &str) -> (i32, String) {
    const SCRIPT: &str = "import os, pty, sys
sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))";
    let mut command = tokio::process::Command::new("python3");
    command.args(["-c", SCRIPT, ATOLL]).args(line.split(' '));
    command.env("ATOLL_URL", bed.urls(0)).env("ATOLL_TOKEN", bed.admin_token());
    let ran = run(&mut command, Some(typed.as_bytes())).await;
    (ran.code.unwrap(), String::from_utf8_lossy(&ran.stdout).into_owned())
}

#[tokio::test]
async fn at_a_terminal_a_large_deletion_is_asked_about_first() {
    let bed = Bed::single().await;
    bed.deploy("bank").await;
    let shell = bed.shell();
    shell.pipe(b"", "fs cp - acme/shop:tree/file").await.text();
    for (line, look, what) in [
        ("fs rm -r acme/shop tree", "fs ls acme/shop tree/file", "tree in acme/shop"),
        ("module delete acme/shop bank", "module show acme/shop bank", "the module bank"),
        ("space delete acme/shop", "space show acme/shop", "the space acme/shop"),
        ("tenant delete acme", "tenant show acme", "the tenant acme"),
    ] {
        // The last is Ctrl-D.
        for refusal in ["n\n", "\n", "\x04"] {
            let (code, screen) = at_terminal(&bed, line, refusal).await;
            assert_mentions(&screen, &[&format!("Delete {what}"), "nothing was deleted"]);
            assert_eq!(code, 1);
        }
        shell.run(look).await.text();
        assert_eq!(at_terminal(&bed, line, "y\n").await.0, 0);
        shell.run(look).await.failure(1);
        let (code, screen) = at_terminal(&bed, line, "y\n").await;
        assert!(code == 1 && !screen.contains("[y/N]"), "{screen}");
    }
    shell.run("tenant create beta").await.text();
    let (code, screen) = at_terminal(&bed, "tenant delete beta --yes", "n\n").await;
    assert!(code == 0 && !screen.contains("[y/N]"), "{screen}");
}

#[tokio::test]
async fn no_command_claims_to_have_deleted_what_was_not_there() {
    let bed = Bed::single().await;
    bed.create_cache("acme/cache").await;
    let shell = bed.shell();
    for space in ["acme/shop", "acme/cache"] {
        shell.run(&format!("set {space} k v")).await.text();
        let line = format!("del {space} k");
        assert_eq!(shell.run(&line).await.text(), "deleted object k\n");
        assert_eq!(shell.run(&line).await.text(), "there was no object k\n");
        assert_eq!(shell.run(&format!("{line} --json")).await.json(), json!({"deleted": null}));
    }
    for line in [
        "del acme/none k",
        "space delete acme/none",
        "tenant delete none",
        "token revoke acme 1",
        "node remove 9",
        "module delete acme/shop none",
        "schedule cancel acme/shop none",
        "job cancel acme/shop none",
    ] {
        assert_mentions(&shell.run(line).await.failure(1), &["not_found"]);
    }
    assert_mentions(&shell.run("fs rm acme/shop none").await.failure(1), &["no such file"]);
}

#[tokio::test]
async fn a_call_is_scheduled_at_any_rfc_3339_time() {
    let bed = Bed::single().await;
    bed.deploy("bank").await;
    let shell = bed.shell();
    let add = async |time: &str| {
        run(shell.command("schedule add acme/shop bank audit --id a --at").arg(time), None).await
    };
    for (time, at_ms) in [
        ("2100-01-01T06:00:00Z", 4_102_466_400_000u64),
        ("2100-01-01T08:00:01+02:00", 4_102_466_401_000),
        ("2100-01-01 00:30:00.25-05:30", 4_102_466_400_250),
        ("2100-01-01t05:59:60z", 4_102_466_400_000),
    ] {
        add(time).await.text();
        let listed = shell.run("schedule list acme/shop --json").await.json();
        assert_eq!(listed["schedules"][0]["at_ms"], at_ms, "{time}");
    }
    add("1969-12-31T23:00:00Z").await.text();
    assert_mentions(&add("2100-01-01T08:00:00").await.failure(2), &["Z or an offset"]);
}

/// A proxy in front of a node, which drops the reply to the first request and relays the rest.
async fn losing_first_reply(node: &str) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let node = node.trim_start_matches("http://").to_owned();
    tokio::spawn(async move {
        let mut first = listener.accept().await.unwrap().0;
        let (replies, mut requests) = TcpStream::connect(&node).await.unwrap().into_split();
        let (mut replies, mut status) = (BufReader::new(replies), String::new());
        tokio::select! {
            _ = tokio::io::copy(&mut first, &mut requests) => {}
            _ = replies.read_line(&mut status) => {}
        }
        drop(first);
        loop {
            let mut client = listener.accept().await.unwrap().0;
            let mut node = TcpStream::connect(&node).await.unwrap();
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut client, &mut node).await },
            );
        }
    });
    url
}

#[tokio::test]
async fn an_add_whose_reply_is_lost_counts_once() {
    let bed = Bed::single().await;
    bed.create_cache("acme/cache").await;
    for space in ["acme/shop", "acme/cache"] {
        let shell = Shell::new(&losing_first_reply(bed.nodes[0].url()).await, bed.admin_token());
        let ran =
            shell.run(&format!(r#"batch {space} [{{"op":"add","key":"n","delta":1}}]"#)).await;
        assert_eq!(bed.shell().run(&format!("get {space} n")).await.text(), "1");
        assert_eq!(ran.code, Some(0), "{}", ran.stderr);
    }
}
