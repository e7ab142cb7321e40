//! Drives one workload, and keeps what it has done and found.

use super::Site;
use crate::faults::endpoints::{Endpoint, Endpoints, is_expected};
use anyhow::{Context, Result};
use atoll_client::{Client, Entry, Space};
use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use tokio::sync::SetOnce;
use tokio::time::{sleep, timeout};

/// Far longer than any fault, and shorter than `idempotency_time`.
const STEP_TIME: Duration = Duration::from_secs(120);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

pub trait SideWorkload: Sized + 'static {
    const NAME: &str;
    /// Between two steps.
    const PAUSE: Duration;
    /// The counts without which the run shows too little.
    const NEEDED: &[&str];

    async fn prepare(site: &Site<'_>) -> Result<Self>;

    /// A request's error that a fault explains only ends the step. Any other error is a finding.
    async fn step(&mut self, side: &Side) -> Result<()>;

    /// The last checks, on a cluster that has settled.
    async fn conclude(&mut self, _: &Side) -> Result<()> {
        Ok(())
    }
}

pub struct Side {
    pub endpoints: Endpoints,
    name: &'static str,
    needed: &'static [&'static str],
    counts: RefCell<BTreeMap<&'static str, u64>>,
    finding: OnceCell<String>,
    stopped: SetOnce<()>,
}

impl Side {
    pub fn of<W: SideWorkload>(endpoints: Endpoints) -> Self {
        let counts = RefCell::new(W::NEEDED.iter().map(|&what| (what, 0)).collect());
        let (finding, stopped) = (OnceCell::new(), SetOnce::new());
        Self { endpoints, name: W::NAME, needed: W::NEEDED, counts, finding, stopped }
    }

    pub async fn run<W: SideWorkload>(&self, workload: W) {
        let started = Instant::now();
        if let Err(error) = self.drive(workload).await {
            say!("{:>7.1} s  FOUND in {}: {error:#}", started.elapsed().as_secs_f64(), self.name);
            _ = self.finding.set(format!("{}: {error:#}", self.name));
        }
    }

    async fn drive<W: SideWorkload>(&self, mut workload: W) -> Result<()> {
        loop {
            let step = timeout(STEP_TIME, workload.step(self)).await;
            self.excuse(step.context("a step never ended")?)?;
            if timeout(W::PAUSE, self.stopped.wait()).await.is_ok() {
                break;
            }
        }
        let conclude = async {
            while self.excuse(workload.conclude(self).await)?.is_none() {
                sleep(RETRY_PAUSE).await;
            }
            Ok(())
        };
        timeout(STEP_TIME, conclude).await.context("the last checks never ended")?
    }

    /// Counts an error that a fault explains, and gives `None` for it.
    fn excuse<T>(&self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if error.downcast_ref().is_some_and(is_expected) => {
                self.count("errors");
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    pub fn stop(&self) {
        _ = self.stopped.set(());
    }

    /// Any node's endpoint.
    pub fn endpoint(&self) -> Endpoint {
        self.endpoints.pick(rand::random::<u16>().into())
    }

    /// An admin client of any one node. It never retries.
    pub fn client(&self) -> Client {
        self.endpoint().space.client().clone()
    }

    /// A space through [`Side::client`].
    pub fn space(&self, name: &str) -> atoll_client::Result<Space> {
        self.client().space(name)
    }

    /// Sends a request through one node after another until it succeeds. A write applies once.
    pub async fn insist<T>(
        &self,
        space: &str,
        request: impl AsyncFn(Space) -> atoll_client::Result<T>,
    ) -> Result<T> {
        self.insist_under(&rand::random::<u128>().to_string(), space, request).await
    }

    /// Like [`Side::insist`], under this idempotency key.
    pub async fn insist_under<T>(
        &self,
        key: &str,
        space: &str,
        request: impl AsyncFn(Space) -> atoll_client::Result<T>,
    ) -> Result<T> {
        loop {
            let result = request(self.client().with_idempotency_key(key).space(space)?).await;
            if let Some(reply) = self.excuse(result.map_err(Into::into))? {
                return Ok(reply);
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// The objects under a prefix, with the values of the small ones.
    pub async fn list(&self, space: &str, prefix: &str) -> Result<Vec<Entry>> {
        let list = async |space: Space| {
            let (mut pages, mut entries) = (space.list(prefix), Vec::new());
            while let Some(page) = pages.next_entries().await? {
                entries.extend(page);
            }
            Ok(entries)
        };
        self.insist(space, list).await
    }

    pub fn count(&self, what: &'static str) {
        self.add(what, 1);
    }

    pub fn add(&self, what: &'static str, count: u64) {
        *self.counts.borrow_mut().entry(what).or_default() += count;
    }

    pub fn summary(&self) -> String {
        let counts = self.counts.borrow();
        let counts: Vec<_> = counts.iter().map(|(what, count)| format!("{count} {what}")).collect();
        format!("{}: {}", self.name, counts.join(", "))
    }

    pub fn finding(&self) -> Option<String> {
        self.finding.get().cloned()
    }

    pub fn omissions(&self) -> impl Iterator<Item = String> {
        let unseen = self.needed.iter().filter(|&what| self.counts.borrow()[what] == 0);
        unseen.map(|what| format!("{}: 0 {what}, so the run shows too little", self.name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Faulty;

    impl SideWorkload for Faulty {
        const NAME: &str = "Faulty";
        const PAUSE: Duration = Duration::ZERO;
        const NEEDED: &[&str] = &["reads", "writes"];

        async fn prepare(_: &Site<'_>) -> Result<Self> {
            Ok(Self)
        }

        async fn step(&mut self, side: &Side) -> Result<()> {
            side.count("reads");
            anyhow::bail!("a stale read")
        }
    }

    #[tokio::test]
    async fn a_finding_and_work_that_was_never_done_are_both_reported() {
        let side = Side::of::<Faulty>(Endpoints::default());
        side.run(Faulty).await;
        assert_eq!(side.finding().unwrap(), "Faulty: a stale read");
        assert_eq!(
            side.omissions().collect::<String>(),
            "Faulty: 0 writes, so the run shows too little"
        );
    }
}
