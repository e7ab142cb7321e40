//! Cuts a connection's bytes into commands.
//!
//! What it decides depends on the bytes alone, never on how they arrive.

mod binary;
mod flags;
mod keys;
mod meta;
mod text;

use crate::MAX_LINE;
use crate::command::binary::REQUEST;
use crate::command::{Command, Op, Shape, too_large};
use atoll_model::Error;
use atoll_model::item::{Action, Request};
use bytes::{Buf, Bytes, BytesMut};
use keys::Keys;

const UNKNOWN: &str = "ERROR";
const BAD_CHUNK: &str = "CLIENT_ERROR bad data chunk";
const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument";
const BAD_LINE: &str = "CLIENT_ERROR bad command line format";

/// The reading side of one connection.
///
/// It waits for at most [`MAX_LINE`] bytes, or for one value, which [`Self::awaited`] announces.
pub struct Decoder {
    max_item: usize,
    /// The first byte settles it.
    is_binary: Option<bool>,
    state: State,
}

enum State {
    Between,
    Keys(Keys),
    Value(Command, usize),
    /// This many bytes are of no use.
    Skip(usize),
    /// The rest of the line is of no use.
    SkipLine,
    Closed,
}

/// What the head of a request turns out to be.
enum Head {
    Whole(Command),
    Keys(Keys),
    /// A value of this length follows.
    Value(Command, usize),
    /// A value of this length follows, and is not wanted.
    Skip(Command, usize),
}

impl Decoder {
    /// A decoder that refuses values over `max_item` bytes.
    pub fn new(max_item: usize) -> Self {
        Self { max_item, is_binary: None, state: State::Between }
    }

    /// Takes the next command off `input`. `None` means that more bytes are needed.
    pub fn decode(&mut self, input: &mut BytesMut) -> Option<Command> {
        loop {
            let ending = self.ending();
            match &mut self.state {
                State::Between => {
                    let first = *input.first()?;
                    let is_binary = *self.is_binary.get_or_insert(first == REQUEST);
                    let head = if is_binary { binary::parse(input)? } else { text_head(input)? };
                    if let Some(command) = self.begin(head) {
                        return Some(command);
                    }
                }
                State::Keys(keys) => {
                    if let Some(command) = keys.next_get() {
                        return Some(command);
                    }
                    if let Some(command) = keys.end() {
                        self.state = if keys.is_last { State::Between } else { State::SkipLine };
                        return Some(command);
                    }
                    let (piece, is_last) = take_piece(input)?;
                    keys.refill(piece, is_last);
                }
                State::Value(_, length) if input.len() < *length + ending.len() => return None,
                State::Value(..) => {
                    let (mut command, length) = self.take_value()?;
                    let (value, is_ended) = (input.split_to(length), input.starts_with(ending));
                    input.advance(ending.len());
                    if !is_ended {
                        return Some(complaint(&command.format.0, BAD_CHUNK));
                    }
                    fill(&mut command, value.freeze());
                    return Some(command);
                }
                State::Skip(left) if input.len() < *left => {
                    *left -= input.len();
                    input.clear();
                    return None;
                }
                State::Skip(left) => {
                    input.advance(*left);
                    self.state = State::Between;
                }
                State::SkipLine if let Some(end) = memchr::memchr(b'\n', input) => {
                    self.state = State::Skip(end + 1);
                }
                State::SkipLine | State::Closed => {
                    input.clear();
                    return None;
                }
            }
        }
    }

    /// How many bytes the input must hold for the value that is being read; 0 if none is.
    pub fn awaited(&self) -> usize {
        match self.state {
            State::Value(_, length) => length + self.ending().len(),
            _ => 0,
        }
    }

    /// Skips the value that is being read, if one is, and gives the refusal of its command.
    pub fn refuse_value(&mut self, error: Error) -> Option<Command> {
        let (command, length) = self.take_value()?;
        self.begin(Head::Skip(command.refused(error), length))
    }

    /// Whether it has taken no part of the next request.
    pub fn is_between_requests(&self) -> bool {
        matches!(self.state, State::Between)
    }

    fn ending(&self) -> &'static [u8] {
        if self.is_binary == Some(true) { b"" } else { b"\r\n" }
    }

    /// Moves on past a head, and gives its command if that needs no more input.
    fn begin(&mut self, head: Head) -> Option<Command> {
        let command;
        (self.state, command) = match head {
            Head::Whole(command) if matches!(command.op, Op::Close) => {
                (State::Closed, Some(command))
            }
            Head::Whole(command) => (State::Between, Some(command)),
            Head::Keys(keys) => (State::Keys(keys), None),
            Head::Value(command, length) if length > self.max_item => {
                return self.begin(Head::Skip(command.refused(too_large()), length));
            }
            Head::Value(command, length) => (State::Value(command, length), None),
            Head::Skip(command, length) => {
                (State::Skip(length.saturating_add(self.ending().len())), Some(command))
            }
        };
        command
    }

    fn take_value(&mut self) -> Option<(Command, usize)> {
        match std::mem::replace(&mut self.state, State::Between) {
            State::Value(command, length) => Some((command, length)),
            other => {
                self.state = other;
                None
            }
        }
    }
}

/// The refusal of a malformed command. A client that said `noreply` reads nothing, so it gets none.
fn complaint(shape: &Shape, line: &'static str) -> Command {
    match shape {
        Shape::Silent => Command::new(Op::Nothing, Shape::Silent),
        _ => Command::line(line),
    }
}

/// Gives a command the value that followed it.
fn fill(command: &mut Command, value: Bytes) {
    match &mut command.op {
        Op::Item(Request { action: Action::Store(store), .. }) => store.value = value,
        Op::Login(credentials) => *credentials = binary::plain(&value),
        _ => {}
    }
}

fn text_head(input: &mut BytesMut) -> Option<Head> {
    let (line, is_whole) = take_piece(input)?;
    Some(match Keys::parse(&line, is_whole) {
        Some(keys) => Head::Keys(keys),
        None if is_whole => text::parse(&line),
        None => Head::Whole(Command::new(Op::Close, Shape::Line("CLIENT_ERROR line too long"))),
    })
}

/// Takes a line without its ending, or else as many whole words as [`MAX_LINE`] allows. Says
/// whether the line has ended.
fn take_piece(input: &mut BytesMut) -> Option<(Bytes, bool)> {
    let window = &input[..input.len().min(MAX_LINE)];
    if let Some(end) = memchr::memchr(b'\n', window) {
        let mut line = input.split_to(end + 1).freeze();
        line.truncate(end - usize::from(line[..end].ends_with(b"\r")));
        return Some((line, true));
    }
    if window.len() < MAX_LINE {
        return None;
    }
    let end = memchr::memrchr(b' ', window).map_or(MAX_LINE, |space| space + 1);
    Some((input.split_to(end).freeze(), false))
}
