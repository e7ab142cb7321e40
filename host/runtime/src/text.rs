//! The interface `text`, which turns bytes into text for guests.

use crate::bindings::text;
use crate::state::State;

impl<T: Send> text::Host for State<T> {
    async fn decode(&mut self, bytes: Vec<u8>) -> wasmtime::Result<Result<String, String>> {
        self.alarm.heed().await;
        let decoded = decode(&bytes);
        self.allowance.cover(decoded.as_ref().map_or(0, String::len))?;
        Ok(decoded)
    }
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let (text, encoding, is_damaged) = encoding_rs::UTF_8.decode(bytes);
    if text.contains('\0') {
        Err("the text has a NUL, as UTF-16 without a byte-order mark has; save it as UTF-8".into())
    } else if is_damaged {
        let line = text.split('\n').take_while(|line| !line.contains('\u{fffd}')).count() + 1;
        Err(format!("line {line} of the text is not {}; save it as UTF-8", encoding.name()))
    } else {
        Ok(text.into_owned())
    }
}
