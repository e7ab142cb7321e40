//! Reads guests' lines from the rings of all nodes, and merges them by time.

use super::Tenant;
use super::survey::{NodeAnswer, Surveyor};
use crate::envelope::cursor::Cursor;
use crate::envelope::survey::{Excerpt, Finding, Line, Question};
use atoll_model::{Code, Error, Result, SpaceId};
use atoll_txn::Cluster;
use parking_lot::Mutex;
use serde::Serialize;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep_until};

/// A node asks its peers for one tenant's lines no more often than this.
const SURVEY_INTERVAL: Duration = Duration::from_millis(20);
/// How long a reader may have to wait for its turn to ask.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(2);

/// When a tenant's next survey may start.
#[derive(Default)]
pub struct ReadPacer(Mutex<Option<Instant>>);

impl ReadPacer {
    fn take_turn(&self) -> Result<Instant> {
        let (mut next, now) = (self.0.lock(), Instant::now());
        let turn = next.map_or(now, |next| next.max(now));
        if turn > now + MAX_QUEUE_TIME {
            let message = "too many read this tenant's logs through this node at once; try again";
            return Err(Error::new(Code::Overloaded, message));
        }
        *next = Some(turn + SURVEY_INTERVAL);
        Ok(turn)
    }
}

/// The reply to `GET S/logs`.
#[derive(Serialize)]
pub struct Page {
    pub lines: Vec<Shown>,
    pub cursor: String,
    /// The lines after the cursor that were overwritten before they could be read.
    pub dropped: u64,
}

#[derive(Serialize)]
pub struct Shown {
    node: String,
    #[serde(flatten)]
    line: Line,
}

pub struct LogReader {
    pub(super) cluster: Cluster,
    pub(super) surveyor: Arc<Surveyor>,
}

impl LogReader {
    /// The first `limit` lines after `cursor` on the nodes that answer, or else the latest.
    pub async fn read(
        &self,
        tenant: &Tenant,
        space: SpaceId,
        cursor: Option<&[u8]>,
        limit: usize,
    ) -> Result<Page> {
        let mut cursor = cursor.map(|text| Cursor::parse(text, space)).transpose()?;
        if let Some(cursor) = &mut cursor {
            cursor.places.retain(|id, _| self.cluster.catalog().members.contains_key(id));
        }
        sleep_until(tenant.log_pacer.take_turn()?).await;
        let answers =
            self.surveyor.survey(Question::Lines { space, cursor: cursor.clone(), limit }).await;
        let excerpts = answers.into_iter().filter_map(|NodeAnswer { node, run, finding }| {
            let Finding::Lines(finding) = finding else { return None };
            Some(NodeAnswer { node, run, finding })
        });
        Ok(merge(space, cursor, excerpts, limit))
    }
}

fn merge(
    space: SpaceId,
    cursor: Option<Cursor>,
    excerpts: impl Iterator<Item = NodeAnswer<Excerpt>>,
    limit: usize,
) -> Page {
    let wants_latest = cursor.is_none();
    let mut cursor = cursor.unwrap_or(Cursor { space, places: BTreeMap::new() });
    let (mut lines, mut dropped) = (Vec::new(), 0);
    for NodeAnswer { node, run, finding } in excerpts {
        if !wants_latest {
            dropped += finding.first.saturating_sub(cursor.next_of(node, run));
        }
        cursor.places.insert(node, (run, finding.first));
        lines.extend(finding.lines.into_iter().map(|line| (node, line)));
    }
    // The sort is stable, so whatever is taken of a node's lines has no gap.
    lines.sort_by_key(|(_, line)| line.at_ms);
    if !wants_latest {
        lines.truncate(limit);
    }
    for (node, _) in &lines {
        cursor.places.entry(*node).or_default().1 += 1;
    }
    let shown = lines.drain(lines.len().saturating_sub(limit)..);
    Page {
        lines: shown.map(|(node, line)| Shown { node: node.to_string(), line }).collect(),
        cursor: cursor.to_text(),
        dropped,
    }
}

#[cfg(test)]
mod tests {
    use super::super::ring::{Ring, tests::line};
    use super::*;
    use atoll_model::NodeId;
    use std::collections::BTreeSet;

    const SPACE: SpaceId = SpaceId(7);

    #[test]
    fn a_reader_gets_each_line_once_or_is_told_of_it_whatever_clocks_and_nodes_do() {
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut rings: [Ring; 3] = Default::default();
            let (mut text, mut read) =
                (merge(SPACE, None, [].into_iter(), 1).cursor, BTreeSet::new());
            let (mut written, mut dropped) = (0, 0);
            for step in 0..100 {
                for _ in 0..if step < 60 { rng.usize(..9) } else { 0 } {
                    let line = line(rng.u64(..1_000), &written.to_string());
                    rings[rng.usize(..3)].push(SPACE, line, 2_000);
                    written += 1;
                }
                let (cursor, limit) =
                    (Cursor::parse(text.as_bytes(), SPACE).unwrap(), rng.usize(1..6));
                let answering = rings.iter().zip(1..).filter(|_| step >= 60 || rng.bool());
                let excerpts = answering.map(|(ring, id)| {
                    let finding = ring.read(SPACE, Some(cursor.next_of(NodeId(id), 9)), limit);
                    NodeAnswer { node: NodeId(id), run: 9, finding }
                });
                let page = merge(SPACE, Some(cursor.clone()), excerpts, limit);
                assert!(
                    page.lines.len() <= limit && page.lines.is_sorted_by_key(|it| it.line.at_ms)
                );
                assert!(
                    page.lines.into_iter().all(|it| read.insert(it.line.message)),
                    "seed {seed}"
                );
                (text, dropped) = (page.cursor, dropped + page.dropped);
            }
            assert_eq!(read.len() as u64 + dropped, written, "seed {seed}");
        }
    }
}
