//! The error that a function returns to refuse a call.

use std::borrow::Cow;
use std::fmt;

/// A result whose error rolls the transaction back.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a function or an operation failed. If a function returns one, its caller gets status 422
/// with this code and message.
///
/// `?` turns any [`std::error::Error`] into one, which is why this type cannot be one itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    code: Cow<'static, str>,
    message: String,
}

impl Error {
    /// An error with the code `guest_error`.
    pub fn new(message: impl Into<String>) -> Self {
        Self::with_code("guest_error", message)
    }

    /// An error with a code for callers to match on: up to 64 letters, digits, `_`, `-` or `.`.
    pub fn with_code(code: impl Into<Cow<'static, str>>, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into() }
    }

    /// The word to match on.
    pub fn code(&self) -> &str {
        &self.code
    }

    /// What happened, for people.
    pub fn message(&self) -> &str {
        &self.message
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.code, self.message)
    }
}

impl<E: std::error::Error> From<E> for Error {
    fn from(error: E) -> Self {
        let causes = std::iter::successors(error.source(), |cause| cause.source());
        Self::new(causes.fold(error.to_string(), |message, cause| format!("{message}: {cause}")))
    }
}

/// Returns an [`Error`] with a formatted message, and optionally a code.
///
/// ```
/// fn order(item: &str) -> atoll_sdk::Result<()> {
///     atoll_sdk::bail!(code = "sold_out", "there is no {item} left");
/// }
/// assert_eq!(order("tea").unwrap_err().to_string(), "sold_out: there is no tea left");
/// ```
#[macro_export]
macro_rules! bail {
    (code = $code:expr, $($message:tt)+) => {
        return ::std::result::Result::Err($crate::Error::with_code($code, ::std::format!($($message)+)))
    };
    ($($message:tt)+) => {
        return ::std::result::Result::Err($crate::Error::new(::std::format!($($message)+)))
    };
}

/// Does as [`bail!`] unless a condition holds.
///
/// ```
/// fn pay(amount: i64) -> atoll_sdk::Result<()> {
///     atoll_sdk::ensure!(amount > 0, "{amount} is not positive");
///     Ok(())
/// }
/// assert_eq!(pay(-1).unwrap_err().code(), "guest_error");
/// ```
#[macro_export]
macro_rules! ensure {
    ($condition:expr, $($error:tt)+) => {
        if !$condition {
            $crate::bail!($($error)+);
        }
    };
}
