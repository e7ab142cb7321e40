//! Kills while a data folder of an earlier format is converted.
//!
//! Each fresh copy of the folder is started and killed a few times. Then the conversion may end,
//! and the export must equal the one that the earlier binary gave.

use super::{SETTINGS, Subject, TENANT};
use crate::bench::{atoll, folder};
use crate::stage::Stage;
use anyhow::{Context, Result, ensure};
use atoll_client::Operation;
use atoll_testkit::Cluster;
use rand::{Rng, rngs::SmallRng};
use std::fs::File;
use std::io::{Seek, SeekFrom::Start, read_to_string};
use std::path::Path;
use std::time::{Duration, Instant};
use tokio::time::sleep;

const BEGUN: &str = "converting the checkpoint";
const ENDED: &str = "converted the checkpoint";
const MAX_KILLS_PER_COPY: u32 = 8;
/// Kills go on for a little after the conversion, while the node cleans up.
const OVERSHOOT: f64 = 1.25;
const EXPIRING_OBJECTS: u64 = 100;
const DAY_SECONDS: u64 = 86_400;

/// `subject` runs the earlier binary, and `stage` has the one that converts.
pub async fn run(
    mut subject: Subject,
    stage: &Stage,
    kills: u32,
    random: &mut SmallRng,
) -> Result<()> {
    let expiring = |it| Operation::set(format!("expiring/{it}"), "later").ttl(DAY_SECONDS + it);
    subject.tenant.space.txn(&Vec::from_iter((0..EXPIRING_OBJECTS).map(expiring))).await?;
    subject.leave_commits_in_log().await?;
    let objects = subject.model.state().iter().flatten().count() as u64 + EXPIRING_OBJECTS;
    let wanted = export(&subject.cluster, &stage.binary()?).await?;
    ensure!(wanted.lines().count() as u64 == objects, "the first export is not whole");
    subject.cluster.nodes[0].kill();
    let data = subject.cluster.nodes[0].data().to_owned();
    let original = data.with_file_name("original");
    folder::copy(&data, &original)?;

    let mut cluster = stage.cluster(data.parent().context("a folder has no parent")?, &SETTINGS)?;
    let window = time_conversion(&mut cluster).await?.mul_f64(OVERSHOOT);
    let (mut done, mut interrupted, mut copies) = (0, 0, 0);
    while done < kills {
        folder::copy(&original, &data)?;
        copies += 1;
        for _ in 0..random.random_range(1..=MAX_KILLS_PER_COPY).min(kills - done) {
            let (log, delay) =
                (LogTail::of(&cluster)?, random.random_range(Duration::ZERO..window));
            let moment = async {
                log.await_text(BEGUN).await;
                sleep(delay).await;
            };
            start_and_kill(&mut cluster, moment).await?;
            let output = cluster.nodes[0].latest_output();
            done += u32::from(output.contains(BEGUN));
            interrupted += u32::from(output.contains(BEGUN) && !output.contains(ENDED));
            if !output.contains(BEGUN) {
                break;
            }
        }
        cluster.restart(0).await?;
        let found = export(&cluster, &stage.binary()?).await?;
        ensure!(found == wanted, "the export of copy {copies} differs after its conversion");
        atoll::await_objects(&cluster, TENANT, objects).await?;
        cluster.nodes[0].kill();
    }
    ensure!(interrupted > 0, "no kill has met a conversion; give more --kills or --objects");
    say!(
        "ok  {kills} kills, {interrupted} of them in mid-conversion, left each of {copies} copies \
         with the export of the original, {objects} objects"
    );
    Ok(())
}

async fn time_conversion(cluster: &mut Cluster) -> Result<Duration> {
    let (log, mut begun) = (LogTail::of(cluster)?, Instant::now());
    let ended = async {
        log.await_text(BEGUN).await;
        begun = Instant::now();
        log.await_text(ENDED).await;
    };
    start_and_kill(cluster, ended).await?;
    ensure!(cluster.nodes[0].latest_output().contains(ENDED), "--other writes no earlier format");
    Ok(begun.elapsed())
}

/// Kills the node at `moment`, or once it is ready if that is sooner.
async fn start_and_kill(cluster: &mut Cluster, moment: impl Future<Output = ()>) -> Result<()> {
    tokio::select! {
        biased;
        ready = cluster.restart(0) => ready?,
        () = moment => {}
    }
    cluster.nodes[0].check_alive()?;
    cluster.nodes[0].kill();
    Ok(())
}

/// What the node logs from now on. It can be read while the cluster is busy with a start.
struct LogTail {
    file: File,
    start: u64,
}

impl LogTail {
    fn of(cluster: &Cluster) -> Result<Self> {
        let file = File::open(cluster.nodes[0].log())?;
        Ok(Self { start: file.metadata()?.len(), file })
    }

    async fn await_text(&self, text: &str) {
        let read = || (&self.file).seek(Start(self.start)).and_then(|_| read_to_string(&self.file));
        while !read().is_ok_and(|tail| tail.contains(text)) {
            sleep(Duration::from_millis(1)).await;
        }
    }
}

async fn export(cluster: &Cluster, atoll: &Path) -> Result<String> {
    let mut command = tokio::process::Command::new(atoll);
    command.args(["export", &format!("{TENANT}/main")]).kill_on_drop(true);
    command.env("ATOLL_URL", cluster.urls(0)).env("ATOLL_TOKEN", cluster.admin_token());
    let output = command.output().await.context("cannot run atoll export")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}
