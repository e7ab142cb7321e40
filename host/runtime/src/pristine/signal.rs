//! Hands write faults to the tracker of the guest that is running on this thread.
//!
//! Wasmtime has a hook for signals, but asks it only while wasm is on the stack. The host also writes
//! to a guest's memory before it calls it, so this handler is the whole process's. It comes ahead of
//! wasmtime's, to which it passes every fault that is not a tracked write.

#![allow(unsafe_code)]

use super::pages::Pages;
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr::{self, NonNull};
use std::sync::{Once, OnceLock};

const SIGNAL: c_int = if cfg!(target_os = "linux") { libc::SIGSEGV } else { libc::SIGBUS };

type Handler = unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

static WASMTIMES: OnceLock<Handler> = OnceLock::new();

thread_local! {
    // With a constant value and no destructor, a signal handler may read it.
    static RUNNING: Cell<Option<NonNull<Pages>>> = const { Cell::new(None) };
}

/// Installs the handler, once. An engine has installed wasmtime's.
pub(super) fn install(_: &wasmtime::Engine) {
    static INSTALL: Once = Once::new();
    // SAFETY: `sigaction` is given valid pointers, and zeros are a valid value of its struct. With
    // `SA_SIGINFO` set, a handler has the type that it is cast to.
    INSTALL.call_once(|| unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        assert_eq!(libc::sigaction(SIGNAL, ptr::null(), &mut action), 0);
        assert_ne!(action.sa_flags & libc::SA_SIGINFO, 0, "wasmtime handles faults");
        WASMTIMES.get_or_init(|| std::mem::transmute::<usize, Handler>(action.sa_sigaction));
        action.sa_sigaction = handle as Handler as usize;
        assert_eq!(libc::sigaction(SIGNAL, &action, ptr::null_mut()), 0);
    });
}

/// Runs `guest`, and gives its write faults to `pages`.
///
/// # Safety
/// Nothing else may use `pages` meanwhile.
pub(super) unsafe fn tracking<R>(pages: Option<NonNull<Pages>>, guest: impl FnOnce() -> R) -> R {
    struct Leave(Option<NonNull<Pages>>);
    impl Drop for Leave {
        fn drop(&mut self) {
            RUNNING.set(self.0);
        }
    }
    let _leave = Leave(RUNNING.replace(pages));
    guest()
}

/// Acts on the pages of the guest that is running on this thread, if they are tracked.
pub(super) fn with_running<R>(act: impl FnOnce(&mut Pages) -> R) -> Option<R> {
    // SAFETY: `tracking` has lent them to this thread, and no method of theirs faults or calls this.
    RUNNING.get().map(|mut pages| act(unsafe { pages.as_mut() }))
}

unsafe extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel has made the arguments, and they are passed on as they came.
    unsafe {
        let address = (*info).si_addr().addr();
        if with_running(|pages| pages.note_write(address)) != Some(true) {
            WASMTIMES.get().expect("it is set before this is installed")(signal, info, context);
        }
    }
}
