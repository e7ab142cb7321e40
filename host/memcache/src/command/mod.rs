//! What a client asks, whichever protocol it speaks, and what it can be answered.

pub(crate) mod binary;
pub(crate) mod meta;
pub(crate) mod text;

use atoll_model::item::{Action, Expiry, Mode, Outcome, Request, Store};
use atoll_model::{Code, Error};
use bytes::Bytes;

/// The longest expiry that counts from now. A larger number is a time since 1970.
const RELATIVE_S: i64 = 30 * 24 * 3600;

/// One request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command {
    /// What to do.
    pub op: Op,
    /// How to reply.
    pub format: ReplyFormat,
}

/// What a command needs of the server. Unless a variant says otherwise, that is [`Reply::Done`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op {
    /// An action on one key, answered by [`Reply::Item`].
    Item(Request),
    /// To drop every item: at this time, or at once if it is [`Expiry::Never`].
    Flush(Expiry),
    /// Figures, answered by [`Reply::Stats`].
    Stats(Group),
    /// To set the counters to 0.
    ResetStats,
    /// To log in.
    Login(Credentials),
    /// A write whose value is being skipped, to be answered with `error`.
    Refuse {
        /// Why.
        error: Error,
        /// The key of a plain set, whose old value a cache should no longer serve.
        outdated: Option<Bytes>,
    },
    /// Nothing: the format has the whole reply.
    Nothing,
    /// To close the connection after the reply. No command follows.
    Close,
}

/// A set of figures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    /// Counters and sizes.
    General,
    /// Limits.
    Settings,
    /// Anything by size class: `items`, `slabs` and `sizes`.
    Classes,
}

/// A name and a password. Both are empty if the client's message was malformed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Credentials {
    pub user: Vec<u8>,
    pub password: Vec<u8>,
}

/// What came of an [`Op`] that did not fail.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// There is nothing to tell.
    Done,
    /// The outcome of an action.
    Item(Outcome),
    /// Names and values.
    Stats(Vec<(&'static str, String)>),
}

/// All that the reply needs to know of its request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplyFormat(pub(crate) Shape);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    Silent,
    /// This line, unless the command fails.
    Line(&'static str),
    Version,
    Text(text::Verb),
    /// One key of a get.
    Value {
        key: Bytes,
        with_version: bool,
    },
    /// The line that ends a get, unless an error has.
    End(&'static str),
    Meta(meta::Echo),
    Binary(binary::Echo),
}

impl Command {
    pub(crate) fn new(op: Op, shape: Shape) -> Self {
        Self { op, format: ReplyFormat(shape) }
    }

    pub(crate) fn item(key: Bytes, action: Action, shape: Shape) -> Self {
        Self::new(Op::Item(Request { key, action }), shape)
    }

    pub(crate) fn line(line: &'static str) -> Self {
        Self::new(Op::Nothing, Shape::Line(line))
    }

    /// Reads it as a connection that must log in does: there, a text `set` has a name and a
    /// password for its value.
    pub fn before_login(self) -> Self {
        let Self {
            op: Op::Item(Request { action: Action::Store(store), .. }),
            format: ReplyFormat(shape @ (Shape::Text(_) | Shape::Silent)),
        } = &self
        else {
            return self;
        };
        if !is_plain_set(store) {
            return self;
        }
        let mut words = crate::words::Words(&store.value).map(<[u8]>::to_vec);
        let credentials = match (words.next(), words.next()) {
            (Some(user), Some(password)) => Credentials { user, password },
            _ => Credentials::default(),
        };
        let shape = if *shape == Shape::Silent { Shape::Silent } else { Shape::Line("STORED") };
        Self::new(Op::Login(credentials), shape)
    }

    /// What it becomes if its value is not read.
    pub(crate) fn refused(self, error: Error) -> Self {
        let outdated = match self.op {
            Op::Item(Request { key, action: Action::Store(store) }) => {
                is_plain_set(&store).then_some(key)
            }
            _ => None,
        };
        Self { op: Op::Refuse { error, outdated }, ..self }
    }
}

impl Group {
    pub(crate) fn op(name: &[u8]) -> Option<Op> {
        Some(match name {
            b"" => Op::Stats(Self::General),
            b"settings" => Op::Stats(Self::Settings),
            b"items" | b"slabs" | b"sizes" => Op::Stats(Self::Classes),
            b"reset" => Op::ResetStats,
            _ => return None,
        })
    }
}

fn is_plain_set(store: &Store) -> bool {
    store.mode == Mode::Set && store.if_version.is_none()
}

/// The refusal of a value over the limit, in the words that clients look for.
pub fn too_large() -> Error {
    Error::new(Code::LimitExceeded, "object too large for cache")
}

/// What an expiry of this many seconds means.
pub(crate) fn expiry(seconds: i64) -> Expiry {
    match seconds {
        ..0 => Expiry::At(0),
        0 => Expiry::Never,
        1..=RELATIVE_S => Expiry::After(seconds as u64 * 1_000),
        _ => Expiry::At(seconds.saturating_mul(1_000) as u64),
    }
}
