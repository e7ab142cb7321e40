//! Clusters of real `atoll serve` processes on this machine, for `atoll dev`, the demo,
//! benchmarks, fault runs and tests.
//!
//! ```no_run
//! # async fn run() -> anyhow::Result<()> {
//! let mut cluster = atoll_testkit::Cluster::new("target/debug/atoll", "/tmp/cluster")?;
//! cluster.set("down_after", "2s");
//! cluster.grow_to(3).await?;
//! cluster.create_space("acme/shop", &Default::default()).await?;
//! cluster.nodes[0].kill();
//! cluster.await_settled(2).await?;
//! cluster.restart(0).await?;
//! # Ok(())
//! # }
//! ```
//!
//! Nodes listen on free loopback ports unless told otherwise. They are killed when dropped, and
//! they stop by themselves if the process that started them dies.

mod cluster;
mod node;
mod panics;
mod proxy;
mod wait;

pub use cluster::Cluster;
pub use node::Node;
pub use panics::{check_no_panics, find_panic};
pub use proxy::{Block, Proxy};
pub use wait::{Poll, interrupted};
