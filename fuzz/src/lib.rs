//! What the fuzzers share. `scripts/fuzz` runs them.
//!
//! A fuzzer is a function that checks one input and says whether the parser took all of it, and a
//! function that makes seeds. The parser must take every seed, so a fuzzer that has fallen behind
//! its format fails at the start, and does not spend its time on one refusal.

mod allocator;
pub mod input;
pub mod memcached;
mod sample;

pub use sample::samples;

use atoll_model::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::path::Path;

/// Makes a program of a check and its seeds.
#[macro_export]
macro_rules! fuzzer {
    ($check:path, $seeds:path) => {
        libfuzzer_sys::fuzz_target!(init: $crate::sow($check, $seeds), |input: &[u8]| {
            $check(input);
        });
    };
}

/// Writes the seeds to the folder that `ATOLL_FUZZ_SEEDS` names, if it is set.
pub fn sow(check: fn(&[u8]) -> bool, seeds: fn() -> Vec<Vec<u8>>) {
    let Some(folder) = std::env::var_os("ATOLL_FUZZ_SEEDS") else { return };
    std::fs::create_dir_all(&folder).unwrap();
    for (number, seed) in seeds().iter().enumerate() {
        let path = Path::new(&folder).join(format!("seed-{number}"));
        std::fs::write(&path, seed).unwrap();
        assert!(check(seed), "{} is refused", path.display());
    }
}

/// Decodes MessagePack. What a node takes, it must be able to pass on unchanged.
pub fn decode_stably<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let value: T = codec::decode(bytes).ok()?;
    let encoded = codec::encode(&value);
    assert_eq!(codec::encoded_len(&value), encoded.len());
    let again: T = codec::decode(&encoded).expect("what was encoded decodes");
    assert_eq!(codec::encode(&again), encoded);
    Some(value)
}
