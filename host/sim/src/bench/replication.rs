//! The replication policies as the cluster grows, with one worker on each node.

use super::patterns::{INCREMENTS, Pattern, Worker};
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
                let Run { seconds, bytes, .. } =
                    measure(options, pattern, nodes, policy, predictor)?;
                print!("{seconds:9.2}{:9.1}", bytes as f64 / MIB);
            }
            println!();
        }
    }
    if options.applications.iter().any(|it| matches!(it, Pattern::Maxp)) {
        fan_out(options)?;
    }
    Ok(())
}

/// What the leader sends for a commit, as the nodes that keep replicas of the space grow in number.
fn fan_out(options: &ReplicationOptions) -> Result<(), Violation> {
    let policies = &POLICIES[..3];
    println!("\nBytes that the leader sends for each commit of maxp");
    println!(
        "readers{}",
        String::from_iter(policies.iter().map(|(name, ..)| format!("{name:>12}")))
    );
    for readers in [2, 4, 8, 16, 32] {
        print!("{readers:7}");
        // The two holders keep no replicas.
        let nodes = readers + 2;
        for &(_, policy, predictor) in policies {
            let run = measure(options, Pattern::Maxp, nodes, policy, predictor)?;
            print!("{:12.0}", run.leader_bytes as f64 / (nodes as f64 * INCREMENTS as f64));
        }
        println!();
    }
    Ok(())
}

struct Run {
    seconds: f64,
    bytes: u64,
    leader_bytes: u64,
}

fn measure(
    options: &ReplicationOptions,
    pattern: Pattern,
    count: usize,
    policy: Replication,
    predictor: Predictor,
) -> Result<Run, Violation> {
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
    let sent = |node: &_| Some(sim.world.cluster(*node)?.bytes_sent(space.id));
    Ok(Run {
        seconds: (sim.world.now_us() - start_us) as f64 / 1e6,
        bytes: nodes.iter().filter_map(sent).sum(),
        leader_bytes: sim.leader(space.lane).iter().filter_map(sent).sum(),
    })
}
