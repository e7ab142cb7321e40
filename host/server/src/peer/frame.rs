//! A frame: the length and the CRC32 of its payload, both big-endian, then MessagePack.

use anyhow::{Context, Result, bail, ensure};
use atoll_model::codec;
use bytes::{Buf, BytesMut};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_util::codec::{Decoder, LengthDelimitedCodec};

const HEADER_BYTES: usize = 8;
const READ_BYTES: usize = 64 << 10;
/// The most that a buffer keeps of its capacity between uses, and so what an idle link costs.
pub const KEPT_BYTES: usize = 256 << 10;
/// The largest frame from a member. The settings' own bounds keep every message below it.
pub const MAX_BYTES: usize = 256 << 20;

/// Appends a frame to `buffer`. It encodes in place, where the codec would copy the payload.
pub fn encode(buffer: &mut Vec<u8>, value: &impl Serialize) {
    let start = buffer.len();
    buffer.extend_from_slice(&[0; HEADER_BYTES]);
    codec::encode_into(buffer, value);
    let (header, payload) = buffer[start..].split_at_mut(HEADER_BYTES);
    let words = [payload.len() as u32, crc32fast::hash(payload)];
    header.copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
}

pub async fn write(stream: &mut (impl AsyncWrite + Unpin), value: &impl Serialize) -> Result<()> {
    let mut buffer = Vec::new();
    encode(&mut buffer, value);
    stream.write_all(&buffer).await?;
    Ok(stream.flush().await?)
}

/// The bytes that have come from a stream and are not decoded yet.
pub struct Reader {
    buffer: BytesMut,
    frames: LengthDelimitedCodec,
}

impl Reader {
    /// A frame of over `max_bytes` is refused by its header, before any room is made for it.
    pub fn new(max_bytes: usize) -> Self {
        let frames = LengthDelimitedCodec::builder()
            .max_frame_length(max_bytes)
            .length_adjustment(size_of::<u32>() as isize)
            .new_codec();
        Self { buffer: BytesMut::new(), frames }
    }

    /// The next frame, if all of it has come.
    pub fn take<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        let Ok(frame) = self.frames.decode(&mut self.buffer) else {
            bail!("a frame is over the limit of {} bytes", self.frames.max_frame_length());
        };
        let Some(mut frame) = frame else { return Ok(None) };
        ensure!(frame.get_u32() == crc32fast::hash(&frame), "a frame fails its checksum");
        if frame.len() > KEPT_BYTES {
            // What is left would keep all of that allocation.
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
        codec::decode(&frame).map(Some).context("a frame does not decode")
    }

    /// Waits for the next frame.
    pub async fn next<T: DeserializeOwned>(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
    ) -> Result<T> {
        loop {
            if let Some(value) = self.take()? {
                return Ok(value);
            }
            self.buffer.reserve(READ_BYTES.min(self.frames.max_frame_length()));
            if stream.read_buf(&mut self.buffer).await? == 0 {
                return Err(std::io::Error::from(std::io::ErrorKind::UnexpectedEof).into());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_come_out_whole_however_the_bytes_arrive_and_no_flipped_bit_passes() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let sent: Vec<String> =
                (0..5).map(|_| rng.alphanumeric().to_string().repeat(rng.usize(..90))).collect();
            let mut bytes = Vec::new();
            sent.iter().for_each(|text| encode(&mut bytes, text));
            let is_damaged = rng.bool();
            let at = rng.usize(..bytes.len());
            bytes[at] ^= u8::from(is_damaged) << rng.u8(..8);

            let (mut reader, mut received) = (Reader::new(100), Vec::<String>::new());
            'connection: for piece in bytes.chunks(rng.usize(1..50)) {
                reader.buffer.extend_from_slice(piece);
                while let Some(text) = reader.take().transpose() {
                    let Ok(text) = text else { break 'connection };
                    received.push(text);
                }
            }
            assert!(sent.starts_with(&received), "seed {seed}");
            assert_eq!(received.len() < sent.len(), is_damaged, "seed {seed}");
        }
    }

    #[test]
    fn a_frame_over_the_limit_is_refused_before_room_is_made_for_it() {
        let mut reader = Reader::new(100);
        reader.buffer.extend_from_slice(&(1_u32 << 30).to_be_bytes());
        let error = reader.take::<String>().unwrap_err();
        assert_eq!(error.to_string(), "a frame is over the limit of 100 bytes");
        assert!(reader.buffer.capacity() < 100);
    }
}
