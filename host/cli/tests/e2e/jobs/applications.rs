//! ECRAM's four applications give right answers on three nodes, under each policy.

use super::answers::{check_kmeans, check_paths, text};
use super::{done, run, start};
use crate::harness::{Bed, eventually, guest, holds};
use atoll_client::Space;
use atoll_client::api::{self, Replication, SpaceOptions};
use bytes::Bytes;
use serde_json::{Value, json};

async fn maxp(space: &Space) {
    for args in [
        json!({"increments": 60}),
        json!({"increments": 60, "shared": true}),
        json!({"increments": 60, "level": "release"}),
    ] {
        let (job, result) = done(space, &start(space, "maxp/run", 3, args).await).await;
        assert_eq!(result, json!({"counter": 180}));
        // Another node that answers the last call late is left out of the figures.
        assert!(job.bytes_sent > 0 && (60..=180).contains(&job.progress.done), "{job:?}");
    }
}

async fn kmeans(space: &Space) {
    run(space, "kmeans/generate", 1, json!({"points": 3_001, "centres": 5})).await;
    let answer = run(space, "kmeans/run", 3, json!({"input": "points", "k": 5})).await;
    check_kmeans(&text(space, "points").await, 5, &answer);
}

async fn labyrinth(space: &Space) {
    // The first is so crowded that paths shut each other out, and the second spans many blocks.
    for (size, is_crowded) in [([16, 16, 2], true), ([200, 150, 3], false)] {
        let args = json!({"size": size, "paths": 40});
        space.call::<Value>("labyrinth", "generate", &args).await.unwrap();
        let answer = run(space, "labyrinth/run", 4, json!({"input": "maze"})).await;
        let routed = check_paths(&text(space, "maze").await, &answer);
        assert!(routed > 0 && (routed < 40) == is_crowded, "{routed}");
    }
}

/// Routes paths until the node that holds nothing has had what the policy sends it.
async fn check_notices(bed: &Bed, space: &Space, policy: Replication) {
    let counts = async || {
        let nodes = bed.client().unwrap().cluster().await.unwrap().nodes.into_iter();
        nodes.fold([0; 3], |[hits, deltas, invalidations], api::Node { replicas: it, .. }| {
            [hits + it.hits, deltas + it.deltas, invalidations + it.invalidations]
        })
    };
    let before = counts().await;
    eventually(async || {
        run(space, "labyrinth/run", 3, json!({"input": "maze"})).await;
        let after = counts().await;
        let [hits, deltas, invalidations] = [0, 1, 2].map(|at| after[at] > before[at]);
        assert!(!(deltas && policy == Replication::Invalidate));
        holds(hits && if policy == Replication::Invalidate { invalidations } else { deltas }, after)
    })
    .await;
}

async fn frames(space: &Space, workers: u32) -> Vec<Bytes> {
    let args = json!({"width": 320, "height": 181, "frames": 3});
    let mut files = Vec::new();
    for key in run(space, "raytrace/run", workers, args).await["frames"].as_array().unwrap() {
        let file = space.get(key.as_str().unwrap()).await.unwrap().unwrap().value;
        assert_eq!(file[..24], *b"\x89PNG\r\n\x1a\n\0\0\0\x0dIHDR\0\0\x01\x40\0\0\0\xb5");
        assert!(!files.contains(&file), "the sphere stands still");
        files.push(file);
    }
    assert_eq!(files.len(), 3);
    files
}

#[tokio::test]
async fn each_application_is_right_under_each_policy_and_frames_do_not_depend_on_the_workers() {
    let (mut bed, mut spaces) = (Bed::start(3, &[]).await, Vec::new());
    // No delta of an earlier policy can be counted late under the first.
    let policies = [Replication::Invalidate, Replication::Update, Replication::Adaptive];
    for policy in policies {
        let options = SpaceOptions { replication: Some(policy), ..Default::default() };
        spaces.push(bed.create_space(&format!("acme/{policy:?}"), &options).await.unwrap());
    }
    bed.settle().await;
    let mut alone = None;
    for ((space, policy), workers) in spaces.iter().zip(policies).zip([3, 7, 4]) {
        for name in ["maxp", "kmeans", "labyrinth", "raytrace"] {
            space.deploy(name, guest(name)).await.unwrap();
        }
        maxp(space).await;
        kmeans(space).await;
        labyrinth(space).await;
        check_notices(&bed, space, policy).await;
        if alone.is_none() {
            alone = Some(frames(space, 1).await);
        }
        assert!(Some(frames(space, workers).await) == alone);
    }
}
