//! The operator's routes: readiness, metrics, the cluster's state, and removing a node.

use super::observation;
use super::response::{self, Response};
use crate::admission::ConnectionLimiter;
use crate::host::Service;
use crate::metrics::Exposition;
use crate::telemetry::Telemetry;
use crate::{backup, peer, storage};
use atoll_cluster::catalog::Command;
use atoll_cluster::message::{Answer, Question};
use atoll_model::{Error, LaneId, NodeId, Result, api};
use atoll_txn::Cluster;
use futures_util::future::{join_all, try_join};
use hyper::StatusCode;
use std::time::Duration;
use tokio::time::timeout;

/// An operator asks when things are broken, so the status waits only briefly for anyone.
const COORDINATOR_TIME: Duration = Duration::from_millis(1_000);
const LANE_TIME: Duration = Duration::from_millis(500);

pub fn readiness(cluster: &Cluster) -> Result<Response> {
    if !cluster.control().is_ready() {
        return Err(Error::unavailable(
            "this node is joining, leaving or out of touch with the coordinator",
        ));
    }
    if !cluster.control().has_filled_caches() {
        return Err(Error::unavailable("this node is still copying its cache regions"));
    }
    Ok(response::text(StatusCode::OK, "ready\n"))
}

pub async fn cluster(cluster: &Cluster) -> api::Cluster {
    let ask = |question| cluster.ask(LaneId::COORDINATOR, question);
    // A leader that has just lost its majority still gives a status, but no index.
    let asking = try_join(ask(Question::Status), ask(Question::Index));
    let Ok(Ok((Answer::Status(mut status), _))) = timeout(COORDINATOR_TIME, asking).await else {
        return cluster.control().local_status();
    };
    status.answered_by = cluster.id().to_string();
    let place = async |lane: &mut api::Lane| {
        let id = LaneId(lane.id.parse().ok().filter(|_| lane.leader.is_some())?);
        match timeout(LANE_TIME, cluster.ask(id, Question::Layout)).await {
            Ok(Ok(Answer::Layout(spaces))) => lane.spaces = spaces,
            _ => return Some(format!("the leader of lane {id} does not answer")),
        }
        None
    };
    let asking: Vec<_> = status.lanes.iter_mut().map(place).collect();
    for problem in join_all(asking).await.into_iter().flatten() {
        status.problems.push(problem);
        status.settled = false;
    }
    *status
}

pub async fn drain(cluster: &Cluster, id: &str) -> Result<Response> {
    let node = id
        .parse()
        .map(NodeId)
        .map_err(|_| Error::not_found("a node's id is a number; `atoll status` lists them"))?;
    cluster.command(Command::DrainNode { node }).await?;
    Ok(response::empty(StatusCode::ACCEPTED))
}

pub async fn reset_time(cluster: &Cluster) -> Result<Response> {
    let lanes: Vec<_> = cluster.catalog().lanes.keys().copied().collect();
    let asking = lanes.into_iter().map(|lane| cluster.ask(lane, Question::ResetTime));
    join_all(asking).await.into_iter().try_for_each(|answer| answer.map(drop))?;
    Ok(response::empty(StatusCode::NO_CONTENT))
}

pub async fn metrics(
    service: &Service,
    telemetry: &Telemetry,
    limiter: &ConnectionLimiter,
) -> Response {
    let mut page = Exposition::default();
    expose_node(&mut page, service.cluster());
    page.gauge("http_connections", "Open client connections", limiter.count() as u64);
    observation::expose(&mut page);
    service.host().expose(&mut page);
    storage::expose(&mut page);
    peer::expose(&mut page);
    backup::expose(&mut page);
    response::metrics(telemetry.expose(page).await)
}

fn expose_node(page: &mut Exposition, cluster: &Cluster) {
    let (vitals, is_ready) = (cluster.vitals(), cluster.control().is_ready());
    for (name, help, value) in [
        ("ready", "1 if the node can serve requests", is_ready),
        ("full", "1 if the node refuses writes for lack of disk", vitals.full.is_some()),
        ("damaged", "1 while the checkpoint is damaged", vitals.damage.is_some()),
        ("disk_behind", "1 while the disk slows writers down", vitals.backlog.behind_ms.is_some()),
    ] {
        page.gauge(name, help, value.into());
    }
    page.gauge("held_bytes", "Keys and values in the node's regions", vitals.bytes);
    page.gauge("checkpoint_backlog_bytes", "Changes that wait for a flush", vitals.backlog.bytes);
    page.gauge("memory_used_bytes", "Slabs, indexes and old versions", vitals.memory_used);
    page.gauge("memory_limit_bytes", "The memory setting", vitals.memory_limit);
    for (name, part, bytes) in [
        ("cache_memory_bytes", "cache spaces have", vitals.cache_memory),
        ("replica_memory_bytes", "replicas have", vitals.replica_memory),
        ("lodged_memory_bytes", "is kept for other nodes", vitals.hosted_memory),
    ] {
        page.gauge(name, &format!("The part of the used memory that {part}"), bytes);
    }
    for (name, help, count) in [
        ("terms_total", "The terms of its Raft groups: each election adds one", cluster.terms()),
        ("moved_in_bytes_total", "Bytes of regions copied from other nodes", vitals.moved_in),
        ("moved_out_bytes_total", "Bytes of regions copied by other nodes", vitals.moved_out),
    ] {
        page.counter(name, help, count);
    }
    let help = "Where held cells were found, and evictions";
    page.counters_by("cell_events_total", help, "kind", vitals.cells.named());
    let help = "Reads, notices and gaps of replicas";
    page.counters_by("replica_events_total", help, "kind", vitals.replicas.named());
}
