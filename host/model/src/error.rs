//! The one error type that travels from any layer to a client.

use serde::{Deserialize, Serialize};
use std::fmt;

/// A result whose error can be shown to a client.
pub type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! codes {
    ($($(#[$doc:meta])* $variant:ident = $word:literal, $status:literal;)*) => {
        /// The kind of an [`Error`].
        #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum Code {
            $($(#[$doc])* $variant,)*
            /// The guest refused the call, with a word of its own choosing.
            Guest(Box<str>),
        }

        impl Code {
            /// The word that clients and guests match on.
            pub fn word(&self) -> &str {
                match self {
                    $(Self::$variant => $word,)*
                    Self::Guest(word) => word,
                }
            }

            /// The HTTP status that goes with it.
            pub fn status(&self) -> u16 {
                match self {
                    $(Self::$variant => $status,)*
                    Self::Guest(_) => 422,
                }
            }
        }
    };
}

codes! {
    /// The request makes no sense as it stands.
    Invalid = "invalid", 400;
    /// The upload is not a module that this host can run.
    InvalidModule = "invalid_module", 400;
    /// No token, or one that is unknown or revoked.
    Unauthorized = "unauthorized", 401;
    /// The token's role does not allow this.
    Forbidden = "forbidden", 403;
    /// No such thing, or none that this token may know of.
    NotFound = "not_found", 404;
    /// The route exists, but not with this method.
    MethodNotAllowed = "method_not_allowed", 405;
    /// The client stopped sending.
    RequestTimeout = "request_timeout", 408;
    /// The request contradicts what exists.
    Conflict = "conflict", 409;
    /// A watch cannot go on from where it was.
    TooFarBehind = "too_far_behind", 410;
    /// An `If-Match`, `If-None-Match` or `check` does not hold.
    PreconditionFailed = "precondition_failed", 412;
    /// A named limit was passed.
    LimitExceeded = "limit_exceeded", 413;
    /// The range starts past the object's end.
    RangeNotSatisfiable = "range_not_satisfiable", 416;
    /// The guest panicked or trapped.
    GuestTrap = "guest_trap", 422;
    /// The guest ran past its deadline.
    GuestTimeout = "guest_timeout", 422;
    /// The guest asked for more memory than it may have.
    GuestMemory = "guest_memory", 422;
    /// Too much is queued. Nothing was done.
    Overloaded = "overloaded", 429;
    /// A fault of the node, not of the request.
    Internal = "internal", 500;
    /// The cluster cannot serve this now. Nothing was done.
    Unavailable = "unavailable", 503;
    /// The commit was sent, and may or may not have taken effect.
    OutcomeUnknown = "outcome_unknown", 504;
    /// Memory, disk or a quota is used up. Nothing was done.
    Full = "full", 507;
    /// The attempt lost its snapshot or a conflict and must start over. Clients never see this.
    Retry = "retry", 503;
    /// A worker's wait for a lock would never end. Only guests see this.
    Deadlock = "deadlock", 409;
}

/// What went wrong: a code for programs, and a message that says what to do next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    /// The kind of failure.
    pub code: Code,
    /// The cause, for people. It may quote a tenant's text.
    pub message: String,
}

impl Error {
    /// An error of the given kind.
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }

    /// A [`Code::Invalid`] error.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Code::Invalid, message)
    }

    /// A [`Code::NotFound`] error.
    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(Code::NotFound, message)
    }

    /// A [`Code::Unavailable`] error.
    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(Code::Unavailable, message)
    }

    /// A [`Code::Internal`] error.
    pub fn internal(message: impl Into<String>) -> Self {
        Self::new(Code::Internal, message)
    }

    /// The signal to start an attempt over.
    pub fn retry() -> Self {
        Self::new(Code::Retry, String::new())
    }

    /// Says that `what` is past the limit of the setting named `setting`.
    pub fn limit(what: impl fmt::Display, setting: &str, limit: impl fmt::Display) -> Self {
        Self::new(Code::LimitExceeded, format!("{what} is over the limit: {setting} is {limit}"))
    }

    /// Whether this ends the attempt, as opposed to refusing one operation within it. A guest is
    /// never shown such an error.
    pub fn ends_attempt(&self) -> bool {
        matches!(self.code, Code::Retry | Code::Unavailable | Code::Overloaded | Code::Internal)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.code.word(), self.message)
    }
}

impl std::error::Error for Error {}
