//! The `atoll` command: a node, a local cluster, and a client for every route.

mod allocator;
mod backup;
mod call;
mod completions;
mod confirm;
mod connection;
mod dev;
mod export;
mod fs;
mod import;
mod input;
mod job;
mod logs;
mod module;
mod mount;
mod node;
mod object;
mod output;
mod project;
mod schedule;
mod serve;
mod space;
mod status;
mod table;
mod tenant;
mod token;
mod watch;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use connection::{Connection, hide, refuse};
use output::Output;
use std::process::ExitCode;

/// A clustered object space that runs WebAssembly guests as transactions.
#[derive(Parser)]
#[command(name = "atoll", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    connection: Connection,
    /// Print JSON
    #[arg(long, global = true, help_heading = connection::HEADING)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node
    Serve(serve::Serve),
    /// Run a local cluster with a ready tenant and space
    Dev(dev::Dev),
    /// Print the script that completes this command in a shell
    Completions(completions::Completions),
    /// Make a guest's project, in Rust, Python, JavaScript, TypeScript or C
    New(project::New),
    /// Build a project, and print its module's path
    Build(project::Build),
    #[command(flatten)]
    Client(ClientCommand),
}

#[derive(Subcommand)]
enum ClientCommand {
    /// Show nodes, lanes, regions, hot keys and problems
    Status(status::Status),
    /// List and remove nodes
    #[command(subcommand)]
    Node(node::Command),
    /// Manage tenants and their quotas
    #[command(subcommand)]
    Tenant(tenant::Command),
    /// Manage a tenant's tokens
    #[command(subcommand)]
    Token(token::Command),
    /// Manage spaces
    #[command(subcommand)]
    Space(space::Command),
    /// List and delete a space's modules, and show their history
    #[command(subcommand)]
    Module(module::Command),
    /// List, show and cancel a space's jobs
    #[command(subcommand)]
    Job(job::Command),
    /// Add, list and cancel calls that are to be made later
    #[command(subcommand)]
    Schedule(schedule::Command),
    /// Print an object
    Get(object::Get),
    /// Write an object
    Set(object::Set),
    /// Delete an object
    Del(object::Del),
    /// List objects in key order
    Ls(object::Ls),
    /// Write the records of a CSV, TSV, JSON or JSON Lines file as objects
    Import(import::Import),
    /// Print objects as JSON Lines that import reads
    Export(export::Export),
    /// Print the commits to the keys under a prefix, as they happen
    Watch(watch::Watch),
    /// Upload a guest module
    Deploy(module::Deploy),
    /// Make an earlier version of a module run again
    Rollback(module::Rollback),
    /// Call a guest's function
    Call(call::Call),
    /// Run a guest's job, and print its result. Ctrl-C cancels it
    Run(job::Run),
    /// Print what a space's guests have logged on all nodes
    Logs(logs::Logs),
    /// Run a list of operations, each as a transaction of its own
    Batch(call::Operations),
    /// Run a list of operations as one transaction
    Txn(call::Operations),
    /// Show a space's files in a folder, until stopped
    Mount(mount::Mount),
    /// List, copy and delete a space's files without mounting it
    #[command(subcommand)]
    Fs(fs::Command),
    /// Copy a space, while it is in use, to a file or to S3
    Backup(backup::Backup),
    /// Create a space from a backup
    Restore(backup::Restore),
}

impl ClientCommand {
    async fn run(self, connection: &Connection, output: Output) -> Result<()> {
        let client = &connection.client()?;
        match self {
            Self::Status(command) => command.run(client, output).await,
            Self::Node(command) => command.run(client, output).await,
            Self::Tenant(command) => command.run(client, output).await,
            Self::Token(command) => command.run(client, output).await,
            Self::Space(command) => command.run(client, output).await,
            Self::Module(command) => command.run(client, output).await,
            Self::Get(command) => command.run(client, output).await,
            Self::Set(command) => command.run(client, output).await,
            Self::Del(command) => command.run(client, output).await,
            Self::Ls(command) => command.run(client, output).await,
            Self::Import(command) => command.run(client, connection, output).await,
            Self::Export(command) => command.run(client, output).await,
            Self::Deploy(command) => command.run(client, output).await,
            Self::Rollback(command) => command.run(client, output).await,
            Self::Watch(command) => command.run(client, output).await,
            Self::Schedule(command) => command.run(client, output).await,
            Self::Call(command) => command.run(client, output).await,
            Self::Run(command) => command.run(client, output).await,
            Self::Logs(command) => command.run(client, output).await,
            Self::Job(command) => command.run(client, output).await,
            Self::Batch(command) => command.batch(client, output).await,
            Self::Txn(command) => command.txn(client, output).await,
            Self::Mount(command) => command.run(client).await,
            Self::Fs(command) => command.run(client, output).await,
            Self::Backup(command) => command.run(client, output).await,
            Self::Restore(command) => command.run(client, output).await,
        }
    }
}

fn main() -> ExitCode {
    atoll_runtime::isolate_compiler();
    let parser = Arguments::command().mut_subcommand("serve", hide).mut_subcommand("dev", hide);
    let parser = parser.mut_subcommand("new", hide).mut_subcommand("build", hide);
    let matches = parser.get_matches();
    let Arguments { command, connection, json } =
        Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let output = Output { json };
    let result = match command {
        Command::Serve(serve) => refuse(&matches).and_then(|()| serve.run()),
        Command::Dev(dev) => refuse(&matches).and_then(|()| block_on(dev.run(output))),
        Command::Completions(completions) => completions.run(Arguments::command()),
        Command::New(new) => refuse(&matches).and_then(|()| new.run(output)),
        Command::Build(build) => refuse(&matches).and_then(|()| block_on(build.run(output))),
        Command::Client(command) => block_on(command.run(&connection, output)),
    };
    result.map_or_else(|error| output.failure(&error), |()| ExitCode::SUCCESS)
}

fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(command);
    // A read of standard input cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    result
}
