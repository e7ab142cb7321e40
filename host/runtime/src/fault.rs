//! Turns the ways in which a guest fails into errors of bounded size.

use crate::bindings::handler::Failure;
use crate::rewrite::MODULE_NAME;
use atoll_model::{Code, Error, Limits};
use std::borrow::Cow;
use std::fmt::{self, Write};
use wasmtime::{Trap, WasmBacktrace};
use wasmtime_wasi::I32Exit;

/// The longest text of a guest's that an error quotes.
pub(crate) const MAX_MESSAGE_BYTES: usize = 4096;
pub(crate) const MAX_LOG_LINE_BYTES: usize = 1024;
const MAX_WORD_BYTES: usize = 64;
const MAX_FRAME_BYTES: usize = 200;
const MAX_MANGLED_BYTES: usize = 2048;

/// Cuts `text` after `max_bytes`, and marks the cut.
pub(crate) fn clip(text: &str, max_bytes: usize) -> Cow<'_, str> {
    if text.len() <= max_bytes {
        return text.into();
    }
    format!("{}...", &text[..text.floor_char_boundary(max_bytes)]).into()
}

/// A guest's own refusal. Its word ends up in logs and labels, so it is kept plain.
pub(crate) fn refusal(failure: &Failure) -> Error {
    let plain = |c: char| if c.is_ascii_alphanumeric() || "_-.".contains(c) { c } else { '_' };
    let word: String = failure.code.chars().take(MAX_WORD_BYTES).map(plain).collect();
    let word = if word.is_empty() { "guest_error".into() } else { word.into() };
    Error::new(Code::Guest(word), clip(&failure.message, MAX_MESSAGE_BYTES))
}

/// Why a guest stopped short. `panic` and `stderr` are what it said beforehand, if anything.
pub(crate) fn stop(
    error: &wasmtime::Error,
    panic: Option<String>,
    stderr: Option<String>,
    limits: &Limits,
) -> Error {
    if let Some(ours) = error.downcast_ref::<Error>() {
        return ours.clone();
    }
    let cause = error.root_cause().to_string();
    let mut message = match (panic, error.downcast_ref::<Trap>()) {
        (Some(panic), _) => format!("the guest panicked: {panic}"),
        (None, Some(Trap::StackOverflow)) => "the guest overflowed its stack".to_owned(),
        // Wasmtime keeps the type of this error to itself.
        (None, None) if cause.contains("fuel allocated for hostcalls") => {
            let what = "the data that the guest handed over at once";
            return Error::limit(what, "max_transaction", limits.max_transaction);
        }
        (None, None) if is_exhaustion(error) => {
            let message = format!("the node has no room for another instance ({cause}); retry");
            return Error::new(Code::Overloaded, message);
        }
        (None, None) if let Some(I32Exit(status)) = error.downcast_ref() => {
            format!("the guest exited with status {status}, where it should return")
        }
        (None, _) => format!("the guest trapped: {}", clip(&cause, MAX_MESSAGE_BYTES)),
    };
    if let Some(stderr) = stderr {
        _ = write!(message, "\n{stderr}");
    }
    if let Some(backtrace) = error.downcast_ref::<WasmBacktrace>() {
        append_frames(&mut message, backtrace);
    }
    Error::new(Code::GuestTrap, message)
}

/// Whether the node, not the guest, ran out of something.
fn is_exhaustion(error: &wasmtime::Error) -> bool {
    error.is::<wasmtime::PoolConcurrencyLimitError>()
        || error.is::<wasmtime::OutOfMemory>()
        || error.is::<rustix::io::Errno>()
        || error.is::<std::io::Error>()
}

/// A backtrace is never formatted: wasmtime would demangle names as C++, which for a crafted name
/// takes exponential time and memory.
fn append_frames(message: &mut String, backtrace: &WasmBacktrace) {
    for frame in backtrace.frames().iter().filter(|it| it.module().name() != Some(MODULE_NAME)) {
        let _ = match frame.func_name() {
            Some(name) => write!(message, "\n  at {}", readable(name)),
            None => write!(message, "\n  at <wasm function {}>", frame.func_index()),
        };
    }
}

/// A function's name, demangled if it is Rust's, and cut short.
fn readable(name: &str) -> String {
    let name = clip(name, MAX_MANGLED_BYTES);
    let mut text = FrameName::default();
    let _ = write!(text, "{:#}", rustc_demangle::demangle(&name));
    // A linker that has demangled a name leaves its hash on.
    let name = match text.0.rsplit_once("::h") {
        Some((path, hash)) if hash.len() == 16 && u64::from_str_radix(hash, 16).is_ok() => path,
        _ => &text.0,
    };
    clip(name, MAX_FRAME_BYTES).into_owned()
}

/// Stops the demangler once it has written more than is shown.
#[derive(Default)]
struct FrameName(String);

impl Write for FrameName {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.push_str(text);
        if self.0.len() > 2 * MAX_FRAME_BYTES { Err(fmt::Error) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rust_names_are_demangled_and_all_are_cut_short() {
        assert_eq!(readable("_ZN4bank4open17h0123456789abcdefE"), "bank::open");
        assert_eq!(readable("bank::open::h0123456789abcdef"), "bank::open");
        assert_eq!(readable("_RNvC4bank4open"), "bank::open");
        // Each tuple holds the one before it twice.
        let doubling = "_RMC0TTTTTTTTTTpB9_EB8_EB7_EB6_EB5_EB4_EB3_EB2_EB1_EB0_E";
        for name in [doubling, &"é".repeat(50_000)] {
            assert!(readable(name).len() <= MAX_FRAME_BYTES + 3);
        }
    }
}
