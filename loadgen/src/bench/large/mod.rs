//! `bench large`: what millions of objects cost in memory, in waits, in writes and in disk.
//!
//! Each case has new nodes, which share all cores with the client. This file has the cases and
//! their targets, `dataset` and `queue` make the load, `meter` times it, and `nodes` measures
//! what it costs.

mod dataset;
mod meter;
mod nodes;
mod queue;

use crate::figures::{MIB, Spread, verdict};
use crate::stage::{Other, Stage};
use anyhow::{Result, ensure};
use clap::{ValueEnum, value_parser};
use dataset::{Dataset, Pace};
use nodes::Nodes;
use std::time::{Duration, Instant};

const VALUE_BYTES: usize = 100;
const SPILLED_VALUE_BYTES: usize = 1_000;
/// The objects whose rate of writes is the baseline, unless a case has less than ten times that.
const BASELINE_OBJECTS: u32 = 500_000;
const BASELINE_TIME: Duration = Duration::from_secs(60);
/// For gets, and for each run of queues.
const SHORT_TIME: Duration = Duration::from_secs(20);
/// It holds 5,000,000 objects of 600 B.
const AMPLE_MEMORY: &str = "4GiB";
const RESTARTS: usize = 3;
/// The writes before each kill, which leave a log to replay.
const BURST_TIME: Duration = Duration::from_secs(2);
const RECLAIM_TIME: Duration = Duration::from_secs(120);
const RECLAIM_SLACK_BYTES: u64 = 100 << 20;
/// The sets a second beside the queues, which keep a space spilling.
const SPILL_RATE: u32 = 2_000;

#[derive(Clone, Copy, ValueEnum)]
enum Case {
    /// Random writes to 5,000,000 objects in memory, and their deletion
    Writes,
    /// A load of ten times `memory`, gets and restarts
    Spilled,
    /// The deletion of 1,500,000 objects that do not fit in memory
    Deletes,
    /// Queues in a space that spills, and in one that does not
    Queue,
    /// 50,000,000 objects in 1 GiB, with no page cache
    Huge,
}

#[derive(clap::Args)]
pub struct Large {
    /// The cases to run, with commas
    #[arg(long = "case", value_delimiter = ',', default_value = "writes,spilled,deletes,queue")]
    cases: Vec<Case>,
    /// How many nodes there are
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..=3))]
    nodes: u8,
    /// How many objects there are [default: the case's own number]
    #[arg(long, value_parser = value_parser!(u32).range(1_000..=1_000_000_000))]
    objects: Option<u32>,
    /// How long the random writes go on. Their baseline takes at most 60, and other loads 20
    #[arg(long, default_value_t = 600, value_parser = value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// The seconds that an idle node gets to give back freed pages, which it keeps for 30
    #[arg(long, default_value_t = 35, value_name = "SECONDS")]
    rest: u64,
    /// How many connections write
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u32).range(1..=64))]
    connections: u32,
    #[command(flatten)]
    other: Other,
    #[command(flatten)]
    stage: Stage,
}

/// The figures whose target is to be no worse than another build's.
struct Reads {
    gets_per_second: f64,
    restart_seconds: f64,
}

/// The bound that a figure is to keep.
#[derive(Clone, Copy)]
enum Target {
    AtMost(f64),
    AtLeast(f64),
}

fn report(what: &str, figure: f64, unit: &str, target: Target) {
    let (side, bound, is_met) = match target {
        Target::AtMost(bound) => ("most", bound, figure <= bound),
        Target::AtLeast(bound) => ("least", bound, figure >= bound),
    };
    let digits = if bound < 20.0 { 2 } else { 0 };
    let verdict = verdict(is_met);
    say!("  {what}: {figure:.digits$}{unit}, of at {side} {bound:.digits$}; {verdict}");
}

impl Large {
    pub async fn run(self) -> Result<()> {
        for &case in &self.cases {
            let mut reads = Vec::new();
            for (build, stage) in self.other.builds(&self.stage)? {
                let name = case.to_possible_value().expect("no case is hidden");
                say!("\n{build}, {} on {} node(s)", name.get_name(), self.nodes);
                match case {
                    Case::Writes => self.writes(&stage).await?,
                    Case::Spilled => reads.push(self.spilled(&stage).await?),
                    Case::Deletes => self.deletes(&stage).await?,
                    Case::Queue => self.queue(&stage).await?,
                    Case::Huge => reads.push(self.huge(&stage).await?),
                }
            }
            if let [ours, other] = &reads[..] {
                say!("\nThis build over the other binary");
                let gets = ours.gets_per_second / other.gets_per_second;
                report("Rate of gets", gets, "x", Target::AtLeast(1.0));
                let restart = ours.restart_seconds / other.restart_seconds;
                report("Time of a restart", restart, "x", Target::AtMost(1.0));
            }
        }
        Ok(())
    }

    async fn writes(&self, stage: &Stage) -> Result<()> {
        let objects = self.objects.unwrap_or(5_000_000);
        let baseline = self.baseline(stage, objects, AMPLE_MEMORY).await?;
        self.on_nodes(stage, AMPLE_MEMORY, async |nodes| {
            let data = self.load(nodes, objects, VALUE_BYTES).await?;
            self.report_resident(nodes, &data, "Resident for each object at rest").await?;
            self.write_at_random(nodes, &data, baseline).await?;
            self.report_resident(nodes, &data, "The same after those writes").await?;
            report_peak(nodes, "Peak resident size")?;
            delete(nodes, &data).await
        })
        .await
    }

    async fn spilled(&self, stage: &Stage) -> Result<Reads> {
        self.on_nodes(stage, "256MiB", async |nodes| {
            let objects = self.objects.unwrap_or(nodes.objects_in_memory(10, SPILLED_VALUE_BYTES));
            let before = nodes.written_bytes()?;
            let data = self.load(nodes, objects, SPILLED_VALUE_BYTES).await?;
            let written = nodes.written_since(&before).await? / data.live_bytes() as f64;
            report("Bytes written over the bytes set", written, "x", Target::AtMost(8.0));
            self.read_and_restart(nodes, &data).await
        })
        .await
    }

    async fn deletes(&self, stage: &Stage) -> Result<()> {
        self.on_nodes(stage, "128MiB", async |nodes| {
            let data = self.load(nodes, self.objects.unwrap_or(1_500_000), VALUE_BYTES).await?;
            report_peak(nodes, "Peak resident size")?;
            delete(nodes, &data).await
        })
        .await
    }

    async fn queue(&self, stage: &Stage) -> Result<()> {
        let (objects, spilled) = self
            .on_nodes(stage, "64MiB", async |nodes| {
                let objects =
                    self.objects.unwrap_or(nodes.objects_in_memory(4, SPILLED_VALUE_BYTES));
                Ok((objects, self.queue_rates(nodes, objects, true).await?))
            })
            .await?;
        let ample = stage.with_setting("memory", AMPLE_MEMORY);
        let measure = async |nodes: &mut Nodes| self.queue_rates(nodes, objects, false).await;
        let in_memory = self.on_nodes(&ample, AMPLE_MEMORY, measure).await?;
        for (index, name) in ["Short queues", "Long queues"].into_iter().enumerate() {
            let ratio = spilled[index] / in_memory[index];
            report(&format!("{name}, spilled over in memory"), ratio, "x", Target::AtLeast(0.7));
        }
        Ok(())
    }

    async fn huge(&self, stage: &Stage) -> Result<Reads> {
        let objects = self.objects.unwrap_or(50_000_000);
        let baseline = self.baseline(stage, objects, "1GiB").await?;
        self.on_nodes(stage, "1GiB", async |nodes| {
            let dropping = nodes.keep_dropping_page_cache();
            let work = async {
                let data = self.load(nodes, objects, VALUE_BYTES).await?;
                self.write_at_random(nodes, &data, baseline).await?;
                let reads = self.read_and_restart(nodes, &data).await?;
                delete(nodes, &data).await.map(|()| reads)
            };
            tokio::select! {
                reads = work => reads,
                error = dropping => Err(error),
            }
        })
        .await
    }

    async fn on_nodes<T>(
        &self,
        stage: &Stage,
        memory: &str,
        work: impl AsyncFnOnce(&mut Nodes) -> Result<T>,
    ) -> Result<T> {
        let start_and_work = async |folder: &_| {
            let cluster = stage.cluster(folder, &[("memory", memory)])?;
            work(&mut Nodes::start(cluster, self.nodes.into()).await?).await
        };
        stage.run(start_and_work).await
    }

    fn time_up_to(&self, most: Duration) -> Duration {
        Duration::from_secs(self.seconds).min(most)
    }

    /// Sets so many new objects, and waits until they are on disk.
    async fn load(&self, nodes: &Nodes, objects: u32, value_bytes: usize) -> Result<Dataset> {
        let data = Dataset::new(nodes.tenant.clone(), objects, value_bytes, self.connections);
        let memory = nodes.memory_bytes as f64 / MIB;
        say!(" {objects} objects with values of {value_bytes} B, in {memory:.0} MiB of memory");
        say!("  Load: {}", data.fill().await?);
        nodes.await_rest().await?;
        nodes.check(&data).await?;
        Ok(data)
    }

    /// The rate of random writes to few objects.
    async fn baseline(&self, stage: &Stage, objects: u32, memory: &str) -> Result<f64> {
        self.on_nodes(stage, memory, async |nodes| {
            let objects = BASELINE_OBJECTS.min(objects / 10);
            let data = Dataset::new(nodes.tenant.clone(), objects, VALUE_BYTES, self.connections);
            data.fill().await?;
            let writes = data.write(self.time_up_to(BASELINE_TIME), Pace::FullSpeed).await?;
            say!(" Random writes to {objects} objects: {writes}");
            nodes.check(&data).await?;
            Ok(writes.summary.per_second)
        })
        .await
    }

    async fn write_at_random(&self, nodes: &Nodes, data: &Dataset, baseline: f64) -> Result<()> {
        let before = nodes.written_bytes()?;
        let writes = data.write(Duration::from_secs(self.seconds), Pace::FullSpeed).await?;
        say!("  Random writes: {writes}");
        let summary = writes.summary;
        report("Longest wait", summary.latency_ms.max / 1e3, " s", Target::AtMost(1.0));
        report("Rate over the baseline", summary.per_second / baseline, "x", Target::AtLeast(0.7));
        nodes.await_rest().await?;
        let set_bytes = summary.succeeded * data.object_bytes();
        let written = nodes.written_since(&before).await? / set_bytes as f64;
        report("Bytes written over the bytes set", written, "x", Target::AtMost(6.0));
        nodes.check(data).await
    }

    async fn report_resident(&self, nodes: &Nodes, data: &Dataset, what: &str) -> Result<()> {
        if nodes.evicted_cells().await? > 0 {
            say!("  {what}: not measured, as the objects do not fit in memory");
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(self.rest)).await;
        let bytes = nodes.resident_growth().await? / data.live_objects() as f64;
        report(what, bytes, " B", Target::AtMost(250.0));
        Ok(())
    }

    async fn read_and_restart(&self, nodes: &mut Nodes, data: &Dataset) -> Result<Reads> {
        let gets = data.read(self.time_up_to(SHORT_TIME)).await?;
        say!("  Random gets: {gets}");
        report_peak(nodes, "Peak resident size")?;
        let mut times = Vec::new();
        for _ in 0..RESTARTS {
            data.write(self.time_up_to(BURST_TIME), Pace::FullSpeed).await?;
            times.push(nodes.kill_and_restart().await?.as_secs_f64());
            nodes.check(data).await?;
        }
        let times = Spread::of(times.into_iter());
        say!("  From SIGKILL after writes to the first get: {times:.2} s");
        Ok(Reads { gets_per_second: gets.summary.per_second, restart_seconds: times.median })
    }

    /// The rates of short queues and of long ones, beside random writes to the other objects.
    async fn queue_rates(&self, nodes: &Nodes, objects: u32, spills: bool) -> Result<[f64; 2]> {
        let data = self.load(nodes, objects, SPILLED_VALUE_BYTES).await?;
        let (time, mut rates) = (self.time_up_to(SHORT_TIME), [0.0; 2]);
        for (index, backlog) in [1, objects / 8].into_iter().enumerate() {
            let mut queues = queue::Queues::fill(&nodes.tenant, index as u8, backlog).await?;
            let evicted = nodes.evicted_cells().await?;
            let (turns, _) =
                tokio::try_join!(queues.run(time), data.write(time, Pace::PerSecond(SPILL_RATE)))?;
            say!("  Queues with a backlog of {backlog}: {turns}");
            let evicted = nodes.evicted_cells().await? - evicted;
            ensure!(spills == (evicted > 0), "{evicted} cells were evicted; change --objects");
            rates[index] = turns.summary.per_second;
        }
        data.check_sample().await?;
        Ok(rates)
    }
}

fn report_peak(nodes: &Nodes, what: &str) -> Result<()> {
    let bound = Target::AtMost(1.2 * nodes.memory_bytes as f64 / MIB);
    report(&format!("{what}, over the idle size"), nodes.take_peak()? as f64 / MIB, " MiB", bound);
    Ok(())
}

/// Deletes nine objects in ten and then the space, and watches the disk after each.
async fn delete(nodes: &Nodes, data: &Dataset) -> Result<()> {
    say!("  Disk before the deletes: {:.0} MiB", nodes.disk_bytes() as f64 / MIB);
    nodes.take_peak()?;
    say!("  Deletes of nine in ten: {}", data.delete_nine_in_ten().await?);
    report_reclaimed(nodes, "those", data.live_bytes()).await;
    report_peak(nodes, "Peak resident size meanwhile")?;
    nodes.check(data).await?;
    nodes.tenant.space.destroy().await?;
    report_reclaimed(nodes, "deleting the space", 0).await;
    report_peak(nodes, "Peak resident size meanwhile")
}

async fn report_reclaimed(nodes: &Nodes, after: &str, live_bytes: u64) {
    let bound = 2 * live_bytes * nodes.copies + RECLAIM_SLACK_BYTES * nodes.count();
    let start = Instant::now();
    let mut bytes = nodes.disk_bytes();
    while bytes > bound && start.elapsed() < RECLAIM_TIME {
        tokio::time::sleep(Duration::from_millis(250)).await;
        bytes = nodes.disk_bytes();
    }
    let what = format!("Disk {:.0} s after {after}", start.elapsed().as_secs_f64());
    report(&what, bytes as f64 / MIB, " MiB", Target::AtMost(bound as f64 / MIB));
}
