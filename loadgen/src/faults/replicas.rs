//! Counts what the nodes' replicas do during a run, so that one which never meets them is noticed.

use super::fleet::Doors;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

const SAMPLE: Duration = Duration::from_millis(200);
/// What a run must have seen.
const NEEDED: [&str; 3] = ["hits", "deltas", "gaps"];

#[derive(Default)]
pub struct Replicas {
    /// By node and kind. A restart sets a node's counts back.
    latest: BTreeMap<(String, &'static str), u64>,
    sums: BTreeMap<&'static str, u64>,
}

impl Replicas {
    pub async fn watch(&mut self, doors: Doors) -> Infallible {
        let mut turn = 0;
        loop {
            turn += 1;
            tokio::time::sleep(SAMPLE).await;
            let door = doors.pick(turn);
            let Ok(Ok(cluster)) = tokio::time::timeout(SAMPLE, door.client().cluster()).await
            else {
                continue;
            };
            // A node that is not heard from is given with no figures.
            for node in cluster.nodes.iter().filter(|node| node.memory_limit > 0) {
                for (kind, count) in node.replicas.named() {
                    let before = self.latest.insert((node.id.clone(), kind), count).unwrap_or(0);
                    *self.sums.entry(kind).or_default() +=
                        count.checked_sub(before).unwrap_or(count);
                }
            }
        }
    }

    pub fn summary(&self) -> String {
        let sums = self.sums.iter().map(|(kind, sum)| format!("{sum} {}", kind.replace('_', " ")));
        format!("Replicas: {}", sums.collect::<Vec<_>>().join(", "))
    }

    pub fn findings(&self) -> impl Iterator<Item = String> {
        let unseen =
            NEEDED.into_iter().filter(|kind| self.sums.get(kind).is_none_or(|&sum| sum == 0));
        unseen.map(|kind| format!("the replicas had no {kind}, so the run shows too little"))
    }
}
