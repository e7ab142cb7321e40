//! What the tests share: a cluster, ways to talk to it, and load to put on it.

mod bank;
mod bed;
mod http;
mod process;
mod wire;
mod writers;

pub use bank::Bank;
pub use bed::{Bed, SPACE, regions_of};
pub use http::{HttpClient, Reply};
pub use process::{ATOLL, Process, Shell, atoll, is_running, run, serve};
pub use wire::Wire;
pub use writers::Writers;

use atoll_testkit::{Poll, find_panic};
use bytes::Bytes;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// How long any wait may take. It is reached only by a test that fails.
pub const PATIENCE: Duration = Duration::from_secs(60);
/// For a request or a command. It may compile interpreters, at a priority below other tests' nodes.
const COMPILE_PATIENCE: Duration = Duration::from_secs(300);
pub const MIB: usize = 1 << 20;

/// Looks until `look` gives `Ok`. Its `Err` says what is still in the way.
pub async fn eventually<T>(mut look: impl AsyncFnMut() -> Result<T, String>) -> T {
    let poll = Poll::within(PATIENCE);
    loop {
        match look().await {
            Ok(found) => return found,
            Err(obstacle) => poll.again(obstacle).await.unwrap(),
        }
    }
}

/// `Ok` if the condition holds, for [`eventually`].
pub fn holds(condition: bool, otherwise: impl std::fmt::Debug) -> Result<(), String> {
    if condition { Ok(()) } else { Err(format!("{otherwise:?}")) }
}

/// Says that a test cannot run on this machine. With `ATOLL_TEST_ALL` set, as in CI, it fails.
pub fn skip(cause: &str) {
    assert!(std::env::var_os("ATOLL_TEST_ALL").is_none(), "it may not be skipped: {cause}");
    // Not by `eprintln!`, which is shown only if a test fails.
    let test = std::thread::current();
    _ = writeln!(std::io::stderr(), "SKIPPED {}: {cause}", test.name().unwrap_or("a test"));
}

#[track_caller]
pub fn assert_no_panic(output: &str) {
    assert!(find_panic(output).is_none(), "a process has panicked:\n{output}");
}

pub fn guest_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../../target/guests/{name}.wasm"))
}

pub fn guest(name: &str) -> Bytes {
    let path = guest_path(name);
    let read = std::fs::read(&path);
    read.unwrap_or_else(|error| panic!("{path:?}: {error}; run scripts/build-guests")).into()
}

/// Something that `scripts/setup test` installs.
pub fn installed(name: &str) -> PathBuf {
    let home = || Path::new(&std::env::var_os("HOME").unwrap()).join(".cache");
    let cache = std::env::var_os("XDG_CACHE_HOME").filter(|folder| !folder.is_empty());
    let path = cache.map_or_else(home, PathBuf::from).join("atoll").join(name);
    assert!(path.exists(), "{path:?} is missing; run scripts/setup test");
    path
}

/// Bytes that depend on the seed alone, and in which no block repeats.
pub fn noise(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

/// Every file under a folder.
pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in {text:?}");
    }
}
