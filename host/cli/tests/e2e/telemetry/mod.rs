//! Metrics by tenant, guests' logs, and what goes to an OpenTelemetry collector.

mod collector;
mod logs;
mod otlp;
mod stats;
mod variables;

use crate::harness::{Bed, guest};

/// A space of a second tenant, and its path.
const OTHER: &str = "bolt/main";
const OTHER_PATH: &str = "/v1/spaces/bolt/main";

/// Creates [`OTHER`], and deploys the probe to both spaces.
async fn furnish(bed: &mut Bed) {
    bed.create_space(OTHER, &Default::default()).await.unwrap();
    bed.settle().await;
    bed.deploy("probe").await;
    bed.http(0).put(&format!("{OTHER_PATH}/modules/probe"), guest("probe")).await.expect(200);
}
