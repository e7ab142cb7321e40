//! Finds a program's panics in its output.
//!
//! An exit status does not do: a node that has panicked may be started again before anybody looks,
//! or may have been on its way out.

use anyhow::{Result, bail};
use std::fs;
use std::path::Path;

/// The first report of a panic or a stack overflow, in whichever crate. What a node says of a
/// guest's panic is none, as a line of its log starts with the time.
pub fn find_panic(output: &str) -> Option<&str> {
    output.lines().find(|line| {
        line.starts_with("thread '")
            && (line.contains(" panicked at ") || line.ends_with(" has overflowed its stack"))
    })
}

/// Fails if any `*.log` in a cluster's folder reports a panic.
pub fn check_no_panics(folder: &Path) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.extension().is_some_and(|it| it == "log")
            && let Some(report) = find_panic(&String::from_utf8_lossy(&fs::read(&path)?))
        {
            bail!("{}: {report}", path.display());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::process::Command;

    /// It runs itself, so that it is held to what this version of Rust prints.
    #[test]
    fn a_panic_inside_a_library_is_found() {
        const IS_CHILD: &str = "ATOLL_TEST_PANIC";
        if std::env::var_os(IS_CHILD).is_some() {
            _ = std::time::Duration::from_secs_f64(std::hint::black_box(-1.0));
            return;
        }
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["a_panic_inside_a_library_is_found", "--nocapture"]).env(IS_CHILD, "1");
        let output = String::from_utf8(command.output().unwrap().stderr).unwrap();
        assert!(find_panic(&output).is_some_and(|it| it.contains("time.rs")), "{output}");
    }

    #[test]
    fn a_guests_panic_is_not_its_nodes() {
        let line = "2027-01-02T09:00:00Z  INFO guest: thread 'main' panicked at src/lib.rs:1:1:";
        assert_eq!(find_panic(line), None);
    }
}
