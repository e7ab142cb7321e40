//! The cluster grows, shrinks and heals.

use crate::harness::{Bed, HttpClient, PATIENCE, Writers, assert_mentions, regions_of};
use atoll_client::api::{self, NodeState};

fn endpoints(bed: &Bed, indexes: impl IntoIterator<Item = usize>) -> Vec<HttpClient> {
    indexes.into_iter().map(|index| bed.http(index)).collect()
}

/// Checks the shares, and that every region and lane is on as many nodes as it should be, all up.
#[track_caller]
fn assert_in_place(state: &api::Cluster) {
    let up: Vec<_> = state.nodes.iter().filter(|node| node.state == NodeState::Up).collect();
    let shares: Vec<_> = up.iter().map(|node| node.share).collect();
    assert_eq!(shares.iter().sum::<f64>(), 1.0);
    assert!(shares.iter().all(|a| shares.iter().all(|b| *a <= 2.0 * b)), "{shares:?}");

    let count_up = |ids: &[String]| up.iter().filter(|node| ids.contains(&node.id)).count();
    let failures = usize::from(state.failures);
    assert!(!regions_of(state).is_empty());
    for region in regions_of(state) {
        let copies = up.len().min(failures + 1);
        assert_eq!(
            (count_up(&region.holders), region.holders.len()),
            (copies, copies),
            "{region:?}"
        );
    }
    for lane in &state.lanes {
        assert_eq!(count_up(&lane.voters), up.len().min(2 * failures + 1), "{lane:?}");
    }
}

#[tokio::test]
async fn from_one_node_to_five_and_back_to_three_no_request_fails() {
    let mut bed = Bed::with_regions(1, 16, &[]).await;
    let mut writers = Writers::start(endpoints(&bed, [0]));
    for size in 2..=5 {
        writers.progress().await;
        bed.add_node(&[]).await.unwrap();
        writers.steer(endpoints(&bed, 0..size)).await;
        assert_in_place(&bed.settle().await);
    }
    // The founder goes first: it leads the lane and the coordinator.
    for (leaver, staying) in [(0, vec![1, 2, 3, 4]), (3, vec![1, 2, 4])] {
        writers.steer(endpoints(&bed, staying.clone())).await;
        writers.progress().await;
        let path = format!("/v1/cluster/nodes/{}", bed.nodes[leaver].id());
        bed.http(1).delete(&path).await.expect(202);
        assert_eq!(bed.nodes[leaver].await_exit(PATIENCE).await.unwrap().code(), Some(0));
        let state = bed.settle().await;
        assert_eq!(state.nodes.len(), staying.len());
        assert_in_place(&state);
    }
    writers.stop().await.verify(&bed.space(4)).await;

    let refusal = bed.restart(0).await.unwrap_err().to_string();
    assert_mentions(&refusal, &["removed"]);
}

#[tokio::test]
async fn five_nodes_lose_two_one_after_the_other_and_heal_unaided() {
    let mut bed = Bed::with_regions(5, 16, &[("down_after", "2s")]).await;
    let mut writers = Writers::start(endpoints(&bed, 0..5));
    writers.progress().await;
    let written = writers.stop().await;
    for _ in 0..2 {
        let victim = bed.leader().await;
        bed.nodes[victim].kill();
        let state = bed.settle().await;
        assert_in_place(&state);
        let id = bed.nodes[victim].id();
        assert_mentions(&state.problems.join("\n"), &[&format!("node {id} is down")]);
    }
    for index in bed.running() {
        written.verify(&bed.space(index)).await;
        bed.http(index).write("after", "value").await;
    }
}

#[tokio::test]
async fn with_failures_at_two_five_nodes_lose_two_at_once() {
    let mut bed = Bed::with_regions(5, 16, &[("failures", "2"), ("down_after", "2s")]).await;
    let state = bed.settle().await;
    assert_eq!(state.failures, 2);
    assert_in_place(&state);
    let written = Writers::start(endpoints(&bed, 0..5)).stop().await;

    // With one copy fewer, these two would take a region with them.
    for id in &regions_of(&state)[0].holders[..2] {
        let index = bed.index_of(id).unwrap();
        bed.nodes[index].kill();
    }
    let survivor = bed.running()[0];
    written.verify(&bed.space(survivor)).await;
    bed.space(survivor).set("after", "value").await.unwrap();
    assert_in_place(&bed.settle().await);
}

#[tokio::test]
async fn a_node_whose_folder_is_erased_joins_as_a_new_one_at_the_same_address() {
    let mut bed = Bed::with_regions(3, 4, &[("down_after", "2s")]).await;
    let written = Writers::start(endpoints(&bed, 0..3)).stop().await;
    let node = &mut bed.nodes[0];
    let (old_id, url) = (node.id().to_owned(), node.url().to_owned());
    node.settings.insert("listen".into(), url.trim_start_matches("http://").into());
    node.settings.insert("peer_listen".into(), node.peer().into());
    node.kill();
    std::fs::remove_dir_all(node.data()).unwrap();

    bed.restart(0).await.unwrap();
    assert!(bed.nodes[0].id() != old_id && bed.nodes[0].url() == url);
    assert_in_place(&bed.await_settled(3).await.unwrap());
    written.verify(&bed.space(0)).await;

    bed.shell().run(&format!("node remove {old_id}")).await.text();
    let state = bed.settle().await;
    assert_eq!((state.nodes.len(), &state.problems[..]), (3, &[][..]));
}

#[tokio::test]
async fn the_leaders_of_many_spaces_spread_over_the_nodes() {
    let mut bed = Bed::single().await;
    for number in 0..7 {
        let space = bed.create_space(&format!("acme/s{number}"), &Default::default()).await;
        space.unwrap().set("key", number.to_string()).await.unwrap();
    }
    let state = bed.grow_to(4).await.unwrap();
    for node in &state.nodes {
        let led = state.lanes.iter().filter(|lane| lane.leader.as_ref() == Some(&node.id));
        assert_eq!(led.count(), 2, "{:?}", state.lanes);
    }
    for number in 0..7 {
        let got = bed.http(3).get(&format!("/v1/spaces/acme/s{number}/objects/key")).await;
        assert_eq!(got.expect(200).text(), number.to_string());
    }
}
