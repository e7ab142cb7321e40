//! Why an operation is refused.

use std::fmt;

/// A result of the file system's.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation is refused. Most are an `errno`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// `ENOENT`
    NotFound,
    /// `EEXIST`
    Exists,
    /// `ENOTDIR`
    NotDirectory,
    /// `EISDIR`
    IsDirectory,
    /// `ENOTEMPTY`
    NotEmpty,
    /// `ENAMETOOLONG`
    NameTooLong,
    /// `ELOOP`
    Loop,
    /// `EFBIG`
    TooLarge,
    /// `ESTALE`: the inode has been deleted.
    Stale,
    /// `EINVAL`, with the cause.
    Invalid(&'static str),
    /// An object of the file system's is not what this release writes.
    Damaged,
    /// The transaction has refused.
    Store {
        /// A word such as `full` or `forbidden`.
        code: String,
        /// What happened, for people.
        message: String,
    },
}

impl Error {
    /// A word for programs to match on.
    pub fn code(&self) -> &str {
        match self {
            Self::NotFound | Self::Stale => "not_found",
            Self::Exists => "exists",
            Self::NotDirectory => "not_directory",
            Self::IsDirectory => "is_directory",
            Self::NotEmpty => "not_empty",
            Self::NameTooLong | Self::TooLarge => "limit_exceeded",
            Self::Loop | Self::Invalid(_) => "invalid",
            Self::Damaged => "damaged",
            Self::Store { code, .. } => code,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::NotFound => "there is no such file or directory",
            Self::Exists => "it exists already",
            Self::NotDirectory => "it is not a directory",
            Self::IsDirectory => "it is a directory",
            Self::NotEmpty => "the directory is not empty",
            Self::NameTooLong => "a name has at most 255 bytes, and a link's target 4095",
            Self::Loop => "the path leads through more than 40 symbolic links",
            Self::TooLarge => "a file has at most 16 TiB, and is cut by at most 4 GiB at once",
            Self::Stale => "it has been deleted",
            Self::Invalid(cause) => cause,
            Self::Damaged => {
                "an object under .fs/ is damaged, or was written by a later release of Atoll"
            }
            Self::Store { message, .. } => message,
        })
    }
}

impl std::error::Error for Error {}
