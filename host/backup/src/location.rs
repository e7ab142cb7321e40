//! Where backups are: a `file://` or `s3://` URL.

use anyhow::{Context, Result, anyhow, bail, ensure};
use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

/// A file or a folder, which need not exist.
#[derive(Clone)]
pub struct Location {
    pub(crate) store: Arc<dyn ObjectStore>,
    /// `None` on this machine.
    bucket: Option<String>,
    pub(crate) path: Path,
    /// Whether it can only mean a folder.
    pub(crate) is_folder: bool,
}

impl Location {
    /// Reads a URL. For S3 it also reads the `AWS_*` variables, but sends nothing.
    pub fn parse(url: &str) -> Result<Self> {
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let decoded = percent_encoding::percent_decode_str(rest).decode_utf8();
        let decoded =
            decoded.with_context(|| format!("{url:?} has an escape that is not UTF-8"))?;
        let rest: &str = &decoded;
        let unfit =
            |error: object_store::path::Error| anyhow!("{url:?} cannot name a backup: {error}");
        match scheme.to_ascii_lowercase().as_str() {
            "file" => {
                let path = rest.strip_prefix("localhost").unwrap_or(rest);
                ensure!(
                    path.starts_with('/'),
                    "{url:?} lacks a whole path, as in file:///var/backups"
                );
                let resolved = resolve(path.as_ref());
                Ok(Self {
                    store: Arc::new(LocalFileSystem::new().with_fsync(true)),
                    bucket: None,
                    path: Path::from_absolute_path(&resolved).map_err(unfit)?,
                    is_folder: path.ends_with('/') || resolved.is_dir(),
                })
            }
            "s3" => {
                let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
                Ok(Self {
                    path: Path::parse(key).map_err(unfit)?,
                    store: Arc::new(crate::s3::open(bucket)?),
                    bucket: Some(bucket.into()),
                    is_folder: key.is_empty() || key.ends_with('/'),
                })
            }
            _ => bail!("{url:?} is neither file:///PATH nor s3://BUCKET/PATH"),
        }
    }

    /// Whether the URL ends with `/`, or names a bucket or a local folder that exists.
    pub fn is_folder(&self) -> bool {
        self.is_folder
    }

    /// What lies in it under `name`.
    pub(crate) fn child(&self, name: &str, is_folder: bool) -> Self {
        Self { path: self.path.clone().join(name), is_folder, ..self.clone() }
    }

    /// Its path, if it is on this machine.
    pub(crate) fn local_path(&self) -> Option<PathBuf> {
        self.bucket.is_none().then(|| format!("/{}", self.path).into())
    }

    /// The library's errors quote their causes, so the chain would say everything twice.
    pub(crate) fn failed(&self, verb: &str, error: object_store::Error) -> anyhow::Error {
        anyhow!("cannot {verb} {self}: {error}")
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.path.as_ref().replace('%', "%25");
        match &self.bucket {
            Some(bucket) => write!(formatter, "s3://{bucket}/{path}"),
            None => write!(formatter, "file:///{path}"),
        }
    }
}

/// Follows links and `..` in the part of a path that exists, as the library takes no `..`.
fn resolve(path: &std::path::Path) -> PathBuf {
    let resolved = path.ancestors().find_map(|start| {
        let rest = path.strip_prefix(start).ok()?;
        Some(start.canonicalize().ok()?.components().chain(rest.components()).collect())
    });
    resolved.unwrap_or_else(|| path.into())
}
