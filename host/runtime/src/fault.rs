//! Turns the ways in which a guest fails into errors of bounded size.

use crate::bindings::handler::Failure;
use atoll_model::{Code, Error, Limits};
use std::borrow::Cow;
use std::fmt::Write;
use wasmtime::{Trap, WasmBacktrace};

/// The longest text of a guest's that an error quotes.
pub(crate) const MAX_MESSAGE_BYTES: usize = 4096;
const MAX_WORD_BYTES: usize = 64;
const MAX_FRAME_BYTES: usize = 200;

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

/// Why a guest stopped short. `panic` is what it said beforehand, if anything.
pub(crate) fn stop(error: &wasmtime::Error, panic: Option<&str>, limits: &Limits) -> Error {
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
        (None, _) => format!("the guest trapped: {}", clip(&cause, MAX_MESSAGE_BYTES)),
    };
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

fn append_frames(message: &mut String, backtrace: &WasmBacktrace) {
    // Only `Display` demangles. Its lines are `N: OFFSET - MODULE!FUNCTION`, after a title.
    let text = backtrace.to_string();
    let names = text.lines().filter_map(|line| Some(line.split_once('!')?.1));
    for name in names.take(backtrace.frames().len()) {
        let name = match name.rsplit_once("::h") {
            Some((path, hash)) if hash.len() == 16 && u64::from_str_radix(hash, 16).is_ok() => path,
            _ => name,
        };
        let _ = write!(message, "\n  at {}", clip(name, MAX_FRAME_BYTES));
    }
}
