//! A hook that fails does so for its whole process, and so has a test program of its own.

use atoll_sdk::testing::Space;
use atoll_sdk::{Result, Startup, bail};

#[atoll_sdk::startup]
fn prepare(_: &Startup) -> Result<()> {
    bail!("the table is torn")
}

#[test]
fn nothing_runs_after_a_hook_has_failed() {
    let error = Space::new().run(|_| Ok(())).unwrap_err();
    assert_eq!(error.message(), "the start-up hook `prepare` failed: the table is torn");
}
