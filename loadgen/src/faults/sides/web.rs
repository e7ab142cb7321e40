//! A `wasi:http` handler that counts with a plain get and set loses no request, and repeats none.

use super::{SHARED, Side, SideWorkload, Site};
use anyhow::{Result, ensure};
use atoll_client::Space;
use std::time::Duration;

const MODULE: &str = "counter";

pub struct Web {
    count: u64,
}

impl SideWorkload for Web {
    const NAME: &str = "Web";
    const PAUSE: Duration = Duration::from_millis(250);
    const NEEDED: &[&str] = &["requests"];

    async fn prepare(site: &Site<'_>) -> Result<Self> {
        site.stage.deploy(&site.cluster.client()?.space(SHARED)?, MODULE).await?;
        Ok(Self { count: 0 })
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        let visit = || side.insist(SHARED, async |space: Space| space.visit(MODULE, "n").await);
        let (first, second) = tokio::try_join!(visit(), visit())?;
        let (first, second) = (first.json::<u64>()?, second.json::<u64>()?);
        let (counts, before) = ([first.min(second), first.max(second)], self.count);
        ensure!(
            counts == [before + 1, before + 2],
            "two requests counted {counts:?} after {before}"
        );
        self.count += 2;
        side.add("requests", 2);
        Ok(())
    }
}
