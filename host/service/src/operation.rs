//! What to do in one transaction, in a form that can be sent to another node.

use crate::Ranged;
use atoll_model::api::Isolation;
use atoll_model::item::Request;
use atoll_model::{CellKey, Code, Error, Payload, Principal, Result, Run, Version};
use atoll_txn::Transaction;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// One transaction.
#[derive(Serialize, Deserialize)]
pub struct Operation {
    pub work: Work,
    pub once: Option<IdempotencyKey>,
}

#[derive(Serialize, Deserialize)]
pub enum Work {
    One(Step),
    /// Steps that commit together. The reply is the list of theirs.
    All(Vec<Step>),
}

impl Work {
    pub fn steps(&self) -> &[Step] {
        match self {
            Self::One(step) => std::slice::from_ref(step),
            Self::All(steps) => steps,
        }
    }
}

/// An idempotency key, and a hash of the request that it came with.
#[derive(Clone, Serialize, Deserialize)]
pub struct IdempotencyKey {
    pub key: Bytes,
    pub fingerprint: Bytes,
}

impl IdempotencyKey {
    /// The reply of the request that has committed under this key, if one has.
    pub(crate) async fn recall(&self, transaction: &mut Transaction) -> Result<Option<Bytes>> {
        transaction.recall(&self.key, &self.fingerprint).await
    }
}

#[derive(Serialize, Deserialize)]
pub enum Step {
    Call(Call),
    Get {
        key: Bytes,
    },
    Set {
        key: Bytes,
        value: Value,
        ttl_ms: Option<u64>,
        condition: Option<Box<Condition>>,
        /// In place of `ttl_ms`. It may have passed.
        expires_at_ms: Option<u64>,
    },
    Delete {
        key: Bytes,
        condition: Option<Box<Condition>>,
    },
    Add {
        key: Bytes,
        delta: i64,
    },
    Check {
        key: Bytes,
        expected: Expected,
    },
    /// A request of the memcached frontend. The reply is its outcome.
    Item(Box<Request>),
    /// One transaction of a `flush_all`. The reply is the start of the next, if one is needed.
    Flush {
        start: Option<CellKey>,
        at_ms: Option<u64>,
    },
    /// The call of a schedule, if it is due.
    Due {
        id: String,
        isolation: Isolation,
    },
    Ranged(Box<Ranged>),
    /// Holds if `owner` has some of the lock `name`.
    CheckLock {
        name: Bytes,
        owner: Bytes,
    },
}

impl Step {
    /// How many objects it visits, if it checks a range.
    pub fn objects_checked(&self) -> u64 {
        let Self::Ranged(ranged) = self else { return 0 };
        if let Ranged::Check { count, .. } = **ranged { count } else { 0 }
    }

    pub(crate) fn key_to_get(&self) -> Option<&[u8]> {
        if let Self::Get { key } = self { Some(key) } else { None }
    }

    /// Whether it is sure to write nothing.
    pub fn only_reads(&self) -> bool {
        match self {
            Self::Get { .. } | Self::Check { .. } | Self::CheckLock { .. } => true,
            Self::Item(request) => !request.action.is_write(),
            Self::Ranged(ranged) => !matches!(**ranged, Ranged::Write { .. }),
            _ => false,
        }
    }
}

/// A function of a guest, with what it is given.
#[derive(Clone, Serialize, Deserialize)]
pub struct Call {
    pub module: Arc<str>,
    pub function: Arc<str>,
    pub argument: Payload,
    pub isolation: Isolation,
    pub principal: Principal,
}

impl Call {
    /// The same call with another argument.
    pub fn with(&self, argument: Payload) -> Self {
        let (module, function) = (self.module.clone(), self.function.clone());
        Self {
            module,
            function,
            argument,
            isolation: self.isolation,
            principal: self.principal.clone(),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub enum Value {
    Whole(Bytes),
    /// Blocks that an upload has staged.
    Staged(Run),
}

#[derive(Serialize, Deserialize)]
pub enum Expected {
    Version(Version),
    Value(Bytes),
    Exists(bool),
}

/// `If-Match` and `If-None-Match`.
#[derive(Serialize, Deserialize)]
pub struct Condition {
    pub matches: Option<Tags>,
    pub differs: Option<Tags>,
}

#[derive(Serialize, Deserialize)]
pub enum Tags {
    Any,
    Of(Vec<Version>),
}

impl Tags {
    pub fn include(&self, version: Option<Version>) -> bool {
        match self {
            Self::Any => version.is_some(),
            Self::Of(versions) => version.is_some_and(|version| versions.contains(&version)),
        }
    }
}

impl Condition {
    /// Refuses unless it holds of an object with this version, or of a missing one.
    pub fn check(&self, version: Option<Version>) -> Result<()> {
        self.check_matches(version)?;
        let holds = self.differs.as_ref().is_none_or(|tags| !tags.include(version));
        if holds { Ok(()) } else { Err(unmet("If-None-Match", version)) }
    }

    /// As [`Self::check`], for `If-Match` alone.
    pub fn check_matches(&self, version: Option<Version>) -> Result<()> {
        let holds = self.matches.as_ref().is_none_or(|tags| tags.include(version));
        if holds { Ok(()) } else { Err(unmet("If-Match", version)) }
    }
}

fn unmet(header: &str, version: Option<Version>) -> Error {
    let state = version.map_or("does not exist".into(), |version| format!("has version {version}"));
    Error::new(Code::PreconditionFailed, format!("{header} does not hold: the object {state}"))
}

/// The bytes of a step's reply, which are logged and stored. A step with nothing to say has none.
pub mod reply {
    use atoll_model::{Format, Payload, Version};
    use bytes::Bytes;

    const FORMATS: [Format; 4] = [Format::Json, Format::MessagePack, Format::Text, Format::Bytes];
    const NULL: Payload = Payload { format: Format::Json, body: Bytes::from_static(b"null") };

    /// A function's result, and then its format.
    pub fn of_result(result: Payload) -> Bytes {
        if result == NULL {
            return Bytes::new();
        }
        let mut bytes = Vec::from(result.body);
        bytes
            .push(FORMATS.iter().position(|&format| format == result.format).unwrap_or_default()
                as u8);
        bytes.into()
    }

    pub fn result(reply: &Bytes) -> Payload {
        match reply.last().and_then(|&tag| FORMATS.get(usize::from(tag))) {
            Some(&format) => Payload { format, body: reply.slice(..reply.len() - 1) },
            None => NULL,
        }
    }

    /// An object's value and then its version, or nothing if it is missing.
    pub fn of_object(found: Option<(&[u8], Version)>) -> Bytes {
        let join = |(value, version): (&[u8], Version)| [value, &version.0.to_le_bytes()].concat();
        found.map(join).map_or(Bytes::new(), Bytes::from)
    }

    pub fn object(reply: &[u8]) -> Option<(&[u8], Version)> {
        reply
            .split_last_chunk()
            .map(|(value, version)| (value, Version(u64::from_le_bytes(*version))))
    }
}
