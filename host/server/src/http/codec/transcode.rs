//! Carries a value from one encoding into the other as a stream, so that it takes no more memory
//! than its output, which is capped.

use super::encoding::Encoding;
use serde::Serialize;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use std::{fmt, io};

/// The deepest that `max_nesting` can allow.
pub const MAX_DEPTH: usize = 512;
const ARRAY_32: u8 = 0xDD;
const MAP_32: u8 = 0xDF;

#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    TooLarge,
    /// It is damaged, or holds what JSON cannot.
    Unfit(String),
}

/// Appends `input`, which is in the other encoding, as at most `most` bytes of `to`. After a
/// refusal `output` is as it was.
pub fn transcode(
    mut input: &[u8],
    to: Encoding,
    output: &mut Vec<u8>,
    most: usize,
) -> Result<(), Refusal> {
    let start = output.len();
    let mut sink = Sink { to, output, end: start.saturating_add(most), is_full: false };
    let copier = Copier { sink: &mut sink, before: b"", is_key: false };
    let copied = match to {
        Encoding::MessagePack => {
            let mut decoder = serde_json::Deserializer::from_slice(input);
            copier
                .deserialize(&mut decoder)
                .and_then(|()| decoder.end())
                .map_err(|it| it.to_string())
        }
        Encoding::Json => {
            let mut decoder = rmp_serde::Deserializer::new(&mut input);
            decoder.set_max_depth(MAX_DEPTH + 1);
            match copier.deserialize(&mut decoder) {
                Ok(()) if !input.is_empty() => Err("more follows the value".into()),
                copied => copied.map_err(|it| it.to_string()),
            }
        }
    };
    copied.map_err(|cause| {
        sink.output.truncate(start);
        if sink.is_full { Refusal::TooLarge } else { Refusal::Unfit(cause) }
    })
}

struct Sink<'a> {
    to: Encoding,
    output: &'a mut Vec<u8>,
    end: usize,
    is_full: bool,
}

impl io::Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.output.len() + bytes.len() > self.end {
            self.is_full = true;
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.output.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<'a> Sink<'a> {
    /// Writes the bytes that are meant for the encoding at hand.
    fn mark<E: de::Error>(&mut self, json: &[u8], packed: &[u8]) -> Result<(), E> {
        let bytes = if self.to == Encoding::Json { json } else { packed };
        io::Write::write_all(self, bytes).map_err(E::custom)
    }

    /// The copier of a list's item or a map's key, of which `count` have gone before.
    fn item(&mut self, count: u32, is_key: bool) -> Copier<'_, 'a> {
        Copier { sink: self, before: if count == 0 { b"" } else { b"," }, is_key }
    }

    /// JSON does not say ahead how many items there are, so MessagePack's count is filled in last.
    fn close<E: de::Error>(&mut self, json: &[u8], start: usize, count: u32) -> Result<(), E> {
        if self.to == Encoding::MessagePack {
            self.output[start + 1..][..4].copy_from_slice(&count.to_be_bytes());
        }
        self.mark(json, b"")
    }
}

/// Writes the value that it visits.
struct Copier<'s, 'a> {
    sink: &'s mut Sink<'a>,
    /// What separates it from the last value in JSON.
    before: &'static [u8],
    is_key: bool,
}

impl Copier<'_, '_> {
    fn scalar<E: de::Error>(self, value: impl Serialize) -> Result<(), E> {
        match self.sink.to {
            Encoding::Json => serde_json::to_writer(self.sink, &value).map_err(E::custom),
            Encoding::MessagePack => rmp_serde::encode::write(self.sink, &value).map_err(E::custom),
        }
    }
}

impl<'de> DeserializeSeed<'de> for Copier<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, decoder: D) -> Result<(), D::Error> {
        self.sink.mark(self.before, b"")?;
        if self.is_key {
            return self.scalar(<String as serde::Deserialize>::deserialize(decoder)?);
        }
        decoder.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Copier<'_, '_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a value that JSON can hold")
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        self.scalar(())
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Result<(), E> {
        self.scalar(value)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        let (start, mut count) = (self.sink.output.len(), 0);
        self.sink.mark(b"[", &[ARRAY_32, 0, 0, 0, 0])?;
        while list.next_element_seed(self.sink.item(count, false))?.is_some() {
            count += 1;
        }
        self.sink.close(b"]", start, count)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let (start, mut count) = (self.sink.output.len(), 0);
        self.sink.mark(b"{", &[MAP_32, 0, 0, 0, 0])?;
        while map.next_key_seed(self.sink.item(count, true))?.is_some() {
            map.next_value_seed(Copier { sink: self.sink, before: b":", is_key: false })?;
            count += 1;
        }
        self.sink.close(b"}", start, count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::{Value, json};

    const WAYS: [(Encoding, Encoding); 2] =
        [(Encoding::Json, Encoding::MessagePack), (Encoding::MessagePack, Encoding::Json)];

    #[test]
    fn a_value_is_the_same_on_the_other_side_and_takes_no_byte_past_the_cap() {
        let value = json!({"a\"": [1, -2, 0.5, u64::MAX, null, true, [], {}], "é": {"b": "\0"}});
        for (from, to) in WAYS {
            let (input, mut output) = (from.encode(&value), Vec::new());
            transcode(&input, to, &mut output, usize::MAX).unwrap();
            assert_eq!(to.parse::<Value>(&output).unwrap(), value);
            let size = output.len();
            assert_eq!(transcode(&input, to, &mut output, size - 1), Err(Refusal::TooLarge));
            assert_eq!(transcode(&input, to, &mut output, size), Ok(()));
            assert_eq!(output.len(), 2 * size);
        }
    }

    #[test]
    fn what_is_damaged_or_has_no_json_is_unfit() {
        let deep = [vec![0x91; 100_000], vec![0xC0]].concat();
        for input in [&b"\x92\x01"[..], b"\x01\x01", b"\xC4\x01a", b"\x81\x01\x01", &deep] {
            let refusal = transcode(input, Encoding::Json, &mut Vec::new(), usize::MAX);
            assert!(matches!(refusal, Err(Refusal::Unfit(_))), "{refusal:?}");
        }
    }
}
