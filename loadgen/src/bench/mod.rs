//! `atoll-loadgen bench`: benchmarks that start their own nodes and peers, on loopback.
//!
//! Those of speed are each a `duel` between Atoll and a peer. The others hold a node against its
//! own figures when it is quiet, or has a tenth of the work. Every one checks that the work which
//! it counts was done.

mod atoll;
mod bare;
mod batches;
mod cache;
mod calls;
mod cores;
mod crashes;
mod duel;
mod elasticity;
mod etcd;
mod folder;
mod fs;
mod growth;
mod large;
mod latency;
mod lending;
mod limits;
mod local;
mod memcached;
mod mounts;
mod neighbours;
mod objects;
mod overload;
mod pristine;
mod process;
mod redis;
mod resp;
mod splitting;
mod stream;
mod survey;
mod tenants;
mod watches;

use anyhow::Result;

const SERVER_CORE: usize = 0;
const CLIENT_CORE: usize = 1;

#[derive(clap::Subcommand)]
pub enum Bench {
    /// Bank transfers, durable and in memory, beside the faster of Valkey and Redis
    Transfer(calls::BesideRedis),
    /// A guest that sums 100 objects, beside the faster of Valkey and Redis
    Sum(calls::BesideRedis),
    /// Batches of plain gets and sets, and of those mixed with calls, beside Valkey and Redis
    Batches(calls::BesideRedis),
    /// Transfers on three nodes that share two cores, beside one node that has both
    Nodes(calls::BesideOneNode),
    /// Transfers on three nodes, beside three of etcd
    Etcd(calls::BesideEtcd),
    /// Transfers in each language, beside another checkout's build
    Pristine(pristine::Pristine),
    /// Durable transfers on two cores, beside those on one
    Cores(cores::Cores),
    /// Transfers beside 4,000 watches that match nothing, and the time that those take to open
    Watches(watches::Watches),
    /// Gets and sets over HTTP in a cache space, beside a bare server on a map
    Http(cache::Http),
    /// A cache space under memcaslap, beside memcached
    Memcached(memcached::Memcached),
    /// Latency at half the peak rate, through checkpoints and a join
    Latency(latency::Latency),
    /// Every feature through every interface, each beside a peer or a floor
    Survey(survey::Survey),
    /// What 10,000 tenants cost a node
    Tenants(tenants::Tenants),
    /// One tenant's latency while another is greedy
    Neighbours(neighbours::Neighbours),
    /// A node at ten times the load that it can serve
    Overload(overload::Overload),
    /// Time and memory at ten times the keys, value size and transaction size
    Growth(growth::Growth),
    /// Millions of objects: memory, stalls, bytes written, and the disk after deletes
    Large(large::Large),
    /// Kills during flushes, compactions and the conversion, and damaged files
    Crashes(crashes::Crashes),
    /// How quickly input past each limit is refused, by a node with little memory
    Limits(limits::Limits),
    /// Four parallel applications under the three replication policies
    Replication(crate::replication::Options),
    /// Strict increments with local commits, beside those without and the release level
    Local(local::Local),
    /// OO7 and mining over more data than a node's memory, with lending and without
    Lending(lending::Lending),
    /// The autoscaler under a load on a cache space that rises and falls
    Elasticity(elasticity::Elasticity),
    /// The hit rate of two holders that split their caches, and of two that do not
    Splitting(splitting::Splitting),
    /// A mount of a space, beside bindfs
    Fs(fs::Fs),
    /// Creates in one directory from 1, 2, 4 and 8 mounts
    Mounts(mounts::Mounts),
    /// The peer of `http`, which starts it
    #[command(hide = true)]
    Bare(bare::Bare),
}

impl Bench {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Transfer(options) => options.transfers().await,
            Self::Sum(options) => options.sums().await,
            Self::Batches(options) => options.batches().await,
            Self::Nodes(options) => options.run().await,
            Self::Etcd(options) => options.run().await,
            Self::Pristine(options) => options.run().await,
            Self::Cores(options) => options.run().await,
            Self::Watches(options) => options.run().await,
            Self::Http(options) => options.run().await,
            Self::Memcached(options) => options.run().await,
            Self::Latency(options) => options.run().await,
            Self::Survey(options) => options.run().await,
            Self::Tenants(options) => options.run().await,
            Self::Neighbours(options) => options.run().await,
            Self::Overload(options) => options.run().await,
            Self::Growth(options) => options.run().await,
            Self::Large(options) => options.run().await,
            Self::Crashes(options) => options.run().await,
            Self::Limits(options) => options.run().await,
            Self::Replication(options) => options.run().await,
            Self::Splitting(options) => options.run().await,
            Self::Fs(options) => options.run().await,
            Self::Local(options) => options.run().await,
            Self::Lending(options) => options.run().await,
            Self::Elasticity(options) => options.run().await,
            Self::Mounts(options) => options.run().await,
            Self::Bare(options) => options.run().await,
        }
    }
}
