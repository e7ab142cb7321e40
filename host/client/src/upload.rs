//! Request bodies: bytes in memory, or a file or reader that is streamed.

use crate::error::{Error, Result};
use bytes::{Bytes, BytesMut};
use futures_util::stream;
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::body::Frame;
use std::io::{self, Cursor};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::Mutex;

const CHUNK_BYTES: usize = 256 << 10;
/// A reader that ends within this is kept in memory, so that it can be sent again.
const KEPT_BYTES: u64 = 1 << 20;

pub(crate) type Body = UnsyncBoxBody<Bytes, io::Error>;
type Reader = Arc<Mutex<Pin<Box<dyn AsyncRead + Send>>>>;

/// The bytes to send. Anything that converts to [`Bytes`] converts to this.
pub struct Upload(Source);

enum Source {
    Memory(Bytes),
    File(PathBuf),
    Once(Reader),
}

impl<T: Into<Bytes>> From<T> for Upload {
    fn from(bytes: T) -> Self {
        Self(Source::Memory(bytes.into()))
    }
}

impl Upload {
    /// Streams a file. A retry reads it again.
    pub async fn file(path: &Path) -> Result<Self> {
        let (file, metadata) = open(path).await?;
        if metadata.is_dir() {
            return Err(Error::input(format!("{} is a folder; name a file", path.display())));
        }
        // Pipes cannot be read twice, and small files include those of /proc, whose sizes lie.
        if !metadata.is_file() || metadata.len() < KEPT_BYTES {
            return Self::reader(file).await;
        }
        Ok(Self(Source::File(path.to_owned())))
    }

    /// Streams a reader. One that gives 1 MiB or more is not retried once sending has begun.
    pub async fn reader(mut reader: impl AsyncRead + Send + Unpin + 'static) -> Result<Self> {
        let mut start = Vec::new();
        let read = (&mut reader).take(KEPT_BYTES).read_to_end(&mut start).await;
        if (read.map_err(|error| unreadable(&error))? as u64) < KEPT_BYTES {
            return Ok(start.into());
        }
        Ok(Self(Source::Once(share(Cursor::new(start).chain(reader)))))
    }

    /// Whether another attempt can follow one that made this progress.
    pub(crate) fn can_repeat(&self, progress: &Progress) -> bool {
        match &self.0 {
            // An attempt that still holds the reader could yet take bytes from it.
            Source::Once(reader) => Arc::strong_count(reader) == 1 && progress.bytes() == 0,
            Source::Memory(_) | Source::File(_) => true,
        }
    }

    /// The body for one attempt, and its length if it is a file's.
    pub(crate) async fn body(&self, progress: &Arc<Progress>) -> Result<(Body, Option<u64>)> {
        Ok(match &self.0 {
            Source::Memory(bytes) => {
                (Full::new(bytes.clone()).map_err(|never| match never {}).boxed_unsync(), None)
            }
            Source::File(path) => {
                let (file, metadata) = open(path).await?;
                let length = metadata.len();
                (streamed(share(file.take(length)), progress.clone()), Some(length))
            }
            Source::Once(reader) => (streamed(reader.clone(), progress.clone()), None),
        })
    }
}

/// How far one attempt's streamed body has come.
#[derive(Default)]
pub(crate) struct Progress {
    bytes: AtomicU64,
    fault: OnceLock<Error>,
}

impl Progress {
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// The failure of the source, which hyper would report as one of the connection.
    pub fn fault(&self) -> Option<Error> {
        self.fault.get().cloned()
    }
}

fn share(reader: impl AsyncRead + Send + 'static) -> Reader {
    Arc::new(Mutex::new(Box::pin(reader)))
}

fn streamed(reader: Reader, progress: Arc<Progress>) -> Body {
    let frames = stream::try_unfold((reader, progress), |(reader, progress)| async move {
        let mut chunk = BytesMut::with_capacity(CHUNK_BYTES);
        let read = reader.lock().await.read_buf(&mut chunk).await;
        let read = read.inspect_err(|error| _ = progress.fault.set(unreadable(error)))?;
        progress.bytes.fetch_add(read as u64, Relaxed);
        Ok((read > 0).then(|| (Frame::data(chunk.freeze()), (reader, progress))))
    });
    StreamBody::new(frames).boxed_unsync()
}

async fn open(path: &Path) -> Result<(File, std::fs::Metadata)> {
    let failed = |error| Error::input(format!("cannot read {}: {error}", path.display()));
    let file = File::open(path).await.map_err(failed)?;
    let metadata = file.metadata().await.map_err(failed)?;
    Ok((file, metadata))
}

fn unreadable(error: &io::Error) -> Error {
    Error::input(format!("cannot read the bytes to upload: {error}"))
}
