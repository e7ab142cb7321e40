//! Writes and reads one file, in bounded memory.

use crate::Location;
use crate::local::PrivateFile;
use crate::multipart::Multipart;
use anyhow::{Result, anyhow};
use atoll_model::backup::Header;
use bytes::Bytes;
use object_store::ObjectStoreExt;

const RANGE_BYTES: u64 = 4 << 20;

/// A backup on its way to a location. It appears, in place of any other file, only when it is finished.
pub struct Sink(Target);

enum Target {
    Local(Location, PrivateFile),
    Bucket(Multipart),
}

fn unwritable(location: &Location, error: std::io::Error) -> anyhow::Error {
    anyhow!("cannot write {location}: {error}")
}

impl Sink {
    /// For the backup that starts with `header`. It writes nothing yet, not even that.
    pub fn new(location: Location, header: &Header) -> Result<Self> {
        if location.local_path().is_none() {
            return Ok(Self(Target::Bucket(Multipart::new(location, header.space_bytes))));
        }
        let file = PrivateFile::new(&location.path).map_err(|it| location.failed("write", it))?;
        Ok(Self(Target::Local(location, file)))
    }

    /// Adds bytes.
    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        match &mut self.0 {
            Target::Local(at, file) => file.write(bytes).await.map_err(|it| unwritable(at, it)),
            Target::Bucket(upload) => upload.write(bytes).await,
        }
    }

    /// Makes the file appear, and waits until it is stored safely.
    pub async fn finish(&mut self) -> Result<()> {
        match &mut self.0 {
            Target::Local(at, file) => file.finish().await.map_err(|it| unwritable(at, it)),
            Target::Bucket(upload) => upload.finish().await,
        }
    }

    /// Deletes what has been written, unless it is finished.
    pub async fn close(self) {
        match self.0 {
            Target::Local(_, file) => file.close().await,
            Target::Bucket(upload) => upload.close().await,
        }
    }
}

/// A file on its way from a location. Each range is a request of its own, and can be retried.
pub struct Source {
    location: Location,
    size: u64,
    offset: u64,
}

impl Source {
    pub(crate) fn new(location: Location, size: u64) -> Self {
        Self { location, size, offset: 0 }
    }

    /// `None` if there is no such file.
    pub(crate) async fn open(location: &Location) -> Result<Option<Self>> {
        match location.store.head(&location.path).await {
            Ok(found) => Ok(Some(Self::new(location.clone(), found.size))),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(location.failed("read", error)),
        }
    }

    /// The file that it reads.
    pub fn location(&self) -> &Location {
        &self.location
    }

    pub(crate) fn name(&self) -> &str {
        self.location.path.filename().unwrap_or_default()
    }

    /// The file's length in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The next bytes, or `None` at the end.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        let chunk = self.read(self.offset, RANGE_BYTES).await?;
        self.offset += chunk.len() as u64;
        Ok(Some(chunk).filter(|chunk| !chunk.is_empty()))
    }

    /// Up to `length` bytes from `offset` on.
    pub(crate) async fn read(&self, offset: u64, length: u64) -> Result<Bytes> {
        let range = offset..self.size.min(offset + length);
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let read = self.location.store.get_range(&self.location.path, range).await;
        read.map_err(|error| self.location.failed("read", error))
    }
}
