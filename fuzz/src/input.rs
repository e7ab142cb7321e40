//! How a fuzzer's bytes become a parser's input.
//!
//! A change of random bytes nearly always breaks a length or a checksum. So an input is a list of
//! parts, each a tag and content, and the fuzzer puts a sound frame around the content. Only a part
//! with the tag [`RAW`] goes in as it is.

use fastrand::Rng;

pub const RAW: u8 = b'!';
const SEPARATOR: &[u8] = b"\n~~";

/// The tag and the content of each part.
pub fn parts(input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    let mut rest = Some(input);
    let pieces = std::iter::from_fn(move || {
        let all = rest?;
        let end = all.windows(SEPARATOR.len()).position(|window| window == SEPARATOR);
        rest = end.map(|end| &all[end + SEPARATOR.len()..]);
        Some(&all[..end.unwrap_or(all.len())])
    });
    pieces.filter_map(|part| part.split_first().map(|(tag, content)| (*tag, content)))
}

/// The input that has these parts.
pub fn join(parts: impl IntoIterator<Item = (u8, Vec<u8>)>) -> Vec<u8> {
    let tagged = parts.into_iter().map(|(tag, content)| [vec![tag], content].concat());
    tagged.collect::<Vec<_>>().join(SEPARATOR)
}

/// The bytes as they might arrive: in pieces of lengths that depend on nothing but their number.
pub fn pieces(mut bytes: &[u8]) -> Vec<&[u8]> {
    let mut rng = Rng::with_seed(bytes.len() as u64);
    let longest = rng.choice([1, 3, 30, 3_000]).unwrap().max(bytes.len() / 200);
    let mut pieces = Vec::new();
    while !bytes.is_empty() {
        pieces.extend(bytes.split_off(..rng.usize(1..=longest).min(bytes.len())));
    }
    pieces
}
