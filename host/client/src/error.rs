//! How a request fails, and whether it may have taken effect all the same.

use atoll_model::api::ErrorBody;
use std::fmt;
use std::time::Duration;

/// The result of a request.
pub type Result<T> = std::result::Result<T, Error>;

/// How much of a reply that is not Atoll's goes into a message.
const QUOTED_BYTES: usize = 200;

/// Where a request failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The caller's input is at fault: a URL, a name or a file.
    Input,
    /// No connection was made, so nothing was sent.
    Unreachable,
    /// The connection broke or fell silent before the whole reply arrived.
    Broken,
    /// The node replied with an error.
    Status { status: u16, code: String },
    /// A guest's `wasi:http` handler ran, and its reply is not a success or was cut short. The
    /// status is the handler's own, and means nothing to the host.
    Handler { status: u16, has_committed: bool },
    /// The request succeeded, but its reply does not have the expected shape.
    Reply,
}

/// A failed request.
#[derive(Clone, Debug)]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
    pub(crate) in_doubt: bool,
    pub(crate) retry_after: Option<Duration>,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let in_doubt =
            matches!(kind, ErrorKind::Reply | ErrorKind::Handler { has_committed: true, .. });
        Self { kind, message: message.into(), in_doubt, retry_after: None }
    }

    pub(crate) fn input(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Input, message)
    }

    pub(crate) fn from_reply(url: &str, status: u16, body: &[u8]) -> Self {
        let (code, message) = match serde_json::from_slice::<ErrorBody>(body) {
            Ok(body) => (body.error.code, body.error.message),
            Err(_) if body.is_empty() => (format!("http_{status}"), format!("{url} said {status}")),
            Err(_) => {
                let body = quote(body);
                let message = format!("{url} said {status} {body}; is it an Atoll node's URL?");
                (format!("http_{status}"), message)
            }
        };
        Self::new(ErrorKind::Status { status, code }, message)
    }

    /// The HTTP status, if a node replied with an error. A handler's is in [`ErrorKind::Handler`].
    pub fn status(&self) -> Option<u16> {
        match self.kind {
            ErrorKind::Status { status, .. } => Some(status),
            _ => None,
        }
    }

    /// The node's error code, or the client's own name for a failure that has no reply.
    pub fn code(&self) -> &str {
        match &self.kind {
            ErrorKind::Input => "invalid",
            ErrorKind::Unreachable => "unreachable",
            ErrorKind::Broken => "no_reply",
            ErrorKind::Status { code, .. } => code,
            ErrorKind::Handler { .. } => "handler",
            ErrorKind::Reply => "unexpected_reply",
        }
    }

    /// Whether some attempt of the request may have taken effect. If not, it never will.
    pub fn may_have_committed(&self) -> bool {
        self.in_doubt
    }

    /// Whether this one attempt leaves its outcome open.
    pub(crate) fn is_ambiguous(&self) -> bool {
        self.kind == ErrorKind::Broken
            || self.status().is_some_and(|status| status >= 500 && !matches!(status, 503 | 507))
    }

    /// Whether another attempt may fare better. 502 is what a proxy says of a dead node.
    pub(crate) fn is_transient(&self) -> bool {
        matches!(self.kind, ErrorKind::Unreachable | ErrorKind::Broken)
            || matches!(self.status(), Some(429 | 502..=504))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)?;
        if self.status().is_some() {
            write!(formatter, " ({})", self.code())?;
        }
        if matches!(self.kind, ErrorKind::Handler { has_committed: true, .. }) {
            formatter.write_str("; what it wrote is committed")?;
        } else if self.in_doubt && self.kind != ErrorKind::Reply {
            formatter.write_str("; it may have taken effect, so check before repeating it")?;
        }
        Ok(())
    }
}

impl std::error::Error for Error {}

/// The start of a body, safe to print.
pub(crate) fn quote(body: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(&body[..body.len().min(QUOTED_BYTES)]))
}
