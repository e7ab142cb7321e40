//! Coverage what the nodes' replicas and disk tier do, so that a run which never meets them is noticed.

use super::MEMORY;
use super::endpoints::Endpoints;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

/// The part of a node that counts, and what it counts.
type Kind = (&'static str, &'static str);

const SAMPLE: Duration = Duration::from_millis(200);
const REPLICAS: &str = "Replicas";
const CELLS: &str = "Cells";
/// What a run must have seen.
const NEEDED: [Kind; 5] = [
    (REPLICAS, "hits"),
    (REPLICAS, "deltas"),
    (REPLICAS, "gaps"),
    (CELLS, "loaded"),
    (CELLS, "lent"),
];

#[derive(Default)]
pub struct Coverage {
    /// By node and kind. A restart sets a node's counts back.
    latest: BTreeMap<(String, Kind), u64>,
    sums: BTreeMap<Kind, u64>,
    /// Whether the user has given the nodes more memory, so that no cell need leave it.
    is_roomy: bool,
}

impl Coverage {
    pub async fn watch(&mut self, endpoints: Endpoints) -> Infallible {
        let mut turn = 0;
        loop {
            turn += 1;
            tokio::time::sleep(SAMPLE).await;
            let endpoint = endpoints.pick(turn).space;
            let Ok(Ok(cluster)) = tokio::time::timeout(SAMPLE, endpoint.client().cluster()).await
            else {
                continue;
            };
            // A node that is not heard from is given with no figures.
            for node in cluster.nodes.iter().filter(|node| node.memory_limit > 0) {
                self.is_roomy |= node.memory_limit > MEMORY;
                let replicas = node.replicas.named().map(|(name, count)| ((REPLICAS, name), count));
                let cells = node.cells.named().map(|(name, count)| ((CELLS, name), count));
                for (kind, count) in replicas.into_iter().chain(cells) {
                    let before = self.latest.insert((node.id.clone(), kind), count).unwrap_or(0);
                    *self.sums.entry(kind).or_default() +=
                        count.checked_sub(before).unwrap_or(count);
                }
            }
        }
    }

    pub fn summary(&self) -> String {
        let line = |part| {
            let sums = self.sums.iter().filter(|((of, _), _)| *of == part);
            let sums = sums.map(|((_, name), sum)| format!("{sum} {}", name.replace('_', " ")));
            format!("{part}: {}", sums.collect::<Vec<_>>().join(", "))
        };
        [REPLICAS, CELLS].map(line).join("\n")
    }

    pub fn findings(&self) -> impl Iterator<Item = String> {
        let needed = NEEDED.into_iter().filter(|&(part, _)| part != CELLS || !self.is_roomy);
        let unseen = needed.filter(|kind| self.sums.get(kind).is_none_or(|&sum| sum == 0));
        unseen.map(|(part, name)| format!("{part}: 0 {name}, so the run shows too little"))
    }
}
