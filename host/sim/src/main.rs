//! The simulator's command: runs seeds, replays one, or runs a benchmark.

use atoll_sim::{Coverage, FAULT_SECONDS, Plant, bench, run_seed};
use clap::{Args, Parser, value_parser};
use parking_lot::Mutex;
use std::cell::Cell;
use std::process::ExitCode;
use std::time::Instant;

/// A run stops once this many seeds have failed.
const MAX_FAILURES: usize = 10;

/// The node's own, in which a seed takes less time too.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

thread_local! {
    static SEED: Cell<u64> = const { Cell::new(0) };
}

/// Runs Atoll's cluster core on simulated machines
#[derive(Parser)]
#[command(name = "atoll-sim")]
enum Command {
    /// Run many seeds of random faults, on all cores
    Run(Run),
    /// Run one seed, and print what happens
    Replay {
        seed: u64,
        #[command(flatten)]
        length: Length,
        /// `info` for faults and decisions, `debug` for calls too, `trace` for every message
        #[arg(long, default_value = "info")]
        log: tracing::Level,
        /// Plant a fault, which the checkers should catch
        #[arg(long)]
        plant: Option<Plant>,
    },
    /// Measure hops and messages as the ring grows, and balance under a moving hot spot
    BenchRing(bench::Options),
    /// Measure a cache space and the coordinator's leader with up to 1,000 nodes
    BenchMembers(bench::MembersOptions),
    /// Replay the access patterns of four applications under each replication policy
    BenchReplication(bench::ReplicationOptions),
    /// Measure the slab pool beside the node's allocator
    BenchSlab,
    /// Measure cache splitting and coordinated writing with the parameters of Thor's paper
    BenchThor(bench::ThorOptions),
    /// Measure the cooperative cache under each way to pick a host
    BenchDynamo(bench::DynamoOptions),
}

#[derive(Args)]
struct Run {
    /// How many seeds to run
    #[arg(long, default_value_t = 200)]
    seeds: u64,
    /// The first of them
    #[arg(long, default_value_t = 0)]
    first: u64,
    #[command(flatten)]
    length: Length,
}

#[derive(Args, Clone, Copy)]
struct Length {
    /// The simulated seconds of faults in a seed
    // Below the time for which a restarted voter of a memory lane waits.
    #[arg(long, default_value_t = FAULT_SECONDS, value_parser = value_parser!(u8).range(1..=40))]
    seconds: u8,
}

fn main() -> ExitCode {
    let is_clean = match Command::parse() {
        Command::Run(options) => run(&options),
        Command::Replay { seed, length, log, plant } => {
            tracing_subscriber::fmt().with_max_level(log).without_time().with_target(false).init();
            let result = run_seed(seed, length.seconds, plant);
            match &result {
                Ok(report) => println!("clean; trace {:016x}; {}", report.trace, report.coverage),
                Err(violation) => println!("{violation}"),
            }
            result.is_ok()
        }
        Command::BenchRing(options) => has_passed(bench::ring(&options)),
        Command::BenchMembers(options) => has_passed(bench::members(&options)),
        Command::BenchReplication(options) => has_passed(bench::replication(&options)),
        Command::BenchSlab => has_passed(bench::slab()),
        Command::BenchThor(options) => has_passed(bench::thor(&options)),
        Command::BenchDynamo(options) => has_passed(bench::dynamo(&options)),
    };
    if is_clean { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn has_passed(result: Result<(), impl std::fmt::Display>) -> bool {
    result.map_err(|cause| eprintln!("{cause}")).is_ok()
}

fn print_failure(seed: u64, seconds: u8, cause: &dyn std::fmt::Display) {
    let replay = format!("atoll-sim replay {seed} --seconds {seconds}");
    println!("seed {seed} fails: {cause}\n  replay it with: {replay}");
}

fn run(&Run { seeds, first, length: Length { seconds } }: &Run) -> bool {
    std::panic::set_hook(Box::new(move |panic| print_failure(SEED.get(), seconds, panic)));
    let start = Instant::now();
    let pending = Mutex::new(first..first.saturating_add(seeds));
    let tally = Mutex::new((0u64, 0, Coverage::default()));
    let work = || {
        while let Some(seed) = { pending.lock().next() } {
            SEED.set(seed);
            let report = std::panic::catch_unwind(|| {
                let result = run_seed(seed, seconds, None);
                result.map_err(|violation| print_failure(seed, seconds, &violation)).ok()
            });
            let (clean, failed, coverage) = &mut *tally.lock();
            match report.ok().flatten() {
                Some(report) => {
                    *clean += 1;
                    *coverage += report.coverage;
                    if clean.is_multiple_of(1_000) {
                        eprintln!("{clean} of {seeds}");
                    }
                }
                None => *failed += 1,
            }
            if *failed >= MAX_FAILURES {
                return;
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let (clean, failed, coverage) = tally.into_inner();
    println!("{clean} seeds clean and {failed} failed in {:.0?}\n{coverage}", start.elapsed());
    failed == 0
}
