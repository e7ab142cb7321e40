//! Writes a file to a bucket as a multipart upload.
//!
//! All parts but the last have one size, as Cloudflare R2 requires. S3 takes 10,000 parts, so that size
//! sets the most that the file can have, and it is also the memory that the upload takes.

use crate::Location;
use anyhow::{Result, ensure};
use object_store::{MultipartUpload, ObjectStoreExt};

const MIB: u64 = 1 << 20;
const MAX_PARTS: u64 = 10_000;
const LEAST_PART_BYTES: u64 = 8 * MIB;
/// A file may thus have 1.5 TiB.
const MAX_PART_BYTES: u64 = 160 * MIB;
/// A backup may be this many times its space's size: it frames each cell, and also has what is
/// written while it is made.
const HEADROOM: u64 = 4;

/// The size of the parts for a backup of a space that holds about `space_bytes`.
fn part_bytes_for(space_bytes: Option<u64>) -> u64 {
    let needed = space_bytes.unwrap_or(u64::MAX).div_ceil(MAX_PARTS / HEADROOM);
    needed.clamp(LEAST_PART_BYTES, MAX_PART_BYTES).next_multiple_of(MIB)
}

pub(crate) struct Multipart {
    location: Location,
    part_bytes: usize,
    buffer: Vec<u8>,
    /// A file that is smaller than a part needs none.
    upload: Option<Box<dyn MultipartUpload>>,
    parts: u64,
}

impl Multipart {
    pub fn new(location: Location, space_bytes: Option<u64>) -> Self {
        let part_bytes = part_bytes_for(space_bytes) as usize;
        Self { location, part_bytes, buffer: Vec::new(), upload: None, parts: 0 }
    }

    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            if self.buffer.len() == self.part_bytes {
                self.send_part().await?;
            }
            let fitting;
            (fitting, bytes) = bytes.split_at(bytes.len().min(self.part_bytes - self.buffer.len()));
            self.buffer.extend_from_slice(fitting);
        }
        Ok(())
    }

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
        ensure!(
            self.parts < MAX_PARTS,
            "{location} would have over {MAX_PARTS} parts of {} MiB: the space is too large for a \
             bucket, or is written faster than it is read; try again, or use a file:// URL",
            self.part_bytes as u64 / MIB
        );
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

#[cfg(test)]
mod tests {
    use super::*;
    use object_store::{PutPayload, PutResult, UploadPart};
    use std::sync::mpsc::{Sender, channel};

    /// Passes on each part that it is given.
    #[derive(Debug)]
    struct Recorder(Sender<PutPayload>);

    #[async_trait::async_trait]
    impl MultipartUpload for Recorder {
        fn put_part(&mut self, part: PutPayload) -> UploadPart {
            self.0.send(part).unwrap();
            Box::pin(async { Ok(()) })
        }

        async fn complete(&mut self) -> object_store::Result<PutResult> {
            object_store::memory::InMemory::new().put(&"done".into(), PutPayload::new()).await
        }

        async fn abort(&mut self) -> object_store::Result<()> {
            Ok(())
        }
    }

    /// The parts that an upload makes of a file, if they have three bytes.
    async fn parts_of(file: &[u8]) -> Result<Vec<bytes::Bytes>> {
        let (sender, parts) = channel();
        let mut upload = Multipart::new(Location::parse("file:///unused")?, None);
        upload.part_bytes = 3;
        upload.upload = Some(Box::new(Recorder(sender)));
        for piece in file.chunks(7) {
            upload.write(piece).await?;
        }
        upload.finish().await?;
        Ok(parts.try_iter().map(Into::into).collect())
    }

    #[tokio::test]
    async fn all_parts_but_the_last_have_one_size_up_to_the_most_that_s3_takes() {
        let mut file = vec![0; 30_001];
        fastrand::Rng::with_seed(1).fill(&mut file);
        for length in [3_004, 29_999, 30_000] {
            let parts = parts_of(&file[..length]).await.unwrap();
            assert!(parts.iter().eq(file[..length].chunks(3)), "{length}");
        }
        assert!(parts_of(&file).await.unwrap_err().to_string().contains("over 10000 parts"));
    }

    #[test]
    fn the_size_of_parts_leaves_room_for_the_space_and_is_small_for_a_small_one() {
        const LIMIT: u64 = 3 << 39;
        let mut rng = fastrand::Rng::with_seed(1);
        for space_bytes in (0..10_000).map(|_| rng.u64(..) >> rng.u8(..64)) {
            let part_bytes = part_bytes_for(Some(space_bytes));
            assert!(part_bytes * MAX_PARTS >= space_bytes.saturating_mul(4).min(LIMIT));
            assert!(part_bytes <= (8 * MIB).max(space_bytes / 2_000).min(160 * MIB));
        }
        assert!(part_bytes_for(None) * MAX_PARTS >= LIMIT);
    }
}
