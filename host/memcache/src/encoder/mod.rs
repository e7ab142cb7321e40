//! Writes replies.

mod binary;
mod meta;
mod text;

use crate::command::{Reply, ReplyFormat, Shape};
use crate::words::push_line;
use atoll_model::Error;

const NOT_COUNTER: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value";

/// The writing side of one connection.
#[derive(Default)]
pub struct Encoder {
    /// An error ends the reply to a get, so nothing may be said of the keys after it.
    is_get_ended: bool,
}

impl Encoder {
    /// Appends the reply to the next command, if it has one. `now_ms` gives the time since 1970.
    pub fn encode(
        &mut self,
        ReplyFormat(shape): &ReplyFormat,
        answer: Result<&Reply, &Error>,
        now_ms: impl FnOnce() -> u64,
        output: &mut Vec<u8>,
    ) {
        match (shape, answer) {
            (Shape::Silent, _) => {}
            (Shape::Binary(echo), _) => binary::reply(echo, answer, output),
            (Shape::End(_), _) if self.is_get_ended => self.is_get_ended = false,
            (Shape::Value { .. }, _) if self.is_get_ended => {}
            (_, Err(error)) => self.fail(shape, error, output),
            (Shape::Line(line) | Shape::End(line), _) => push_line(output, line),
            (Shape::Version, _) => push_line(output, ["VERSION ", crate::VERSION].concat()),
            (Shape::Value { key, with_version }, Ok(Reply::Item(outcome))) => {
                if let Some(item) = &outcome.item {
                    text::push_value(key, item, *with_version, output);
                }
            }
            (Shape::Text(_), Ok(Reply::Stats(stats))) => text::push_stats(stats, output),
            (Shape::Text(verb), Ok(Reply::Item(outcome))) => text::reply(*verb, outcome, output),
            (Shape::Meta(echo), Ok(Reply::Item(outcome))) => {
                meta::reply(echo, outcome, now_ms(), output);
            }
            (Shape::Text(_) | Shape::Value { .. } | Shape::Meta(_), Ok(_)) => {
                self.fail(shape, &unfit(), output);
            }
        }
    }

    fn fail(&mut self, shape: &Shape, error: &Error, output: &mut Vec<u8>) {
        self.is_get_ended = matches!(shape, Shape::Value { .. });
        text::push_error(error, output);
    }
}

fn unfit() -> Error {
    Error::internal("the answer does not fit the command")
}
