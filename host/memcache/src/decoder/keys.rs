//! `get`, `gets`, `gat` and `gats`, whose lines may be of any length.

use super::{BAD_EXPIRY, BAD_LINE, UNKNOWN};
use crate::MAX_KEY;
use crate::command::{Command, Op, Shape, expiry};
use crate::words::{Words, number};
use atoll_model::item::{Action, Expiry, Get};
use bytes::{Buf, Bytes};

/// A get that is being read, a piece of its line at a time.
pub struct Keys {
    with_version: bool,
    touch: Option<Expiry>,
    /// What is left of the piece.
    keys: Bytes,
    /// Whether the line ends with this piece.
    pub is_last: bool,
    fault: Option<&'static str>,
}

impl Keys {
    /// `None` if the line is another command.
    pub fn parse(line: &Bytes, is_last: bool) -> Option<Self> {
        let mut words = Words(line);
        let (with_version, touches) = match words.next()? {
            b"get" => (false, false),
            b"gets" => (true, false),
            b"gat" => (false, true),
            b"gats" => (true, true),
            _ => return None,
        };
        let mut fault = (is_last && words.0.iter().all(|&byte| byte == b' ')).then_some(UNKNOWN);
        let touch = touches.then(|| words.next().and_then(number).map(expiry)).flatten();
        if touches && touch.is_none() {
            fault = fault.or(Some(BAD_EXPIRY));
        }
        let mut keys = Self { with_version, touch, keys: Bytes::new(), is_last, fault };
        keys.refill(line.slice_ref(words.0), is_last);
        Some(keys)
    }

    pub fn refill(&mut self, piece: Bytes, is_last: bool) {
        if piece.len() > MAX_KEY && Words(&piece).any(|key| key.len() > MAX_KEY) {
            self.fault = self.fault.or(Some(BAD_LINE));
        }
        self.is_last = is_last;
        if self.fault.is_none() {
            self.keys = piece;
        }
    }

    /// The command for the next key of the piece.
    pub fn next_get(&mut self) -> Option<Command> {
        let mut words = Words(&self.keys);
        let key = self.keys.slice_ref(words.next()?);
        self.keys.advance(self.keys.len() - words.0.len());
        let get = Get { with_value: true, touch: self.touch, ..Get::default() };
        let shape = Shape::Value { key: key.clone(), with_version: self.with_version };
        Some(Command::item(key, Action::Get(get), shape))
    }

    /// The command that ends the reply, unless more pieces are to be read.
    pub fn end(&self) -> Option<Command> {
        let line = self.fault.or(self.is_last.then_some("END"))?;
        Some(Command::new(Op::Nothing, Shape::End(line)))
    }
}
