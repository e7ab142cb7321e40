//! The replication policies as the cluster grows, with one worker on each node.

use super::patterns::{Pattern, Worker};
use crate::{Checker, Sim, Violation, Weather};
use atoll_cluster::Config;
use atoll_cluster::replicas::Predictor;
use atoll_model::api::Replication;
use atoll_txn::Session;

const MIB: f64 = (1 << 20) as f64;
const POLICIES: [(&str, Replication, Predictor); 4] = [
    ("update", Replication::Update, Predictor::Rental),
    ("invalidate", Replication::Invalidate, Predictor::Rental),
    ("adaptive", Replication::Adaptive, Predictor::Rental),
    ("adaptive, aging", Replication::Adaptive, Predictor::Aging),
];

/// What to measure.
#[derive(clap::Args)]
pub struct ReplicationOptions {
    /// The applications whose access patterns to replay
    #[arg(long, value_delimiter = ',', default_value = "kmeans,raytrace,maxp,labyrinth")]
    applications: Vec<Pattern>,
    /// The sizes of cluster
    #[arg(long, value_delimiter = ',', default_value = "4,8,16,32")]
    nodes: Vec<usize>,
    /// The microseconds that a message takes
    #[arg(long, default_value_t = 100)]
    delay: u64,
    /// The megabits a second that each node can send
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(100..))]
    megabits: u64,
}

/// Runs the benchmark, and prints its table.
pub fn replication(options: &ReplicationOptions) -> Result<(), Violation> {
    println!(
        "Simulated seconds, and MiB sent, over links of {} us and {} Mbit/s",
        options.delay, options.megabits
    );
    println!("application  nodes{}", POLICIES.map(|(name, ..)| format!("{name:>18}")).concat());
    for &pattern in &options.applications {
        for &nodes in &options.nodes {
            print!("{:12} {nodes:5}", format!("{pattern:?}").to_lowercase());
            for (_, policy, predictor) in POLICIES {
                let (seconds, bytes) = measure(options, pattern, nodes, policy, predictor)?;
                print!("{seconds:9.2}{:9.1}", bytes as f64 / MIB);
            }
            println!();
        }
    }
    Ok(())
}

fn measure(
    options: &ReplicationOptions,
    pattern: Pattern,
    count: usize,
    policy: Replication,
    predictor: Predictor,
) -> Result<(f64, u64), Violation> {
    let mut sim = Sim::new(1, Config { migration: false, predictor, ..Config::default() }, count)?;
    let space = sim.add_space(0)?;
    sim.insist(Sim::put_space(0, None, Some(policy)))?;
    sim.settle()?;
    sim.world.weather = Weather {
        delay_us: options.delay..=options.delay,
        sync_us: 200..=200,
        megabits: Some(options.megabits),
        ..Weather::default()
    };
    // Worker 0 goes on a node that holds nothing, as most do.
    let holders: Vec<_> =
        sim.table(space).iter().flat_map(|it| it.regions[0].holder_nodes()).collect();
    let (mut nodes, start_us) = (sim.world.nodes(), sim.world.now_us());
    nodes.sort_by_key(|node| holders.contains(node));
    let start = |(index, node)| {
        sim.world.spawn(node, async move |cluster, guests| {
            Worker { session: Session::new(cluster, space, None), guests, index, count }
                .run(pattern)
                .await
        })
    };
    let mut workers: Vec<_> = nodes.iter().copied().enumerate().map(start).collect();
    while let Some(worker) = workers.last_mut() {
        match worker.try_recv() {
            Ok(None) => sim.run_for(1),
            Ok(Some(Ok(()))) => _ = workers.pop(),
            failure => return Checker::Errors.fails(format!("a worker gave {failure:?}")),
        }
    }
    let sent = nodes.iter().filter_map(|&node| Some(sim.world.cluster(node)?.bytes_sent(space.id)));
    Ok(((sim.world.now_us() - start_us) as f64 / 1e6, sent.sum()))
}
