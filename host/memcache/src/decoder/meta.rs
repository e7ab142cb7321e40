//! Turns a meta command into an action.

use super::flags::{Flags, LONG_OPAQUE};
use super::{BAD_LINE, Head, UNKNOWN};
use crate::MAX_KEY;
use crate::command::meta::{Echo, Verb};
use crate::command::{Command, Shape};
use crate::words::{Words, number};
use atoll_model::item::{Action, Count, Delete, Get, Mode, Store};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;

/// `words` is what follows the command's name in `line`.
pub(super) fn parse(verb: Verb, line: &Bytes, mut words: Words<'_>) -> Head {
    let Some(key) = words.next() else {
        return Head::Whole(Command::line(if verb == Verb::Debug { BAD_LINE } else { UNKNOWN }));
    };
    let key = line.slice_ref(key);
    if verb != Verb::Set {
        return Head::Whole(
            command(verb, key, line.slice_ref(words.0)).unwrap_or_else(Command::line),
        );
    }
    let Some(length) = words.next().and_then(number::<u32>) else {
        return Head::Whole(Command::line(BAD_LINE));
    };
    match command(verb, key, line.slice_ref(words.0)) {
        Ok(command) => Head::Value(command, length as usize),
        Err(fault) => Head::Skip(Command::line(fault), length as usize),
    }
}

fn command(verb: Verb, sent_key: Bytes, sent_flags: Bytes) -> Result<Command, &'static str> {
    if sent_key.len() > MAX_KEY {
        return Err(BAD_LINE);
    }
    let reword = |fault| match verb {
        Verb::Delete | Verb::Arithmetic if fault != LONG_OPAQUE => {
            "CLIENT_ERROR invalid or duplicate flag"
        }
        _ => fault,
    };
    let flags = Flags::parse(Words(&sent_flags)).map_err(reword)?;
    let key = if flags.has(b'b') {
        let decoded = BASE64_STANDARD.decode(&sent_key);
        decoded.map_err(|_| reword("CLIENT_ERROR error decoding key"))?.into()
    } else {
        sent_key.clone()
    };
    let action = match verb {
        Verb::Get => Action::Get(get(&flags)),
        Verb::Set => Action::Store(store(&flags)?),
        Verb::Delete => Action::Delete(delete(&flags)),
        Verb::Arithmetic => Action::Count(count(&flags)?),
        Verb::Debug => Action::Get(Get { is_peek: true, ..Get::default() }),
    };
    let echo = Echo {
        verb,
        key: sent_key,
        flags: sent_flags,
        is_base64: flags.has(b'b'),
        is_quiet: flags.has(b'q'),
        with_value: flags.has(b'v') && matches!(verb, Verb::Get | Verb::Arithmetic),
        known_version: flags.if_version.filter(|_| verb == Verb::Get),
    };
    Ok(Command::item(key, action, Shape::Meta(echo)))
}

fn get(flags: &Flags) -> Get {
    Get {
        with_value: flags.has(b'v'),
        is_peek: flags.has(b'u'),
        touch: flags.touch,
        claims_stale: true,
        claims_below_s: flags.recache_s,
        vivify: flags.vivified(),
        claims_before_touch: flags.precedes(b'R', b'T'),
        gives_prior_expiry: flags.wants_prior_expiry(),
        new_version: flags.new_version,
    }
}

fn store(flags: &Flags) -> Result<Store, &'static str> {
    let mode = match flags.mode {
        None | Some(b'S') => Mode::Set,
        Some(b'E') => Mode::Add,
        Some(b'R') => Mode::Replace,
        Some(b'A') => Mode::Append,
        Some(b'P') => Mode::Prepend,
        Some(_) => return Err("CLIENT_ERROR invalid mode for ms M token"),
    };
    let joins = matches!(mode, Mode::Append | Mode::Prepend);
    let vivify = flags.vivify.filter(|_| joins);
    Ok(Store {
        value: Bytes::new(),
        mode,
        flags: flags.client_flags,
        expiry: vivify.or(flags.touch).unwrap_or_default(),
        if_version: flags.if_version.filter(|&version| version != 0 || !joins),
        allows_stale: flags.has(b'I'),
        vivifies: vivify.is_some(),
        new_version: flags.new_version,
    })
}

fn delete(flags: &Flags) -> Delete {
    Delete {
        if_version: flags.if_version,
        invalidates: flags.has(b'I'),
        empties: flags.has(b'x').then_some(flags.client_flags),
        touch: flags.touch,
        new_version: flags.new_version,
    }
}

fn count(flags: &Flags) -> Result<Count, &'static str> {
    Ok(Count {
        delta: flags.delta,
        is_down: match flags.mode {
            None | Some(b'I' | b'+') => false,
            Some(b'D' | b'-') => true,
            Some(_) => return Err("CLIENT_ERROR invalid mode for ma M token"),
        },
        if_version: flags.if_version.filter(|&version| version != 0),
        vivify: flags.vivified().map(|expiry| (flags.initial, expiry)),
        touch: flags.touch,
        gives_prior_expiry: flags.wants_prior_expiry(),
        new_version: flags.new_version,
    })
}
