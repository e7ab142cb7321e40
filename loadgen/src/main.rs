//! `atoll-loadgen`: load for a running cluster, and the benchmark, demo and fault run that start
//! their own.

/// Like `println!`, but a closed pipe does not end a run that has processes to stop.
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        _ = writeln!(std::io::stdout(), $($argument)*);
    }};
}

mod bank;
mod bench;
mod bulk;
mod demo;
mod faults;
mod load;
mod replication;
mod stage;

use anyhow::{Result, anyhow};
use clap::Parser;
use std::io::Write;
use std::process::ExitCode;

/// Load, benchmarks and fault runs for Atoll.
#[derive(Parser)]
#[command(name = "atoll-loadgen", version, args_override_self = true)]
enum Command {
    /// Send gets and sets to a running cluster
    Mixed(load::Mixed),
    /// Call a guest's function on a running cluster
    Call(load::Call),
    /// Measure Atoll beside a peer
    #[command(subcommand)]
    Bench(Bench),
    /// Count words and move money on three nodes, kill the leader, and check the results
    Demo(demo::Demo),
    /// Check strict serializability while nodes are killed, paused, cut off, added and removed
    Faults(faults::Faults),
}

#[derive(clap::Subcommand)]
enum Bench {
    /// Durable bank transfers, beside Redis with a Lua script
    Transfer(bench::Transfer),
    /// A cache space under memcaslap, beside memcached
    Memcached(bench::Memcached),
    /// Four parallel applications under the three replication policies
    Replication(replication::Options),
    /// The hit rate of two holders that split their caches, and of two that do not
    Splitting(bench::Splitting),
    /// A mount of a space, beside bindfs
    Fs(bench::Fs),
}

impl Command {
    fn threads(&self) -> usize {
        match self {
            Self::Mixed(mixed) => mixed.options.threads.into(),
            Self::Call(call) => call.options.threads.into(),
            Self::Bench(_) | Self::Demo(_) | Self::Faults(_) => 1,
        }
    }

    async fn run(self) -> Result<()> {
        match self {
            Self::Mixed(mixed) => mixed.run().await,
            Self::Call(call) => call.run().await,
            Self::Bench(Bench::Transfer(transfer)) => transfer.run().await,
            Self::Bench(Bench::Memcached(memcached)) => memcached.run().await,
            Self::Bench(Bench::Replication(options)) => options.run().await,
            Self::Bench(Bench::Splitting(splitting)) => splitting.run().await,
            Self::Bench(Bench::Fs(fs)) => fs.run().await,
            Self::Demo(demo) => demo.run().await,
            Self::Faults(faults) => faults.run().await,
        }
    }
}

fn run(command: Command) -> Result<()> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    if command.threads() > 1 {
        runtime = tokio::runtime::Builder::new_multi_thread();
        runtime.worker_threads(command.threads());
    }
    runtime.enable_all().build()?.block_on(async {
        // Dropping the command's future stops its processes and deletes their folders.
        let interrupted = atoll_client::local::interrupted()?;
        tokio::select! {
            result = command.run() => result,
            () = interrupted => Err(anyhow!("interrupted")),
        }
    })
}

fn main() -> ExitCode {
    let Err(error) = run(Command::parse()) else { return ExitCode::SUCCESS };
    _ = writeln!(std::io::stderr(), "error: {error:#}");
    ExitCode::FAILURE
}
