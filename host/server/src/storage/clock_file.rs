//! Keeps the cluster's time from one run of the process to the next.
//!
//! The machine's steady clock goes on between them, so a lone node can tell a step of its wall clock
//! from the time that it was down. After a reboot it cannot, so the file is never synced.

use crate::driver::{now, uptime_ms};
use atoll_txn::Cluster;
use serde::{Deserialize, Serialize};
use std::fs;
use std::path::PathBuf;

const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";
/// A smaller change is not worth a write.
const PRECISION_MS: u64 = 500;

#[derive(Serialize, Deserialize)]
struct Boot {
    id: String,
    /// When the steady clock was 0, by the cluster's time.
    at_ms: u64,
}

pub struct ClockFile {
    path: PathBuf,
    /// Without one, nothing is kept.
    boot_id: Option<String>,
    saved_ms: Option<u64>,
}

impl ClockFile {
    pub fn new(path: PathBuf) -> Self {
        Self { path, boot_id: fs::read_to_string(BOOT_ID).ok(), saved_ms: None }
    }

    /// Gives the node the time by which its last run went, if that was since the machine started.
    pub fn resume(&self, cluster: &Cluster) {
        let boot =
            fs::read(&self.path).ok().and_then(|it| serde_json::from_slice::<Boot>(&it).ok());
        if let Some(boot) = boot.filter(|boot| Some(&boot.id) == self.boot_id.as_ref()) {
            cluster.control().resume_time(now(), boot.at_ms.saturating_add(uptime_ms()));
        }
    }

    /// Saves the node's time if that has been stepped. A write that fails is left to the next call.
    pub fn save(&mut self, cluster: &Cluster) {
        let time_ms = cluster.control().cluster_time_ms(now());
        let Some((time_ms, id)) = time_ms.zip(self.boot_id.clone()) else { return };
        let at_ms = time_ms.saturating_sub(uptime_ms());
        if self.saved_ms.is_none_or(|saved_ms| saved_ms.abs_diff(at_ms) > PRECISION_MS) {
            let text = serde_json::to_vec(&Boot { id, at_ms }).expect("a boot encodes");
            self.saved_ms = fs::write(&self.path, text).is_ok().then_some(at_ms);
        }
    }
}
