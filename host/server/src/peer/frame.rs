//! A frame: the length and the CRC32 of its payload, both big-endian, then MessagePack.

use anyhow::{Context, Result, ensure};
use atoll_model::codec;
use bytes::{Buf, BytesMut};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const HEADER_BYTES: usize = 8;
const READ_BYTES: usize = 64 << 10;
/// The largest frame from a member. The settings' own bounds keep every message below it.
pub const MAX_BYTES: usize = 256 << 20;

/// Appends a frame to `buffer`.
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
#[derive(Default)]
pub struct Reader(BytesMut);

impl Reader {
    /// The next frame, if all of it has come.
    pub fn take<T: DeserializeOwned>(&mut self, max_bytes: usize) -> Result<Option<T>> {
        let Some((header, rest)) = self.0.split_first_chunk::<HEADER_BYTES>() else {
            return Ok(None);
        };
        let mut header = &header[..];
        let (length, sum) = (header.get_u32() as usize, header.get_u32());
        ensure!(length <= max_bytes, "a frame of {length} bytes is over the limit of {max_bytes}");
        let Some(payload) = rest.get(..length) else { return Ok(None) };
        ensure!(crc32fast::hash(payload) == sum, "a frame fails its checksum");
        let value = codec::decode(payload).context("a frame does not decode")?;
        self.0.advance(HEADER_BYTES + length);
        if self.0.is_empty() && length > 16 * READ_BYTES {
            self.0 = BytesMut::new();
        }
        Ok(Some(value))
    }

    /// Waits for the next frame.
    pub async fn next<T: DeserializeOwned>(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        max_bytes: usize,
    ) -> Result<T> {
        loop {
            if let Some(value) = self.take(max_bytes)? {
                return Ok(value);
            }
            self.0.reserve(READ_BYTES.min(max_bytes));
            if stream.read_buf(&mut self.0).await? == 0 {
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

            let (mut reader, mut received) = (Reader::default(), Vec::<String>::new());
            for piece in bytes.chunks(rng.usize(1..50)) {
                reader.0.extend_from_slice(piece);
                while let Ok(Some(text)) = reader.take(100) {
                    received.push(text);
                }
            }
            assert!(sent.starts_with(&received), "seed {seed}");
            assert_eq!(received.len() < sent.len(), is_damaged, "seed {seed}");
        }
    }
}
