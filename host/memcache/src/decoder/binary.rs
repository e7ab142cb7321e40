//! Reads a binary request, up to its value.

use super::Head;
use crate::MAX_KEY;
use crate::command::binary::{Echo, Fault, HEADER_BYTES, REQUEST, Verb};
use crate::command::{Command, Credentials, Group, Op, Shape, expiry};
use atoll_model::item::{Action, Count, Delete, Expiry, Get, Mode, Request, Store};
use bytes::{Buf, Bytes, BytesMut};

/// As the expiry of a count, it means that a missing item is not to be made.
const NO_VIVIFY: u32 = u32::MAX;

/// The lengths of a request's parts.
#[derive(Clone, Copy)]
struct Parts {
    extras: usize,
    key: usize,
    value: usize,
}

/// `None` means that more bytes are needed.
pub(super) fn parse(input: &mut BytesMut) -> Option<Head> {
    let mut header = input.get(..HEADER_BYTES)?;
    let (magic, opcode) = (header.get_u8(), header.get_u8());
    let (key, extras) = (usize::from(header.get_u16()), usize::from(header.get_u8()));
    header.advance(3);
    let (body, opaque, version) = (header.get_u32() as usize, header.get_u32(), header.get_u64());
    let (verb, is_quiet) = Verb::of(opcode);
    let mut echo = Echo { opcode, opaque, verb, is_quiet, key: Bytes::new() };

    // After a header that makes no sense, nothing tells where the next one starts.
    if magic != REQUEST {
        return Some(Head::Whole(Command::new(Op::Close, Shape::Silent)));
    }
    let Some(value) = body.checked_sub(key + extras) else {
        return Some(Head::Whole(echo.refuse(Op::Close, Fault::Unknown)));
    };
    if key > MAX_KEY || !verb.fits(Parts { extras, key, value }) {
        return Some(Head::Whole(echo.refuse(Op::Close, Fault::Invalid)));
    }
    input.get(..HEADER_BYTES + extras + key)?;
    let key = input.split_to(HEADER_BYTES + extras + key).freeze();
    let (extras, key) = (&key[HEADER_BYTES..][..extras], key.slice(HEADER_BYTES + extras..));

    let op = match verb {
        Verb::Quit => Op::Close,
        Verb::Flush => Op::Flush(take_expiry(&mut &*extras)),
        Verb::Stat => match Group::op(&key) {
            Some(op) => op,
            None => return Some(Head::Whole(echo.refuse(Op::Nothing, Fault::Missing))),
        },
        Verb::Login if key == "PLAIN" => Op::Login(Credentials::default()),
        Verb::Login | Verb::LoginStep => {
            return Some(Head::Skip(
                Command::new(Op::Login(Credentials::default()), Shape::Binary(echo)),
                value,
            ));
        }
        Verb::Refused(fault) => return Some(Head::Skip(echo.refuse(Op::Nothing, fault), value)),
        _ => {
            if matches!(verb, Verb::Get { with_key: true, .. }) {
                echo.key = key.clone();
            }
            let action = verb.action(extras, Some(version).filter(|&version| version != 0));
            action.map_or(Op::Nothing, |action| Op::Item(Request { key, action }))
        }
    };
    let command = Command::new(op, Shape::Binary(echo));
    Some(if value > 0 { Head::Value(command, value) } else { Head::Whole(command) })
}

/// Reads SASL's PLAIN message: a name to act as, which is not used, a name and a password.
pub fn plain(message: &[u8]) -> Credentials {
    let mut fields = message.split(|&byte| byte == 0).skip(1).map(<[u8]>::to_vec);
    match (fields.next(), fields.next()) {
        (Some(user), Some(password)) => Credentials { user, password },
        _ => Credentials::default(),
    }
}

fn take_expiry(extras: &mut &[u8]) -> Expiry {
    expiry(extras.try_get_u32().unwrap_or(0).into())
}

impl Echo {
    fn refuse(self, op: Op, fault: Fault) -> Command {
        Command::new(op, Shape::Binary(Self { verb: Verb::Refused(fault), ..self }))
    }
}

impl Verb {
    fn fits(self, Parts { extras, key, value }: Parts) -> bool {
        let shape = (extras, key > 0, value > 0);
        match self {
            Self::Get { touches: false, .. } | Self::Delete => shape == (0, true, false),
            Self::Get { .. } | Self::Touch => shape == (4, true, false),
            Self::Store(Mode::Append | Mode::Prepend) | Self::Login | Self::LoginStep => {
                extras == 0 && key > 0
            }
            Self::Store(_) => extras == 8 && key > 0,
            Self::Count { .. } => shape == (20, true, false),
            Self::Flush => matches!(shape, (0 | 4, false, false)),
            Self::Stat => extras == 0 && value == 0,
            Self::Quit | Self::Noop | Self::Version | Self::Mechanisms => {
                shape == (0, false, false)
            }
            Self::Refused(_) => true,
        }
    }

    /// What it does to its key, if it has one. `extras` fit it.
    fn action(self, mut extras: &[u8], if_version: Option<u64>) -> Option<Action> {
        Some(match self {
            Self::Get { .. } | Self::Touch => Action::Get(Get {
                with_value: self != Self::Touch,
                touch: (!extras.is_empty()).then(|| take_expiry(&mut extras)),
                ..Get::default()
            }),
            Self::Store(mode) => Action::Store(Store {
                // With a version, an add is a compare-and-swap like any other.
                mode: if mode == Mode::Add && if_version.is_some() { Mode::Set } else { mode },
                flags: extras.try_get_u32().unwrap_or(0),
                expiry: take_expiry(&mut extras),
                if_version,
                ..Store::default()
            }),
            Self::Delete => Action::Delete(Delete { if_version, ..Delete::default() }),
            Self::Count { is_down } => {
                let (delta, initial, seconds) =
                    (extras.get_u64(), extras.get_u64(), extras.get_u32());
                let vivify = (seconds != NO_VIVIFY).then(|| (initial, expiry(seconds.into())));
                Action::Count(Count { delta, is_down, if_version, vivify, ..Count::default() })
            }
            _ => return None,
        })
    }
}
