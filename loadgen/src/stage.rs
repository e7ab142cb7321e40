//! What a run that starts its own nodes needs: the `atoll` binary, the guests and a folder.

use anyhow::{Context, Result, ensure};
use atoll_client::Space;
use atoll_client::job::{Job, NewJob, State};
use atoll_testkit::{Cluster, check_no_panics};
use serde_json::Value;
use std::path::{Path, PathBuf};

#[derive(Clone, clap::Args)]
pub struct Stage {
    /// The atoll binary [default: beside this one]
    #[arg(long, value_name = "FILE")]
    atoll: Option<PathBuf>,
    /// The folder of built guests [default: target/guests]
    #[arg(long, value_name = "DIR")]
    guests: Option<PathBuf>,
    /// Where to make the run's folder, which is kept if the run fails [default: $TMPDIR]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// A setting for every node, such as memory=256MiB. May be repeated
    #[arg(long = "set", value_name = "NAME=VALUE", value_parser = setting)]
    settings: Vec<(String, String)>,
}

/// A build to compare with, in the same run.
#[derive(clap::Args)]
pub struct Other {
    /// Another atoll binary to measure too. It gets this build's guests, and no --set shards
    #[arg(long = "other", value_name = "FILE")]
    binary: Option<PathBuf>,
}

impl Other {
    /// `ours` with the other binary, if there is one.
    pub fn stage(&self, ours: &Stage) -> Result<Option<Stage>> {
        self.binary.as_deref().map(|binary| ours.with_binary(binary)).transpose()
    }

    /// Each build to measure, after its name in a report.
    pub fn builds(&self, ours: &Stage) -> Result<Vec<(&'static str, Stage)>> {
        let other = self.stage(ours)?.map(|stage| ("The other binary", stage));
        Ok([("This build", ours.clone())].into_iter().chain(other).collect())
    }
}

impl Stage {
    /// Does `work` in a new folder, and keeps the folder if that fails or a node panics.
    pub async fn run<T>(&self, work: impl AsyncFnOnce(&Path) -> Result<T>) -> Result<T> {
        let parent = std::path::absolute(self.data.clone().unwrap_or_else(std::env::temp_dir))?;
        let folder = std::fs::create_dir_all(&parent)
            .and_then(|()| tempfile::Builder::new().prefix("atoll-run-").tempdir_in(&parent))
            .with_context(|| format!("cannot make a folder in {}", parent.display()))?;
        let result = work(folder.path()).await;
        let result = check_clusters(folder.path()).and(result);
        if result.is_err() && folder.path().read_dir()?.next().is_some() {
            say!("The run's data and logs are kept in {}", folder.keep().display());
        }
        result
    }

    /// The same with the release build and the guests of another checkout.
    pub fn of_checkout(&self, root: &Path) -> Result<Self> {
        let (atoll, guests) = (root.join("target/release/atoll"), root.join("target/guests"));
        ensure!(
            atoll.is_file(),
            "{} is missing; run that checkout's scripts/build",
            atoll.display()
        );
        Ok(Self { guests: Some(guests), ..self.with_binary(&atoll)? })
    }

    fn with_binary(&self, atoll: &Path) -> Result<Self> {
        ensure!(atoll.is_file(), "{} is missing", atoll.display());
        let mut other = Self { atoll: Some(atoll.into()), ..self.clone() };
        // A build from before there were shards would refuse to start.
        other.settings.retain(|(name, _)| name != "shards");
        Ok(other)
    }

    /// The same with a setting that overrides the user's.
    pub fn with_setting(&self, name: &str, value: &str) -> Self {
        let mut stage = self.clone();
        stage.settings.push((name.into(), value.into()));
        stage
    }

    /// The `atoll` binary.
    pub fn binary(&self) -> Result<PathBuf> {
        let binary = self.atoll.clone().unwrap_or(std::env::current_exe()?.with_file_name("atoll"));
        let shown = binary.display();
        ensure!(binary.is_file(), "{shown} is missing; run scripts/build, or give --atoll");
        Ok(std::path::absolute(&binary)?)
    }

    /// A cluster with no nodes yet. The user's settings override `defaults`.
    pub fn cluster(&self, folder: &Path, defaults: &[(&str, &str)]) -> Result<Cluster> {
        let mut cluster = Cluster::new(self.binary()?, folder)?;
        let given = self.settings.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        for (name, value) in defaults.iter().copied().chain(given) {
            cluster.set(name, value);
        }
        Ok(cluster)
    }

    /// The bytes of a built guest.
    pub fn guest(&self, name: &str) -> Result<Vec<u8>> {
        let beside = std::env::current_exe()?.with_file_name("../guests");
        let default = if beside.is_dir() { beside } else { "target/guests".into() };
        let path = self.guests.clone().unwrap_or(default).join(format!("{name}.wasm"));
        let shown = path.display();
        ensure!(path.is_file(), "{shown} is missing; run scripts/build-guests, or give --guests");
        std::fs::read(&path).with_context(|| format!("cannot read {shown}"))
    }

    /// Deploys a built guest under its own name.
    pub async fn deploy(&self, space: &Space, guest: &str) -> Result<()> {
        let deployed = space.deploy(guest, self.guest(guest)?).await;
        deployed.map(drop).with_context(|| format!("cannot deploy {guest}"))
    }
}

/// Runs a job that must end well.
pub async fn run_job(space: &Space, job: &NewJob<Value>) -> Result<Job<Value>> {
    let ended: Job<Value> = space.await_job(&space.start_job(job).await?).await?;
    let Job { module, function, state, error, .. } = &ended;
    ensure!(*state == State::Done, "{module}/{function} is {state:?}: {error:?}");
    Ok(ended)
}

/// A run has its clusters in its own folder, or in those right below.
fn check_clusters(folder: &Path) -> Result<()> {
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if path.join("cluster-key").exists() {
            check_no_panics(&path)?;
        }
    }
    check_no_panics(folder)
}

/// A module that does the same, and is `bytes` longer and unlike any with another `mark`.
pub fn with_padding(wasm: &[u8], mark: u64, bytes: usize) -> Vec<u8> {
    // A custom section: its id, its length as five bytes of LEB128, and a name of one byte.
    let length =
        [0, 7, 14, 21, 28].map(|shift| (bytes >> shift) as u8 & 0x7F | u8::from(shift < 28) << 7);
    let mut padded = [wasm, &[0], &length, b"\x01p", &mark.to_le_bytes()].concat();
    padded.resize(wasm.len() + 1 + length.len() + bytes, 0);
    padded
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((name.replace('-', "_"), value.to_owned()))
}
