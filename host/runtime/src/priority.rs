//! Tells the kernel which threads are in a hurry, for when guests keep every core busy.
//!
//! Only Linux gives a thread a priority of its own. None of this takes a privilege.

/// Lets this thread run as soon as it wakes, and not only after another's slice of milliseconds.
/// It gets no larger share of a core. Kernels before 6.12 ignore it.
#[allow(unsafe_code)]
pub fn wake_promptly() {
    #[cfg(target_os = "linux")]
    {
        const KEEP_POLICY: u64 = libc::SCHED_FLAG_KEEP_POLICY as u64;
        const SHORTEST_SLICE_NS: u64 = 100_000;
        let attributes = libc::sched_attr {
            size: size_of::<libc::sched_attr>() as u32,
            sched_policy: 0,
            sched_flags: KEEP_POLICY,
            sched_nice: rustix::process::getpriority_process(None).unwrap_or(0),
            sched_priority: 0,
            sched_runtime: SHORTEST_SLICE_NS,
            sched_deadline: 0,
            sched_period: 0,
        };
        // SAFETY: The call only reads `attributes`, which outlives it and gives its own size.
        unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
    }
}

/// Lets this thread, and the processes that it starts, give way to the others.
pub(crate) fn lower(niceness: i32) {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(niceness);
}

/// Does `work` on a thread that gets a quarter of a core which another wants all of. It must take
/// no lock that requests wait for. The thread inherits what [`wake_promptly`] did for its caller.
pub fn in_background<T: Send>(work: impl FnOnce() -> T + Send) -> std::io::Result<T> {
    let lowered = || {
        lower(5);
        work()
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, lowered)?;
        Ok(thread.join().expect("a panic stops the process"))
    })
}
