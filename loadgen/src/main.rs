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
mod figures;
mod link;
mod load;
mod mount;
mod replication;
mod restart;
mod stage;
mod svg;

use anyhow::{Result, anyhow};
use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::io::Write;
use std::process::ExitCode;

/// The node's own, so that the bare server of `bench http` is not the slower for its allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
    Bench(bench::Bench),
    /// Count words and move money on three nodes, kill the leader, and check the results
    Demo(demo::Demo),
    /// Check strict serializability while nodes are killed, paused, cut off, added and removed
    Faults(faults::Faults),
    /// Restart each of three nodes in turn under load, and check that no request fails
    Restart(restart::Restart),
}

impl Command {
    fn threads(&self) -> usize {
        match self {
            Self::Mixed(mixed) => mixed.options.threads.into(),
            Self::Call(call) => call.options.threads.into(),
            Self::Bench(_) | Self::Demo(_) | Self::Faults(_) | Self::Restart(_) => 1,
        }
    }

    async fn run(self) -> Result<()> {
        match self {
            Self::Mixed(mixed) => mixed.run().await,
            Self::Call(call) => call.run().await,
            Self::Bench(bench) => bench.run().await,
            Self::Demo(demo) => demo.run().await,
            Self::Faults(faults) => faults.run().await,
            Self::Restart(restart) => restart.run().await,
        }
    }
}

fn run(command: Command) -> Result<()> {
    let files = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    if command.threads() > 1 {
        runtime = tokio::runtime::Builder::new_multi_thread();
        runtime.worker_threads(command.threads());
    }
    runtime.enable_all().build()?.block_on(async {
        // Dropping the command's future stops its processes and deletes their folders.
        let interrupted = atoll_testkit::interrupted()?;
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
