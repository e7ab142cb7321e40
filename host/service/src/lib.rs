//! What tenants' operations mean: calls, modules, schedules, jobs, locks and watches.
//!
//! This crate owns no clock, thread, socket or guest. It gets them through [`Env`], [`Host`] and
//! [`Guests`], so the simulator runs the same code as the server. Whatever must outlast a node is in
//! cells of the tenant's space, and changes in transactions. A [`Message`] only saves time, and any
//! may be lost, repeated or late.
//!
//! | Module | Job |
//! |---|---|
//! | `operation`, `executor`, `steps` | What to do in one transaction, and one attempt of that |
//! | `profiles` | Whether a call runs where it arrives or on its lane's leader |
//! | `modules` | Deploying guests, and loading them on each node |
//! | `schedules`, `sweeper` | Calls that are to be made later, and finding whatever is due |
//! | `jobs` | Guests that run long, as workers on many nodes |
//! | `locks`, `blocking` | Locks for workers and for clients, and waiting for a condition |
//! | [`watch`] | Streams of the changes under a prefix |

/// Runs a block as a transaction, and gives its value.
macro_rules! transact {
    ($cluster:expr, $space:expr, |$transaction:ident| $body:expr) => {
        $cluster
            .transact($space, atoll_txn::body!(|$transaction| $body))
            .await
            .map(|(value, _)| value)
    };
}

mod blocking;
mod context;
mod env;
mod executor;
mod host;
mod jobs;
mod locks;
mod modules;
mod operation;
mod profiles;
mod ranges;
mod records;
mod schedules;
mod steps;
mod sweeper;
mod timers;
pub mod watch;

pub use context::Config;
pub use env::Env;
pub use executor::Operations;
pub use host::{Guests, Host, Message};
pub use jobs::{Jobs, Order, Report, Submission};
pub use locks::Leases;
pub use modules::Modules;
pub use operation::{
    Call, Condition, Expected, IdempotencyKey, Operation, Step, Tags, Value, Work, reply,
};
pub use ranges::{Keys, Ranged, Scanned};
pub use schedules::Schedules;

use atoll_model::NodeId;
use atoll_txn::Cluster;
use context::Context;
use jobs::{Agent, Supervisors};
use modules::Loader;
use std::sync::Arc;
use std::time::Duration;
use sweeper::Sweeper;

const TRIM_INTERVAL: Duration = Duration::from_secs(1);

/// One node's part in serving tenants.
pub struct Service<H: Host> {
    /// Runs operations.
    pub operations: Arc<Operations<H>>,
    /// What clients ask of modules.
    pub modules: Modules<H>,
    /// What they ask of schedules.
    pub schedules: Schedules<H>,
    /// What they ask of jobs.
    pub jobs: Jobs<H>,
    /// The locks that they take.
    pub leases: Leases<H>,
    cx: Arc<Context<H>>,
    loader: Arc<Loader<H>>,
    supervisors: Arc<Supervisors<H>>,
    agent: Agent<H>,
}

impl<H: Host> Service<H> {
    /// Starts the tasks that sweep, supervise jobs and forget what is no longer used.
    pub fn start(cluster: Cluster, env: H::Env, host: H, config: Config) -> Arc<Self> {
        let cx = Arc::new(Context { cluster, env, host, config });
        let loader = Loader::new(cx.clone());
        let service = Arc::new(Self {
            operations: Operations::new(cx.clone(), loader.clone()),
            modules: Modules::new(cx.clone(), loader.clone()),
            schedules: Schedules::new(cx.clone()),
            jobs: Jobs::new(cx.clone(), loader.clone()),
            leases: Leases::new(cx.clone()),
            supervisors: Supervisors::new(cx.clone()),
            agent: Agent::new(cx.clone(), loader.clone()),
            loader,
            cx: cx.clone(),
        });
        cx.env.spawn(Sweeper::new(cx.clone(), service.operations.clone()).run());
        cx.env.spawn(service.supervisors.clone().follow_leadership());
        cx.env.spawn(service.clone().trim());
        service
    }

    /// The node that it serves on.
    pub fn cluster(&self) -> &Cluster {
        &self.cx.cluster
    }

    /// What it runs in.
    pub fn host(&self) -> &H {
        &self.cx.host
    }

    /// Its settings.
    pub fn config(&self) -> &Config {
        &self.cx.config
    }

    /// Takes what a node has given to [`Host::send`]. It waits for nothing.
    pub fn handle_message(&self, from: NodeId, message: Message) {
        match message {
            Message::Deployed { space, module } => self.loader.preload(space, module),
            Message::JobsChanged(space) => self.supervisors.handle_change(space),
            Message::Order(order) => {
                self.cx.host.send(from, Message::Report(self.agent.handle_order(order)));
            }
            Message::Report(report) => self.supervisors.handle_report(from, report),
        }
    }

    async fn trim(self: Arc<Self>) {
        loop {
            self.cx.env.sleep(TRIM_INTERVAL).await;
            self.operations.trim();
            self.loader.trim();
            self.agent.trim();
        }
    }
}
