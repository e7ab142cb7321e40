//! The classic text commands.

mod keys;
mod parse;
mod reply;

pub use keys::Keys;
pub use parse::parse;
pub use reply::{Verb, push_error, push_stats, push_value};

use crate::command::{Ask, Command, Shape};

pub const UNKNOWN: &str = "ERROR";
pub const BAD_CHUNK: &str = "CLIENT_ERROR bad data chunk";
pub const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument";
pub const BAD_LINE: &str = "CLIENT_ERROR bad command line format";
pub const NOT_COUNTER: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value";

/// The refusal of a malformed command. A client that said `noreply` reads nothing, so it gets none.
pub fn complaint(shape: &Shape, line: &'static str) -> Command {
    match shape {
        Shape::Silent => Command::new(Ask::Nothing, Shape::Silent),
        _ => Command::line(line),
    }
}
