//! `atoll-loadgen bench fs`: a mount of a durable space on one node, beside bindfs on the same disk.
//!
//! Each takes its turn in every round. It is mounted anew before reading, so that every byte and
//! attribute comes through FUSE. Behind that, both have their data in memory. A turn ends once its side
//! is idle and the disk has all that it wrote, and the node is stopped for the turns of bindfs.

use super::{atoll, process};
use crate::figures::{Spread, median};
use crate::mount::Mount;
use crate::stage::Stage;
use anyhow::{Context, Result, ensure};
use atoll_client::api;
use atoll_testkit::Cluster;
use rand::seq::SliceRandom;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

const SPACE: &str = "bench/files";
const MIB: usize = 1 << 20;
const FILLERS: usize = 8;

/// The name of a case, and its rate.
type Figure = (&'static str, f64);

#[derive(clap::Args)]
pub struct Fs {
    /// The size of the file that is written and read, in MiB
    #[arg(long, default_value_t = 256)]
    mib: usize,
    /// The files that are created and looked at in a round
    #[arg(long, default_value_t = 2_000)]
    files: usize,
    /// The entries of the large directory
    #[arg(long, default_value_t = 100_000)]
    entries: usize,
    /// How many turns each side has
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Also time `git clone` of this repository, and the unpacking of its files
    #[arg(long, value_name = "DIR")]
    repository: Option<PathBuf>,
    #[command(flatten)]
    stage: Stage,
}

pub(super) fn rate(count: usize, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| count as f64 / start.elapsed().as_secs_f64())
}

pub(super) fn create(folder: &Path, names: impl Iterator<Item = String>) -> Result<()> {
    names.into_iter().try_for_each(|name| Ok(File::create_new(folder.join(name)).map(drop)?))
}

/// What a program prints, which must succeed.
fn output(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

/// Clones a repository's last commit into `folder`, and unpacks its files there.
fn measure_tree(repository: &Path, folder: &Path) -> Result<[Figure; 2]> {
    let git = |args: &[&str]| output(Command::new("git").arg("-C").arg(repository).args(args));
    let files = git(&["ls-tree", "-rz", "HEAD"])?.iter().filter(|&&byte| byte == 0).count();
    let mut archive = tempfile::NamedTempFile::new()?;
    archive.write_all(&git(&["archive", "HEAD"])?)?;
    fs::create_dir(folder)?;
    let (mut clone, mut unpack) = (Command::new("git"), Command::new("tar"));
    clone
        .args(["clone", "--no-local", "--depth=1", "--"])
        .arg(repository)
        .arg(folder.join("clone"));
    unpack.arg("-xf").arg(archive.path()).arg("--no-same-owner").arg("-C").arg(folder);
    Ok([
        ("files cloned by git a second", rate(files, || output(&mut clone).map(drop))?),
        ("files unpacked by tar a second", rate(files, || output(&mut unpack).map(drop))?),
    ])
}

/// Lets a side finish its background work, and stops it. Gives the time that took.
async fn end_turn(mount: &mut Mount, server: &[u32]) -> Result<Duration> {
    let start = Instant::now();
    process::await_idle(&Vec::from_iter(server.iter().copied().chain(mount.pid()))).await?;
    mount.stop();
    process::pause(server).map(|_| start.elapsed())
}

impl Fs {
    pub async fn run(self) -> Result<()> {
        self.stage.run(async |folder| self.compare(folder).await).await
    }

    async fn compare(&self, folder: &Path) -> Result<()> {
        let mut cluster =
            self.stage.cluster(folder, &[("memory", "2GiB"), ("max_log", "512MiB")])?;
        cluster.grow_to(1).await?;
        cluster.create_space(SPACE, &api::SpaceOptions::default()).await?;
        let mut mounts = self.mounts(&cluster, folder)?;
        for mount in &mut mounts {
            mount.remount().await?;
            let large = &mount.path.join("large");
            fs::create_dir(large)?;
            let fill = |first| {
                create(large, (first..self.entries).step_by(FILLERS).map(|n| n.to_string()))
            };
            std::thread::scope(|scope| {
                let threads: Vec<_> =
                    (0..FILLERS).map(|first| scope.spawn(move || fill(first))).collect();
                threads.into_iter().try_for_each(|thread| thread.join().expect("no panic"))
            })?;
        }
        let servers = [atoll::pids(&cluster), Vec::new()];
        for (mount, server) in mounts.iter_mut().zip(&servers) {
            end_turn(mount, server).await?;
        }
        let (mut runs, mut tails) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
        for round in 0..self.rounds as usize {
            // Going first may help or harm, so the two take turns at it.
            for side in [round % 2, 1 - round % 2] {
                process::resume(&servers[side]).await?;
                mounts[side].remount().await?;
                runs[side].push(self.measure(&mut mounts[side], round).await?);
                tails[side].push(end_turn(&mut mounts[side], &servers[side]).await?.as_secs_f64());
            }
        }
        say!("{:40} {:>26} {:>26} {:>6}", "MEDIAN (LOWEST TO HIGHEST)", "ATOLL", "BINDFS", "RATIO");
        for (index, (case, _)) in runs[0][0].iter().enumerate() {
            let [atoll, bindfs] = runs.each_ref().map(|runs| {
                let rates = || runs.iter().map(|run| run[index].1);
                let (least, most) = (rates().fold(f64::MAX, f64::min), rates().fold(0.0, f64::max));
                (median(rates()), format!("{:.0} ({least:.0} to {most:.0})", median(rates())))
            });
            say!("{case:40} {:>26} {:>26} {:>5.2}x", atoll.1, bindfs.1, atoll.0 / bindfs.0);
        }
        let cost = median(runs[0].iter().map(|run| run[0].1 / run[1].1));
        let [atoll, bindfs] = tails.map(|seconds| Spread::of(seconds.into_iter()));
        say!("Seconds from a round's end until idle and synced: {atoll:.2}, and {bindfs:.2}.");
        say!(
            "Synced creates, listings, the stats after them, writes and reads are to reach 0.80x."
        );
        say!(
            "A create among {} entries costs {cost:.2}x, and is to cost at most 1.50x.",
            self.entries
        );
        Ok(())
    }

    fn mounts(&self, cluster: &Cluster, folder: &Path) -> Result<[Mount; 2]> {
        let mut bindfs = Command::new("bindfs");
        fs::create_dir(folder.join("under"))?;
        // FUSE 2 otherwise cuts each write into 4 KiB. FUSE 3 does not, and refuses the option.
        let library = Command::new("bindfs").arg("--fuse-version").output();
        let library = library.context("cannot run bindfs; install it")?.stdout;
        if String::from_utf8_lossy(&library).contains("version 2") {
            bindfs.args(["-o", "big_writes"]);
        }
        bindfs.args(["-f", "--no-allow-other"]).arg(folder.join("under"));
        let atoll = Mount::of_space(&self.stage, cluster, 0, SPACE, folder.join("atoll"))?;
        Ok([atoll, Mount::new(bindfs, folder.join("bindfs"))])
    }

    async fn measure(&self, mount: &mut Mount, round: usize) -> Result<Vec<Figure>> {
        let [small, synced, large, big] =
            [&format!("small-{round}"), &format!("synced-{round}"), "large", "big"]
                .map(|it| mount.path.join(it));
        let names = || (0..self.files).map(|number| format!("{round}-{number}"));
        let mut block = vec![0; MIB];
        rand::fill(&mut block[..]);
        fs::create_dir(&small)?;
        let creates = rate(self.files, || create(&small, names()))?;
        let crowded = rate(self.files, || create(&large, names()))?;
        fs::create_dir(&synced)?;
        let create_synced = |name| Ok(File::create_new(synced.join(name))?.sync_all()?);
        let synced_creates = rate(self.files, || names().try_for_each(create_synced))?;
        let written = rate(self.mib, || {
            let mut file = File::create_new(&big)?;
            (0..self.mib).try_for_each(|_| file.write_all(&block))?;
            Ok(file.sync_all()?)
        })?;

        mount.remount().await?;
        let read = rate(self.mib, || {
            let (mut file, mut found) = (File::open(&big)?, vec![0; MIB]);
            for _ in 0..self.mib {
                file.read_exact(&mut found)?;
                ensure!(found == block, "{} does not have what was written", big.display());
            }
            Ok(())
        })?;
        let entries = self.entries + (round + 1) * self.files;
        let listed = rate(entries, || {
            ensure!(fs::read_dir(&large)?.count() == entries, "the listing is not whole");
            Ok(())
        })?;
        let listed_stats = rate(self.files, || {
            let paths = fs::read_dir(&synced)?.map(|entry| Ok(entry?.path()));
            let paths = paths.collect::<Result<Vec<_>>>()?;
            ensure!(paths.len() == self.files, "the listing is not whole");
            paths.iter().try_for_each(|path| Ok(fs::metadata(path).map(drop)?))
        })?;
        let mut shuffled: Vec<_> = names().map(|name| large.join(name)).collect();
        shuffled.shuffle(&mut rand::rng());
        let stats = rate(self.files, || {
            shuffled.iter().try_for_each(|it| Ok(fs::metadata(it).map(drop)?))
        })?;
        fs::remove_file(&big)?;
        let mut figures = vec![
            ("creates a second", creates),
            ("creates a second in the large directory", crowded),
            ("creates a second, each with fsync", synced_creates),
            ("entries listed a second", listed),
            ("stats a second, after a listing", listed_stats),
            ("stats a second, in random order", stats),
            ("MiB written a second, with fsync", written),
            ("MiB read a second", read),
        ];
        if let Some(repository) = &self.repository {
            figures.extend(measure_tree(repository, &mount.path.join(format!("tree-{round}")))?);
        }
        Ok(figures)
    }
}
