//! What guests log, read through any node.

use super::{OTHER_PATH, furnish};
use crate::harness::{Bed, HttpClient, Process, SPACE, assert_mentions, eventually, holds};
use serde_json::{Value, json};

async fn say(http: &HttpClient, message: &str) {
    http.call("probe/log", json!({"message": message})).await;
}

async fn read(http: &HttpClient, query: &str) -> Value {
    http.get(&format!("logs?{query}")).await.expect(200).json()
}

fn field(page: &Value, name: &str) -> Vec<String> {
    let lines = page["lines"].as_array().unwrap().iter();
    lines.map(|line| line[name].as_str().unwrap().to_owned()).collect()
}

fn after(page: &Value) -> String {
    format!("cursor={}", page["cursor"].as_str().unwrap())
}

/// Reads on from `page` through each node in turn, until `count` messages have come.
async fn follow(endpoints: &[HttpClient], page: &mut Value, count: usize) -> Vec<String> {
    let (mut messages, mut endpoints) = (Vec::new(), endpoints.iter().cycle());
    eventually(async || {
        *page = read(endpoints.next().unwrap(), &format!("{}&limit=4", after(page))).await;
        assert_eq!(page["dropped"], 0);
        messages.extend(field(page, "message"));
        holds(messages.len() >= count, &messages)
    })
    .await;
    messages
}

#[tokio::test]
async fn the_lines_of_three_nodes_arrive_once_each_and_only_to_their_tenant() {
    let mut bed = Bed::start(3, &[("migration", "false"), ("log_memory", "128KiB")]).await;
    furnish(&mut bed).await;
    let (reader, stranger) = (bed.token("acme", "read").await, bed.token("bolt", "owner").await);
    let endpoints = [0, 1, 2].map(|index| bed.http(index).with_token(&reader));
    let mut page = read(&endpoints[0], "").await;
    assert_eq!(page["lines"], json!([]));

    let said: Vec<_> = (0..9).map(|number| format!("line {number}")).collect();
    for (number, message) in said.iter().enumerate() {
        say(&bed.http(number % 3), message).await;
    }
    // Another tenant's flood overwrites its own lines alone, and its reader is told.
    let (other, logs) = (bed.http(0).with_token(&stranger), format!("{OTHER_PATH}/logs"));
    let start = other.get(&logs).await.expect(200).json();
    let job = json!({"module": "probe", "function": "misbehave", "workers": 1, "args": "chatter"});
    let id = other.post(&format!("{OTHER_PATH}/jobs"), job).await.expect(201).json()["id"].take();
    other.get(&format!("{OTHER_PATH}/jobs/{}?wait=60", id.as_str().unwrap())).await.expect(200);
    let flood = eventually(async || {
        let flood =
            other.get(&format!("{logs}?{}&limit=1000", after(&start))).await.expect(200).json();
        holds(field(&flood, "message").last().is_some_and(|it| it == "\x1b[2J4999"), &flood)
            .map(|()| flood)
    })
    .await;
    let kept = field(&flood, "function");
    assert!((100..600).contains(&kept.len()) && kept[0] == "misbehave", "{}", kept.len());
    assert_eq!(flood["dropped"], 5_000 - kept.len());

    let mut heard = follow(&endpoints, &mut page, said.len()).await;
    heard.sort();
    assert_eq!(heard, said);
    // A node that answers late is left out of a page, so each look is repeated until it is whole.
    let all = eventually(async || {
        let all = read(&endpoints[1], "").await;
        holds(field(&all, "message").len() == said.len(), &all).map(|()| all)
    })
    .await;
    for line in all["lines"].as_array().unwrap() {
        let number = said.iter().position(|it| line["message"] == **it).unwrap();
        assert_eq!(line["node"], bed.nodes[number % 3].id());
        assert_eq!([&line["level"], &line["module"], &line["function"]], ["info", "probe", "log"]);
    }
    assert!(all["lines"].as_array().unwrap().is_sorted_by_key(|line| line["at_ms"].as_u64()));
    eventually(async || {
        let latest = field(&read(&endpoints[2], "limit=2").await, "message");
        holds(latest == field(&all, "message")[7..], latest)
    })
    .await;

    other.get("logs").await.error(404, "not_found");
    endpoints[0]
        .with_token(&bed.token("acme", "call").await)
        .get("logs")
        .await
        .error(403, "forbidden");
    for (query, cause) in [("cursor=x", "cursor"), ("limit=1001", "1000"), ("wait=soon", "wait")] {
        assert_mentions(
            &endpoints[0].get(&format!("logs?{query}")).await.expect(400).text(),
            &[cause],
        );
    }

    // A reader that waits is given the next line, and so is the command, with nothing to run.
    let mut command = bed.shell().with_token(&reader).command(&format!("logs {SPACE} -f -n 1"));
    let mut follower = Process::start(&mut command, bed.folder().join("follower"));
    assert_mentions(&follower.lines(1).await[0], &[" info ", "probe/log  line "]);
    let (query, speaker) = (format!("{}&wait=60", after(&page)), bed.http(2));
    (page, ()) = tokio::join!(read(&endpoints[0], &query), say(&speaker, "<b>\x1b[2J\nforged"));
    assert_eq!(field(&page, "message"), ["<b>\x1b[2J\nforged"]);
    assert!(follower.lines(1).await[0].ends_with(r"<b>\u{1b}[2J\nforged"));
    eventually(async || {
        let printed = bed.shell().run(&format!("logs {SPACE} --json --lines 1")).await.json();
        holds(printed == page["lines"][0], printed)
    })
    .await;

    // A cursor outlasts a node's silence and its restart.
    say(&speaker, "before the pause").await;
    bed.nodes[2].pause();
    page = eventually(async || {
        let reply = endpoints[0].get(&format!("logs?{}", after(&page))).await;
        holds(reply.status == 200, &reply).map(|()| reply.json())
    })
    .await;
    assert_eq!(page["lines"], json!([]));
    bed.nodes[2].resume();
    assert_eq!(follow(&endpoints[..2], &mut page, 1).await, ["before the pause"]);
    bed.nodes[2].kill();
    bed.restart(2).await.unwrap();
    bed.settle().await;
    say(&bed.http(2), "after the restart").await;
    assert_eq!(follow(&endpoints[..2], &mut page, 1).await, ["after the restart"]);
}
