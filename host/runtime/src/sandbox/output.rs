//! A guest's standard output or standard error, cut into lines for its log.

use crate::fault::{MAX_LOG_LINE_BYTES, MAX_MESSAGE_BYTES};
use bytes::Bytes;
use parking_lot::Mutex;
use std::sync::Arc;
use tokio::io::AsyncWrite;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamError, StreamResult};

/// The most in one write. The lines are taken before the next.
const WRITE_BYTES: usize = 4_096;

#[derive(Clone, Default)]
pub(crate) struct Output(Arc<Mutex<Written>>);

#[derive(Default)]
struct Written {
    /// What has not been logged yet.
    pending: Vec<u8>,
    /// The end of all that this call has written. A guest that is about to trap says why here.
    tail: Vec<u8>,
}

impl Output {
    /// The whole lines, and the rest too if that is long or the call `is_over`.
    pub(crate) fn take_lines(&self, is_over: bool) -> Vec<String> {
        let pending = &mut self.0.lock().pending;
        let whole = pending.iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1);
        let is_all = is_over || pending.len() - whole > MAX_LOG_LINE_BYTES;
        let end = if is_all { pending.len() } else { whole };
        let text = String::from_utf8_lossy(&pending[..end]);
        let lines = text.lines().filter(|line| !line.is_empty()).map(String::from).collect();
        pending.drain(..end);
        lines
    }

    pub(crate) fn take_tail(&self) -> Option<String> {
        let tail = std::mem::take(&mut self.0.lock().tail);
        Some(String::from_utf8_lossy(&tail).trim().to_owned()).filter(|text| !text.is_empty())
    }
}

impl IsTerminal for Output {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for Output {
    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }

    /// Only WASI 0.3 asks for this, and that is not offered.
    fn async_stream(&self) -> Box<dyn AsyncWrite + Send + Sync> {
        Box::new(tokio::io::sink())
    }
}

#[async_trait::async_trait]
impl Pollable for Output {
    async fn ready(&mut self) {}
}

impl OutputStream for Output {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        if bytes.len() > WRITE_BYTES {
            return Err(StreamError::trap("the guest wrote more than check-write allowed"));
        }
        let Written { pending, tail } = &mut *self.0.lock();
        pending.extend_from_slice(&bytes);
        tail.extend_from_slice(&bytes);
        tail.drain(..tail.len().saturating_sub(MAX_MESSAGE_BYTES));
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(WRITE_BYTES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_come_out_whole_however_they_were_written() {
        let text = "één\n\ntwo\r\nthree".as_bytes();
        for size in 1..=text.len() {
            let (mut output, mut lines) = (Output::default(), Vec::new());
            for piece in text.chunks(size) {
                output.write(Bytes::from_static(piece)).unwrap();
                lines.extend(output.take_lines(false));
            }
            assert_eq!(lines, ["één", "two"]);
            assert_eq!(output.take_lines(true), ["three"]);
            assert_eq!(output.take_tail().unwrap().as_bytes(), text);
        }
    }
}
