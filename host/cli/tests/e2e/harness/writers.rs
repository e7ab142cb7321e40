//! Constant writes, each read back at once, by clients that never retry.

use super::{HttpClient, eventually, holds};
use atoll_client::{Operation, Space};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::RwLock;
use tokio::task::JoinSet;

const WRITERS: usize = 4;
/// Leaves the nodes most of a small machine.
const PAUSE: Duration = Duration::from_millis(5);

#[derive(Default)]
struct Shared {
    /// A writer holds the lock during its requests, so an endpoint that is taken away has none under way.
    endpoints: RwLock<Vec<HttpClient>>,
    acknowledged: AtomicUsize,
    is_stopping: AtomicBool,
}

/// Writers that fail the test at the first request that fails, or read that misses.
pub struct Writers {
    shared: Arc<Shared>,
    tasks: JoinSet<(usize, usize)>,
}

/// How many keys each writer has had acknowledged.
pub struct Written(Vec<usize>);

fn key(writer: usize, number: usize) -> String {
    format!("written/{writer}/{number:08}")
}

impl Writers {
    pub fn start(endpoints: Vec<HttpClient>) -> Self {
        let shared = Arc::new(Shared { endpoints: RwLock::new(endpoints), ..Shared::default() });
        let tasks = (0..WRITERS).map(|writer| write(shared.clone(), writer)).collect();
        Self { shared, tasks }
    }

    /// Sends all further requests through these endpoints.
    pub async fn steer(&self, endpoints: Vec<HttpClient>) {
        *self.shared.endpoints.write().await = endpoints;
    }

    /// Waits until some more writes are acknowledged.
    pub async fn progress(&mut self) {
        let goal = self.shared.acknowledged.load(Relaxed) + 40;
        eventually(async || {
            assert!(self.tasks.try_join_next().is_none(), "a writer has failed");
            holds(self.shared.acknowledged.load(Relaxed) >= goal, "the writers are stuck")
        })
        .await;
    }

    pub async fn stop(mut self) -> Written {
        self.progress().await;
        self.shared.is_stopping.store(true, Relaxed);
        let mut counts = vec![0; WRITERS];
        for (writer, count) in self.tasks.join_all().await {
            counts[writer] = count;
        }
        Written(counts)
    }
}

async fn write(shared: Arc<Shared>, writer: usize) -> (usize, usize) {
    let mut number = 0;
    while !shared.is_stopping.load(Relaxed) {
        tokio::time::sleep(PAUSE).await;
        let endpoints = shared.endpoints.read().await;
        let http = || &endpoints[fastrand::usize(..endpoints.len())];
        let new = key(writer, number);
        http().write(&new, new.clone()).await;
        number += 1;
        shared.acknowledged.fetch_add(1, Relaxed);
        for key in [new, key(writer, fastrand::usize(..number))] {
            assert_eq!(http().read(&key).await, Some(key));
        }
    }
    (writer, number)
}

impl Written {
    /// Checks that the space has exactly the acknowledged keys, each with its value.
    pub async fn verify(&self, space: &Space) {
        let keys_of = |(writer, &count)| (0..count).map(move |number| key(writer, number));
        let keys: Vec<_> = self.0.iter().enumerate().flat_map(keys_of).collect();
        let listed = space.list("written/").all().await.unwrap();
        assert!(listed.iter().map(|object| &object.key).eq(&keys), "the listing differs");
        for keys in keys.chunks(500) {
            let gets: Vec<_> = keys.iter().map(Operation::get).collect();
            for (key, got) in keys.iter().zip(space.txn(&gets).await.unwrap()) {
                assert_eq!(got.json::<serde_json::Value>().unwrap()["value"], *key);
            }
        }
    }
}
