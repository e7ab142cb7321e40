//! The reply to `GET /v1/stats`, and the other figures that take a question to another node.
//!
//! All are cached, so however often they are polled, the peers are asked twice a second at most.

use super::survey::{ANSWER_TIME, NodeAnswer, Surveyor};
use crate::driver;
use crate::envelope::survey::{Counts, Finding, Question};
use crate::metrics::BUCKETS_US;
use atoll_cluster::message;
use atoll_model::api::HotKey;
use atoll_model::{LaneId, TenantId};
use atoll_txn::Cluster;
use serde::Serialize;
use std::sync::Arc;
use std::time::{Duration, Instant};

const CACHE_TIME: Duration = Duration::from_millis(500);

/// The last answer to a question. Those who ask at once share one.
pub struct Cache<T>(tokio::sync::Mutex<Option<(Instant, Arc<T>)>>);

impl<T> Default for Cache<T> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<T> Cache<T> {
    async fn get(&self, ask: impl Future<Output = T>) -> Arc<T> {
        let mut last = self.0.lock().await;
        if let Some((_, answer)) = last.as_ref().filter(|(at, _)| at.elapsed() < CACHE_TIME) {
            return answer.clone();
        }
        let answer = Arc::new(ask.await);
        *last = Some((Instant::now(), answer.clone()));
        answer
    }
}

pub struct ClusterStats {
    cluster: Cluster,
    surveyor: Arc<Surveyor>,
    all_tenants: Cache<Reading>,
    hot_keys: Cache<Vec<HotKey>>,
    stored_bytes: Cache<Vec<(String, u64)>>,
}

/// The counts of the nodes that answered one survey.
pub struct Reading {
    at_ms: u64,
    sources: Vec<Source>,
}

#[derive(Serialize)]
pub struct Stats {
    at_ms: u64,
    latency_bounds_us: &'static [u64],
    sources: Vec<Source>,
    pub hot_keys: Vec<HotKey>,
}

#[derive(Clone, Serialize)]
struct Source {
    id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<String>,
    tenants: Vec<Row>,
}

#[derive(Clone, Serialize)]
struct Row {
    name: String,
    requests: u64,
    errors: u64,
    calls: u64,
    commits: u64,
    conflicts: u64,
    cpu_us: u64,
    latency: [u64; BUCKETS_US.len() + 1],
}

fn row(name: String, counts: Counts) -> Row {
    let Counts { requests: [_, _, refused, failed], calls, commits, conflicts, cpu_us, .. } =
        counts;
    let (requests, latency) = (counts.requests.iter().sum(), counts.times.counts);
    Row { name, requests, errors: refused + failed, calls, commits, conflicts, cpu_us, latency }
}

impl ClusterStats {
    pub(super) fn new(cluster: Cluster, surveyor: Arc<Surveyor>) -> Self {
        let (all_tenants, hot_keys, stored_bytes) = Default::default();
        Self { cluster, surveyor, all_tenants, hot_keys, stored_bytes }
    }

    /// What one tenant may see, or the admin.
    pub async fn report(&self, only: Option<&super::Tenant>) -> Stats {
        let cache = only.map_or(&self.all_tenants, |tenant| &tenant.stats);
        let (survey, hot_keys) = tokio::join!(
            cache.get(self.survey_counts(only.map(|tenant| tenant.id))),
            self.hot_keys.get(self.hot_keys()),
        );
        let is_visible = |key: &&HotKey| {
            only.is_none_or(|tenant| key.space.split('/').next() == Some(&tenant.name))
        };
        Stats {
            at_ms: survey.at_ms,
            latency_bounds_us: &BUCKETS_US,
            sources: survey.sources.clone(),
            hot_keys: hot_keys.iter().filter(is_visible).cloned().collect(),
        }
    }

    /// What each tenant stores; nothing while the coordinator is silent.
    pub(super) async fn stored_bytes(&self) -> Arc<Vec<(String, u64)>> {
        let ask = async {
            let answer = self.ask_coordinator(message::Question::Usage).await;
            let Some(message::Answer::Usage(usage)) = answer else { return Vec::new() };
            let catalog = self.cluster.catalog();
            let bytes = |id| usage.get(id).map_or(0, |it| it.durable.bytes + it.cached.bytes);
            catalog.tenants.iter().map(|(id, it)| (it.name.clone(), bytes(id))).collect()
        };
        self.stored_bytes.get(ask).await
    }

    async fn survey_counts(&self, only: Option<TenantId>) -> Reading {
        let source = |NodeAnswer { node, run, finding }: NodeAnswer| {
            let Finding::Counts(rows) = finding else { return None };
            Some(Source {
                id: format!("{run:016x}"),
                node: only.is_none().then(|| node.to_string()),
                tenants: rows.into_iter().map(|(name, counts)| row(name, counts)).collect(),
            })
        };
        let at_ms = driver::now().wall_ms;
        let answers = self.surveyor.survey(Question::Counts(only)).await;
        Reading { at_ms, sources: answers.into_iter().filter_map(source).collect() }
    }

    async fn hot_keys(&self) -> Vec<HotKey> {
        match self.ask_coordinator(message::Question::Status).await {
            Some(message::Answer::Status(status)) => status.hot_keys,
            _ => Vec::new(),
        }
    }

    async fn ask_coordinator(&self, question: message::Question) -> Option<message::Answer> {
        let asking = self.cluster.ask(LaneId::COORDINATOR, question);
        tokio::time::timeout(ANSWER_TIME, asking).await.ok()?.ok()
    }
}
