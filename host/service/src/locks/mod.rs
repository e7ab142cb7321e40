//! Shared and exclusive locks, for jobs' workers and for clients.
//!
//! A lock is a cell of its space, which only strict transactions change, and a wait for one is a
//! blocking transaction. So locks fail over and move like data, and a new leader has nothing to
//! rebuild. The two kinds share that. They differ in how a holder that has died is dealt with, and
//! what follows from that:
//!
//! | | `workers` | `leases` |
//! |---|---|---|
//! | A dead holder | Is fenced by the host, which then takes its locks | Outlives its lease, and fences itself with a check in its transactions |
//! | Those who wait | Are in a `queue`, since the host removes dead ones | Leave no trace, and race |
//! | Deadlocks | Are refused, by a search of the wait-for graph | End with `wait_ms` |
//! | What is locked | A name | A range of numbers under a name |

mod leases;
mod queue;
pub(crate) mod workers;

pub use leases::Leases;
pub(crate) use leases::check_lease;
pub(crate) use queue::WorkerId;

const MAX_NAME_BYTES: usize = 256;
