//! Threads for work that no guest may delay.

use anyhow::Result;
use tokio::runtime::{Builder, Handle};

/// A runtime on a thread of its own.
pub(crate) fn side_runtime(name: &str) -> Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new()
        .name(name.into())
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}
