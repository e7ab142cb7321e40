//! One run of memcaslap, checked against the servers' own counts.

use super::report::Run;
use super::servers::Servers;
use super::{Case, KEY_BYTES};
use crate::bench::process;
use anyhow::{Context, Result, ensure};
use std::path::Path;
use std::time::{Duration, Instant};
use tokio::process::Command;

/// The share of values that the client compares with what it set.
const VERIFIED: &str = "0.01";
/// How long past its time a run may take.
const GRACE: Duration = Duration::from_secs(30);

pub struct Load {
    pub case: Case,
    pub seconds: u32,
    pub connections: u32,
}

impl Load {
    pub async fn run(&self, servers: &Servers, folder: &Path) -> Result<Run> {
        servers.reset().await?;
        let before = (servers.settled_time().await?, process::children_time()?, Instant::now());
        let report = self.slap(servers, folder).await?;
        let client_busy =
            (process::children_time()? - before.1).div_duration_f64(before.2.elapsed());
        let server_time = servers.settled_time().await? - before.0;

        let claimed = |name: &str| -> Result<u64> {
            let mut words =
                report.split_whitespace().skip_while(|word| word.strip_suffix(':') != Some(name));
            let figure = words.nth(1).and_then(|word| word.parse().ok());
            figure.with_context(|| format!("memcaslap gave no {name}:\n{report}"))
        };
        for fault in ["get_misses", "verify_misses", "verify_failed"] {
            ensure!(claimed(fault)? == 0, "memcaslap counted {fault}:\n{report}");
        }
        let stats = servers.stats().await?;
        let counted = |name: &str| -> Result<u64> {
            let figures = stats.iter().map(|stats| stats.get(name)?.parse::<u64>().ok());
            figures.sum::<Option<_>>().with_context(|| format!("stats has no {name}"))
        };
        let (hits, stored) = (counted("get_hits")?, counted("total_items")?);
        let (gets, sets) = (claimed("cmd_get")?, claimed("cmd_set")?);
        // The client counts a request that it has not sent yet when its time is up. It may also
        // count too few, which flatters nobody.
        let unserved = gets.saturating_sub(hits) + sets.saturating_sub(stored);
        ensure!(
            hits > 0 && unserved <= self.connections.into(),
            "memcaslap claims {gets} gets and {sets} sets, but {hits} hit and {stored} were stored"
        );
        Ok(Run {
            per_second: claimed("TPS")? as f64,
            server_cpu_us: server_time.as_secs_f64() * 1e6 / (hits + stored) as f64,
            client_busy,
        })
    }

    /// Its report. It takes a thread for each server.
    async fn slap(&self, servers: &Servers, folder: &Path) -> Result<String> {
        let Case { gets_in_ten: gets, value_bytes: size } = self.case;
        let (mix, sets) = (folder.join("memcaslap.cfg"), 10 - gets);
        let text = format!(
            "key\n{KEY_BYTES} {KEY_BYTES} 1\nvalue\n{size} {size} 1\ncmd\n0 0.{sets}\n1 0.{gets}\n"
        );
        std::fs::write(&mix, text)?;
        let mut command = Command::new("memcaslap");
        command.args([
            "-s",
            &servers.addresses.join(","),
            "-T",
            &servers.addresses.len().to_string(),
        ]);
        command.args(["-c", &self.connections.to_string(), "-t", &format!("{}s", self.seconds)]);
        command.args(["-v", VERIFIED, "-F"]).arg(mix).kill_on_drop(true);
        let output = tokio::time::timeout(
            Duration::from_secs(self.seconds.into()) + GRACE,
            command.output(),
        );
        let output = output.await.context("memcaslap does not stop")?;
        let output = output.context("cannot run memcaslap; install libmemcached-tools")?;
        let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        ensure!(output.status.success(), "memcaslap failed:\n{report}");
        Ok(report)
    }
}
