//! Benchmarks. But for `slab`, they count events in simulated time, and so give the same figures on
//! any machine.

mod dynamo;
mod hops;
mod members;
mod pages;
mod patterns;
mod replication;
mod skew;
mod slab;
mod thor;

pub use dynamo::{DynamoOptions, dynamo};
pub use members::{Members, MembersOptions, measure_members, members};
pub use replication::{ReplicationOptions, replication};
pub use slab::slab;
pub use thor::{ThorOptions, thor};

use crate::Violation;

/// What to measure.
#[derive(clap::Args)]
pub struct Options {
    /// The sizes of cluster at which to count hops and messages
    #[arg(long, value_delimiter = ',', default_value = "8,16,32,256")]
    nodes: Vec<usize>,
    /// The seconds after which the hot spot moves on
    #[arg(long, value_delimiter = ',', default_value = "15,30,60,120")]
    periods: Vec<u64>,
    /// Decides every random choice
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

/// Runs both benchmarks of the ring, and prints their tables.
pub fn ring(options: &Options) -> Result<(), Violation> {
    println!("One request at a time, to a random node, for a random key of one large space");
    println!("       mean (99th percentile)");
    println!(
        "nodes      hops/get  messages/get      hops/set  messages/set  upkeep messages/node/s"
    );
    for &nodes in &options.nodes {
        let hops::Costs { get, set, upkeep } = hops::measure(options.seed, nodes)?;
        println!("{nodes:5}{get}{set}  {upkeep:22.1}");
    }
    println!(
        "\nThe busiest of five nodes over the mean, when one node's spaces get 40% of the load"
    );
    println!("            migration off   migration on");
    println!(
        "period (s)  whole run       whole run  second half of each period  migrations/period"
    );
    for &period_s in &options.periods {
        let off = skew::measure(options.seed, period_s, false)?;
        let on = skew::measure(options.seed, period_s, true)?;
        println!(
            "{period_s:10}  {:9.2}       {:9.2}  {:26.2}  {:17.1}",
            off.whole, on.whole, on.second_halves, on.migrations
        );
    }
    Ok(())
}
