//! Runs the compiler in a process of its own.
//!
//! The tools that read an upload are not hardened against it: one wrong bit in a module's WIT can
//! make them recurse until the stack overflows, and a contrived function can take any amount of
//! time or memory. A thread survives none of that. So the node starts its own executable again,
//! writes the upload to it, and reads back machine code or the reason for a refusal.

use crate::engine::Layout;
use crate::fault::clip;
use crate::upload::{self, refuse};
use atoll_model::{Error, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const MAX_CPU_SECONDS: u64 = 120;
/// The files in `deploy` leave room for this.
const MAX_ADDRESS_GIB: u64 = 8;

const EXIT_FAILED: i32 = 2;
const EXIT_REFUSED: i32 = 3;

static ENABLED: AtomicBool = AtomicBool::new(false);

/// Lets a [`Runtime`](crate::Runtime) compile in a child process. Call it first thing in `main`:
/// in that child it does the work and never returns.
///
/// A program that does not call it compiles in its own process, which only trusted uploads are
/// sure to leave standing.
pub fn isolate_compiler() {
    let argument = std::env::args_os().nth(1).unwrap_or_default();
    match [Layout::Reserved, Layout::Compact].into_iter().find(|&layout| argument == flag(layout)) {
        None => ENABLED.store(true, Relaxed),
        Some(layout) => std::process::exit(serve(layout).unwrap_or_else(|error| {
            eprintln!("{error:#}");
            EXIT_FAILED
        })),
    }
}

pub(crate) fn is_enabled() -> bool {
    ENABLED.load(Relaxed)
}

fn flag(layout: Layout) -> &'static str {
    match layout {
        Layout::Reserved => "--compile-guest=reserved",
        Layout::Compact => "--compile-guest=compact",
    }
}

/// The parent's side. It blocks until the child has ended.
pub(crate) fn compile(layout: Layout, wasm: &[u8]) -> Result<Vec<u8>> {
    let broken = |error| Error::unavailable(format!("cannot run the compiler: {error}"));
    let mut child = Command::new(executable().map_err(broken)?)
        .arg(flag(layout))
        .env_clear()
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .map_err(broken)?;
    // The child reads all before it writes. If it dies sooner, its status says more than this would.
    let _ = child.stdin.take().expect("stdin is piped").write_all(wasm);
    let output = child.wait_with_output().map_err(broken)?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    match output.status.code() {
        Some(0) => Ok(output.stdout),
        Some(EXIT_REFUSED) => Err(refuse(String::from_utf8_lossy(&output.stdout))),
        Some(EXIT_FAILED) => Err(broken(io::Error::other(complaint.trim()))),
        _ => {
            let (status, complaint) = (output.status, clip(complaint.trim(), 1024));
            tracing::warn!("the compiler died on an upload ({status}): {complaint:?}");
            Err(refuse(format!(
                "the compiler gave up on this module ({status}): it is damaged, or needs more than \
                 {MAX_CPU_SECONDS} s or {MAX_ADDRESS_GIB} GiB to compile; rebuild it, or make it \
                 smaller"
            )))
        }
    }
}

/// On Linux, the very program that is running, even if an upgrade has replaced its file.
fn executable() -> io::Result<PathBuf> {
    if cfg!(target_os = "linux") { Ok("/proc/self/exe".into()) } else { std::env::current_exe() }
}

/// The child's side. It gives the exit code.
fn serve(layout: Layout) -> wasmtime::Result<i32> {
    confine();
    let engine = wasmtime::Engine::new(&layout.config())?;
    let mut wasm = Vec::new();
    io::stdin().read_to_end(&mut wasm)?;
    let (code, answer) = match upload::translate(&engine, &wasm) {
        Ok(image) => (0, image),
        Err(error) => (EXIT_REFUSED, error.message.into_bytes()),
    };
    io::stdout().write_all(&answer)?;
    io::stdout().flush()?;
    Ok(code)
}

/// Makes this process give way to the node. Not every system offers each of these.
fn confine() {
    // On Linux it has inherited this from the thread that started it.
    #[cfg(not(target_os = "linux"))]
    let _ = rustix::process::setpriority_process(None, 10);
    #[cfg(target_os = "linux")]
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    // Clearing a huge page can keep the core from the node for milliseconds.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    let bounds = [
        (Resource::Cpu, MAX_CPU_SECONDS),
        (Resource::As, MAX_ADDRESS_GIB << 30),
        (Resource::Core, 0),
    ];
    for (resource, bound) in bounds {
        let bound = Some(getrlimit(resource).current.map_or(bound, |current| current.min(bound)));
        let _ = setrlimit(resource, Rlimit { current: bound, maximum: bound });
    }
}
