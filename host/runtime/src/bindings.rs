//! The types of `wit/`, and their conversions to and from the model's.

use atoll_model as model;
use wasmtime::component::{ComponentType, Lower};

mod generated {
    wasmtime::component::bindgen!({
        path: "../../wit",
        world: "guest",
        imports: { default: async | trappable },
        exports: { default: async },
    });
}

pub(crate) use generated::atoll::space::{
    host, identity, jobs, locks, objects, packed, schedule, text, types,
};
pub(crate) use generated::exports::atoll::space::handler;

/// The interface that a guest exports.
pub(crate) const HANDLER: &str = "atoll:space/handler@0.1.0";

/// The interfaces that a guest may import, for error messages.
pub(crate) const OFFERED: &str = "atoll:space/objects@0.1.0 and the rest of that package, WASI \
    0.2 with wasi:http, WASI preview 1, wasi:keyvalue 0.2.0-draft and 0.2.0-draft2, and \
    wasi:logging 0.1.0-draft";

/// A [`handler::Payload`] that borrows its body, which is thus copied only into the guest.
#[derive(ComponentType, Lower)]
#[component(record)]
pub(crate) struct Argument<'a> {
    format: handler::Format,
    body: &'a [u8],
}

impl From<model::Format> for handler::Format {
    fn from(format: model::Format) -> Self {
        match format {
            model::Format::Json => Self::Json,
            model::Format::MessagePack => Self::MessagePack,
            model::Format::Text => Self::Text,
            model::Format::Bytes => Self::Bytes,
        }
    }
}

impl<'a> From<&'a model::Payload> for Argument<'a> {
    fn from(payload: &'a model::Payload) -> Self {
        Self { format: payload.format.into(), body: &payload.body }
    }
}

/// A format as the canonical ABI has it: by its place in the WIT's enum.
pub(crate) fn number_of(format: model::Format) -> u8 {
    handler::Format::from(format) as u8
}

/// A reply of `call` that has been lifted without the WIT's names.
pub(crate) fn from_tuples(
    reply: Result<(u8, Vec<u8>), (String, String)>,
) -> wasmtime::Result<Result<handler::Payload, handler::Failure>> {
    use handler::Format::{Bytes, Json, MessagePack, Text};
    Ok(match reply {
        Ok((number, body)) => {
            let format =
                [Json, MessagePack, Text, Bytes].into_iter().find(|&it| it as u8 == number);
            let unknown = || wasmtime::format_err!("its result has the unknown format {number}");
            Ok(handler::Payload { format: format.ok_or_else(unknown)?, body })
        }
        Err((code, message)) => Err(handler::Failure { code, message }),
    })
}

impl From<handler::Payload> for model::Payload {
    fn from(payload: handler::Payload) -> Self {
        let format = match payload.format {
            handler::Format::Json => model::Format::Json,
            handler::Format::MessagePack => model::Format::MessagePack,
            handler::Format::Text => model::Format::Text,
            handler::Format::Bytes => model::Format::Bytes,
        };
        Self { format, body: payload.body.into() }
    }
}

impl types::Name {
    pub(crate) fn borrowed(&self) -> model::Name<'_> {
        match self {
            Self::Key(key) => model::Name::Key(key),
            Self::Id(id) => model::Name::Id(*id),
        }
    }
}

impl From<model::Error> for types::Error {
    fn from(error: model::Error) -> Self {
        Self { code: error.code.word().to_owned(), message: error.message }
    }
}

impl From<model::Metadata> for objects::Metadata {
    fn from(model::Metadata { size, version, expires_at_ms }: model::Metadata) -> Self {
        Self { size, version: version.0, expires_at_ms }
    }
}

impl From<objects::KeyRange> for model::KeyRange {
    fn from(objects::KeyRange { start, end }: objects::KeyRange) -> Self {
        Self { start, end }
    }
}

impl From<objects::ScanOptions> for model::ScanOptions {
    fn from(options: objects::ScanOptions) -> Self {
        Self {
            reverse: options.contains(objects::ScanOptions::REVERSE),
            keys_only: options.contains(objects::ScanOptions::KEYS_ONLY),
        }
    }
}

impl From<model::Page> for objects::Page {
    fn from(page: model::Page) -> Self {
        let entry = |(key, value)| objects::Entry { key, value };
        Self {
            entries: page.entries.into_iter().map(entry).collect(),
            rest: page.rest.map(|model::KeyRange { start, end }| objects::KeyRange { start, end }),
        }
    }
}

impl From<jobs::Consistency> for model::Level {
    fn from(level: jobs::Consistency) -> Self {
        match level {
            jobs::Consistency::Strict => Self::Strict,
            jobs::Consistency::Snapshot => Self::Snapshot,
            jobs::Consistency::Release => Self::Release,
        }
    }
}

impl From<jobs::Audience> for model::Hint {
    fn from(audience: jobs::Audience) -> Self {
        match audience {
            jobs::Audience::Auto => Self::Auto,
            jobs::Audience::Mine => Self::Mine,
            jobs::Audience::Validator => Self::Validator,
            jobs::Audience::Everyone => Self::Everyone,
        }
    }
}

impl From<locks::Mode> for model::job::LockMode {
    fn from(mode: locks::Mode) -> Self {
        match mode {
            locks::Mode::Shared => Self::Shared,
            locks::Mode::Exclusive => Self::Exclusive,
        }
    }
}
