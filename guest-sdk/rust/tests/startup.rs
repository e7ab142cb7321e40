//! Start-up hooks, as a test's space runs them.

use atoll_sdk::testing::{Space, json};
use atoll_sdk::{Level, Result, Startup, Tx};
use std::sync::Mutex;

static RAN: Mutex<Vec<&str>> = Mutex::new(Vec::new());

#[atoll_sdk::startup]
fn first(startup: &Startup) -> Result<()> {
    RAN.lock().unwrap().push("first");
    startup.log(Level::Info, "started");
    Ok(())
}

#[atoll_sdk::startup]
fn second(_: &Startup) -> Result<()> {
    RAN.lock().unwrap().push("second");
    Ok(())
}

#[atoll_sdk::function]
fn ran(_: &Tx) -> Result<Vec<&'static str>> {
    Ok(RAN.lock().unwrap().clone())
}

#[test]
fn hooks_run_once_and_in_order_before_any_function() {
    for space in [Space::new(), Space::default()] {
        assert_eq!(space.call("ran", json!({})).unwrap(), json!(["first", "second"]));
        assert_eq!(space.logs(), [(Level::Info, "started".to_owned())]);
    }
}
