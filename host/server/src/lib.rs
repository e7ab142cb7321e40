//! An Atoll node: the sockets, files, clocks and threads around the cluster core.
//!
//! A call comes in at the `http` frontend, and a cache request also at `memcache`. Each passes
//! `admission`, and becomes an operation of the service, whose guests the `host` runs. That commits
//! through the node that the `driver` keeps moving. The driver's `envelope`s go out through `peer`,
//! and its writes through `storage`. `serve` starts all of that from the `settings` and the data
//! `folder`, and stops it. `backup` copies whole spaces out and in, and `telemetry` tells what the
//! tenants are doing.
//!
//! Guests run only on the worker threads, which admission shares out. Peers and the tick have a
//! thread of their own, and so do the log and the checkpoint, so no guest can delay Raft.

mod admission;
mod backup;
mod driver;
mod env;
mod envelope;
mod folder;
mod host;
mod http;
mod listen;
mod memcache;
mod metrics;
mod peer;
mod scale;
mod secret;
mod serve;
mod settings;
mod storage;
mod telemetry;
mod threads;
mod tls;

pub use serve::{reserve_descriptors, serve};
pub use settings::{Provider, SETTINGS, Setting, Settings};
