//! Writes and reads one file, in bounded memory.

use crate::Location;
use anyhow::{Result, ensure};
use bytes::Bytes;
use object_store::{MultipartUpload, ObjectStoreExt};

/// S3 takes 10,000 parts. They double after each thousand, up to 256 MiB, so a file may have 1.4 TiB.
const FIRST_PART_BYTES: usize = 8 << 20;
const PARTS_PER_SIZE: usize = 1_000;
const MAX_DOUBLINGS: usize = 5;
const MAX_PARTS: usize = 10_000;
const RANGE_BYTES: u64 = 4 << 20;

/// A file on its way to a location. It appears, in place of any other, only when it is finished.
pub struct Sink {
    location: Location,
    buffer: Vec<u8>,
    /// A file that is smaller than a part needs none.
    upload: Option<Box<dyn MultipartUpload>>,
    parts: usize,
}

impl Sink {
    /// Sends nothing yet.
    pub fn new(location: Location) -> Self {
        Self { location, buffer: Vec::new(), upload: None, parts: 0 }
    }

    /// Adds bytes.
    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let part_bytes = FIRST_PART_BYTES << (self.parts / PARTS_PER_SIZE).min(MAX_DOUBLINGS);
            if self.buffer.len() == part_bytes {
                self.send_part().await?;
                continue;
            }
            let fitting;
            (fitting, bytes) = bytes.split_at(bytes.len().min(part_bytes - self.buffer.len()));
            self.buffer.extend_from_slice(fitting);
        }
        Ok(())
    }

    /// Makes the file appear, and waits until it is stored safely.
    pub async fn finish(&mut self) -> Result<()> {
        if self.upload.is_some() {
            self.send_part().await?;
        }
        let Location { store, path, .. } = &self.location;
        let stored = match &mut self.upload {
            Some(upload) => upload.complete().await,
            None => store.put(path, std::mem::take(&mut self.buffer).into()).await,
        };
        stored.map_err(|error| self.location.failed("write", error))?;
        self.upload = None;
        Ok(())
    }

    /// Deletes what has been sent, unless it is finished. S3 would keep and bill the parts.
    pub async fn close(self) {
        if let Some(mut upload) = self.upload {
            _ = upload.abort().await;
        }
    }

    async fn send_part(&mut self) -> Result<()> {
        let location = &self.location;
        ensure!(self.parts < MAX_PARTS, "{location} would have over {MAX_PARTS} parts");
        let failed = |error| location.failed("write", error);
        let upload = match self.upload.take() {
            Some(upload) => upload,
            None => location.store.put_multipart(&location.path).await.map_err(failed)?,
        };
        self.parts += 1;
        let part = std::mem::take(&mut self.buffer).into();
        self.upload.insert(upload).put_part(part).await.map_err(failed)
    }
}

/// A file on its way from a location. Each range is a request of its own, and can be retried.
pub struct Source {
    location: Location,
    size: u64,
    offset: u64,
}

impl Source {
    /// `None` if there is no such file.
    pub(crate) async fn open(location: &Location) -> Result<Option<Self>> {
        match location.store.head(&location.path).await {
            Ok(found) => Ok(Some(Self { location: location.clone(), size: found.size, offset: 0 })),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(location.failed("read", error)),
        }
    }

    /// The file that it reads.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// The file's length in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The next bytes, or `None` at the end.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        let range = self.offset..self.size.min(self.offset + RANGE_BYTES);
        if range.is_empty() {
            return Ok(None);
        }
        self.offset = range.end;
        let read = self.location.store.get_range(&self.location.path, range).await;
        read.map(Some).map_err(|error| self.location.failed("read", error))
    }
}
