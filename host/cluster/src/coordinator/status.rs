//! The cluster's state as an operator sees it, with what is wrong in plain words.

use super::CoordinatorLeader;
use crate::catalog::{Catalog, Member};
use crate::clock::{TOLERANCE_MS, show_distance};
use crate::context::Context;
use crate::message::{ClockReading, Heartbeat, LaneReport};
use atoll_model::api::{self, NodeState};
use atoll_model::{CellKind, LaneId, NodeId};

const HOT_KEYS: usize = 10;

/// Describes the cluster. Without a `leader` only the catalog is known, and it may be old.
pub(crate) fn describe(
    cx: &Context,
    catalog: &Catalog,
    leader: Option<&CoordinatorLeader>,
) -> api::Cluster {
    let reports = leader.map(CoordinatorLeader::lane_reports).unwrap_or_default();
    let mut findings = Findings::default();
    match leader {
        None => findings.unsettled(format!(
            "node {} hears from no leader of the coordinator, so a majority of its voters is down or \
             cut off from it; what follows may be out of date",
            cx.me
        )),
        Some(leader) if leader.in_place_at.is_none_or(|index| index < catalog.placed_at) => {
            findings.unsettled("the coordinator is changing its members".into());
        }
        Some(_) => {}
    }

    match leader.filter(|_| !catalog.chains.is_empty()).map(|leader| leader.chains.moving) {
        Some(Some((_, count @ 1..))) => {
            findings.unsettled(format!("{count} cache region(s) are changing holders"))
        }
        Some(moving) if moving.is_none_or(|(index, _)| index < catalog.index) => {
            findings.unsettled("the holders of the cache regions are being checked".into());
        }
        _ => {}
    }

    let mut nodes = Vec::new();
    for (&id, member) in &catalog.members {
        let heartbeat = leader.and_then(|leader| leader.heartbeat(id));
        if let Some(leader) = leader {
            findings.on_member(id, member, heartbeat, leader.silence_ms(id), catalog.failures);
        }
        let vitals = heartbeat.map(|heartbeat| heartbeat.vitals.clone()).unwrap_or_default();
        nodes.push(api::Node {
            id: id.to_string(),
            url: member.url.clone(),
            peer: member.peer.clone(),
            state: member.state(),
            share: catalog.ring.arc_of(id).map_or(0.0, |arc| arc.share()),
            arc: catalog.ring.arc_of(id).map(|arc| arc.to_string()),
            responsive: heartbeat.is_some() || id == cx.me,
            bytes: vitals.bytes,
            memory_used: vitals.memory_used,
            memory_limit: vitals.memory_limit,
            cache_memory: vitals.cache_memory,
            load: vitals.requests_per_second,
            moved_out: vitals.moved_out,
            moved_in: vitals.moved_in,
            scale_name: member.scale_name.clone(),
            replica_memory: vitals.replica_memory,
            replicas: vitals.replicas,
            lodged_memory: vitals.hosted_memory,
            cells: vitals.cells,
        });
    }
    let (up, needed) = (catalog.ring.size(), 2 * usize::from(catalog.failures) + 1);
    if up < needed {
        let failures = catalog.failures;
        findings.problems.push(format!(
            "surviving {failures} lost node(s) takes {needed} that are up, and there are {up}"
        ));
    }

    if let Some(leader) = leader {
        findings.problems.extend(leader.scaler.problems().cloned());
        if cx.config.scaling.is_none() && leader.recent().any(|(_, it)| it.can_scale) {
            findings.problems.push(format!(
                "the autoscaler is not running, as node {} leads the coordinator and has no `scale_provider`",
                cx.me
            ));
        }
    }

    let mut lanes = Vec::new();
    for (&id, lane) in &catalog.lanes {
        let report = reports.get(&id);
        if leader.is_some() {
            findings.on_lane(id, report.map(|it| it.1), catalog.placed_at(id));
        }
        lanes.push(api::Lane {
            id: id.to_string(),
            leader: report.map(|(leader, _)| leader.to_string()),
            voters: report
                .map_or(&lane.voters, |it| &it.1.voters)
                .iter()
                .map(NodeId::to_string)
                .collect(),
            lag: report.map_or(0, |(_, report)| report.lag),
            spaces: Vec::new(),
        });
    }

    let hot = reports
        .values()
        .flat_map(|(_, report)| &report.hot_keys)
        .filter(|it| it.1.is(CellKind::Key));
    let mut hot_keys: Vec<_> = hot
        .filter_map(|(space, key, rate)| {
            let key = String::from_utf8_lossy(key.rest()).into_owned();
            Some(api::HotKey { space: catalog.label(*space)?, key, writes_per_second: *rate })
        })
        .collect();
    hot_keys.sort_by_key(|key| std::cmp::Reverse(key.writes_per_second));
    hot_keys.truncate(HOT_KEYS);

    api::Cluster {
        settled: !findings.is_unsettled,
        answered_by: cx.me.to_string(),
        coordinator: leader.map(|_| cx.me.to_string()),
        failures: catalog.failures,
        problems: findings.problems,
        nodes,
        lanes,
        hot_keys,
    }
}

#[derive(Default)]
struct Findings {
    problems: Vec<String>,
    is_unsettled: bool,
}

impl Findings {
    fn unsettled(&mut self, problem: String) {
        self.problems.push(problem);
        self.is_unsettled = true;
    }

    fn on_member(
        &mut self,
        id: NodeId,
        member: &Member,
        heartbeat: Option<&Heartbeat>,
        silence_ms: u64,
        failures: u8,
    ) {
        match (member.state(), heartbeat) {
            (NodeState::Joining, _) | (NodeState::Down, Some(_)) => {
                self.unsettled(format!("node {id} is joining"))
            }
            (NodeState::Leaving, _) => self.unsettled(format!("node {id} is being drained")),
            (NodeState::Down, None) => {
                self.problems.push(format!(
                    "node {id} is down; start it again, or run `atoll node remove {id}`"
                ));
            }
            (NodeState::Up, None) => self.unsettled(format!(
                "node {id} has not answered for {:.1} s; it is replaced after `down_after`",
                silence_ms as f64 / 1_000.0
            )),
            (NodeState::Up, Some(_)) => {}
        }
        let Some(heartbeat) = heartbeat else { return };
        if let Some(cause) = &heartbeat.vitals.full {
            self.problems.push(format!("node {id} refuses writes: {cause}"));
        }
        if heartbeat.vitals.backlog.behind_ms.is_some() {
            // It stays settled, or a rolling restart could never go on under load.
            self.problems.push(format!("the disk of node {id} is {}", heartbeat.vitals.backlog));
        }
        if let ClockReading { wall_ms, cluster_ms: Some(cluster_ms), .. } = heartbeat.clock
            && wall_ms.abs_diff(cluster_ms) > TOLERANCE_MS
        {
            let distance = show_distance(wall_ms.abs_diff(cluster_ms));
            let side = if wall_ms > cluster_ms { "ahead of" } else { "behind" };
            self.problems.push(format!(
                "the clock of node {id} is {distance} {side} the cluster's time; check that it is \
                 synchronised"
            ));
        }
        if let Some(cause) = &heartbeat.vitals.damage {
            self.unsettled(format!(
                "the checkpoint of node {id} is damaged ({cause}); it is rebuilt once other nodes \
                 have all its regions, and without those, restore a backup"
            ));
        }
        if let Some(asked) = heartbeat.failures.filter(|&asked| asked != failures) {
            self.unsettled(format!(
                "node {id} has `failures` at {asked}; the cluster keeps {failures} until all nodes that set it agree"
            ));
        }
    }

    fn on_lane(&mut self, id: LaneId, report: Option<&LaneReport>, placed_at: u64) {
        let Some(report) = report else {
            return self
                .unsettled(format!("lane {id} has no leader, so its spaces are unavailable"));
        };
        if let Some(distance) = report.ahead_ms.map(show_distance) {
            self.problems.push(format!(
                "the time of lane {id} is {distance} ahead of the cluster's; once the clocks are \
                 right, run `atoll node reset-time`"
            ));
        }
        if report.unreachable_regions > 0 {
            self.unsettled(format!(
                "no holder answers for {} region(s) of lane {id}",
                report.unreachable_regions
            ));
        }
        if report.moving_regions > 0 {
            self.unsettled(format!(
                "{} region(s) of lane {id} are being copied",
                report.moving_regions
            ));
        } else if !report.in_place || report.planned_at < placed_at {
            self.unsettled(format!("lane {id} is changing its voters, leader or regions"));
        }
    }
}
