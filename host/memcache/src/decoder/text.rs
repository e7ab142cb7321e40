//! Reads a command line other than a get.

use super::{BAD_EXPIRY, BAD_LINE, Head, UNKNOWN, complaint, meta};
use crate::MAX_KEY;
use crate::command::text::Verb;
use crate::command::{self, Command, Group, Op, Shape, expiry};
use crate::words::{Words, number};
use atoll_model::item::{Action, Count, Delete, Get, Mode, Request, Store};
use bytes::Bytes;

/// One more than any classic command takes.
const ARGUMENTS: usize = 7;
const BAD_DELETE: &str = "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]";
const BAD_DELTA: &str = "CLIENT_ERROR invalid numeric delta argument";
const NOT_SERVED: &str = "CLIENT_ERROR Atoll does not serve commands that administer memcached";

/// A command line, past its name.
struct Line<'a> {
    bytes: &'a Bytes,
    arguments: &'a [&'a [u8]],
}

type Parsed<T> = Result<T, &'static str>;

pub(super) fn parse(bytes: &Bytes) -> Head {
    let mut words = Words(bytes);
    let name = words.next().unwrap_or_default();
    if let Some(verb) = command::meta::Verb::named(name) {
        return meta::parse(verb, bytes, words);
    }
    let mut arguments = [&[][..]; ARGUMENTS];
    let count = arguments.iter_mut().zip(words).map(|(slot, word)| *slot = word).count();
    let line = Line { bytes, arguments: &arguments[..count] };
    Head::Whole(match (name, line.arguments) {
        (b"set", _) if matches!(count, 4 | 5) => return line.store(Mode::Set, false),
        (b"add", _) if matches!(count, 4 | 5) => return line.store(Mode::Add, false),
        (b"replace", _) if matches!(count, 4 | 5) => return line.store(Mode::Replace, false),
        (b"append", _) if matches!(count, 4 | 5) => return line.store(Mode::Append, false),
        (b"prepend", _) if matches!(count, 4 | 5) => return line.store(Mode::Prepend, false),
        (b"cas", _) if matches!(count, 5 | 6) => return line.store(Mode::Set, true),
        (b"delete", [_]) => line.delete(Shape::Text(Verb::Delete), true),
        (b"delete", [_, rest @ ..]) if count <= 3 => {
            let is_sound = matches!(rest, [b"0" | b"noreply"] | [b"0", b"noreply"]);
            line.delete(line.shape(Shape::Text(Verb::Delete)), is_sound)
        }
        (b"incr" | b"decr", [_, delta, ..]) if count <= 3 => {
            let is_down = name == b"decr";
            let count = |delta| Action::Count(Count { delta, is_down, ..Count::default() });
            line.item(Verb::Count, number(delta).map(count).ok_or(BAD_DELTA))
        }
        (b"touch", [_, seconds, ..]) if count <= 3 => {
            let touch =
                |seconds| Action::Get(Get { touch: Some(expiry(seconds)), ..Get::default() });
            line.item(Verb::Touch, number(seconds).map(touch).ok_or(BAD_EXPIRY))
        }
        (b"flush_all", [] | [b"noreply"]) => line.ok(Ok(Op::Flush(expiry(0)))),
        (b"flush_all", [delay] | [delay, _]) => {
            line.ok(number(delay).map(|seconds| Op::Flush(expiry(seconds))).ok_or(BAD_EXPIRY))
        }
        // A tenant has no say in what a node logs.
        (b"verbosity", [level] | [level, _]) => {
            line.ok(number(level).map(|_: u32| Op::Nothing).ok_or(BAD_LINE))
        }
        (b"stats", [b"cachedump" | b"conns" | b"detail", ..]) => Command::line(NOT_SERVED),
        (b"stats", _) => match Group::op(arguments[0]) {
            Some(Op::ResetStats) => Command::new(Op::ResetStats, Shape::Line("RESET")),
            Some(op) => Command::new(op, Shape::Text(Verb::Stats)),
            None => Command::line(UNKNOWN),
        },
        (b"version", _) => Command::new(Op::Nothing, Shape::Version),
        (b"mn", _) => Command::line("MN"),
        (b"quit", _) => Command::new(Op::Close, Shape::Silent),
        (
            b"cache_memlimit" | b"extstore" | b"lru" | b"lru_crawler" | b"misbehave"
            | b"refresh_certs" | b"shutdown" | b"slabs" | b"watch",
            _,
        ) => Command::line(NOT_SERVED),
        // A browser can be led to post commands here, so nothing after its first line is read.
        (_, [.., last]) if last.starts_with(b"HTTP/") => Command::new(
            Op::Close,
            Shape::Line("CLIENT_ERROR this port speaks memcached, not HTTP"),
        ),
        _ => Command::line(UNKNOWN),
    })
}

impl Line<'_> {
    /// `shape`, unless the client wants no reply.
    fn shape(&self, shape: Shape) -> Shape {
        if matches!(self.arguments, [.., b"noreply"]) { Shape::Silent } else { shape }
    }

    fn request(&self, action: Parsed<Action>) -> Parsed<Op> {
        let key = self.arguments.first().filter(|key| key.len() <= MAX_KEY).ok_or(BAD_LINE)?;
        Ok(Op::Item(Request { key: self.bytes.slice_ref(key), action: action? }))
    }

    fn item(&self, verb: Verb, action: Parsed<Action>) -> Command {
        command(self.request(action), self.shape(Shape::Text(verb)))
    }

    fn ok(&self, op: Parsed<Op>) -> Command {
        command(op, self.shape(Shape::Line("OK")))
    }

    fn delete(&self, shape: Shape, is_sound: bool) -> Command {
        let action = is_sound.then(|| Action::Delete(Delete::default()));
        command(self.request(action.ok_or(BAD_DELETE)), shape)
    }

    fn store(&self, mode: Mode, has_version: bool) -> Head {
        let store = || {
            let (flags, seconds) = (number(self.arguments[1])?, number(self.arguments[2])?);
            let if_version = if has_version { Some(number(self.arguments[4])?) } else { None };
            let expiry = expiry(seconds);
            Some(Action::Store(Store { mode, flags, expiry, if_version, ..Store::default() }))
        };
        let shape = self.shape(Shape::Text(Verb::Store));
        match (number::<u32>(self.arguments[3]), self.request(store().ok_or(BAD_LINE))) {
            (None, _) => Head::Whole(complaint(&shape, BAD_LINE)),
            // The value of a refused write must not be taken for commands.
            (Some(length), Err(fault)) => Head::Skip(complaint(&shape, fault), length as usize),
            (Some(length), Ok(op)) => Head::Value(Command::new(op, shape), length as usize),
        }
    }
}

fn command(op: Parsed<Op>, shape: Shape) -> Command {
    match op {
        Ok(op) => Command::new(op, shape),
        Err(fault) => complaint(&shape, fault),
    }
}
