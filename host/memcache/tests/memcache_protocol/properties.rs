use super::binary::op;
use super::server::{MAX_ITEM, Server};
use atoll_memcache::MAX_LINE;
use fastrand::Rng;

const SEEDS: u64 = 1_000;
const NAMES: &str = "get gets gat gats set add replace append prepend cas incr decr delete touch \
                     flush_all stats version verbosity mg ms md ma mn me";
const WORDS: &str = "0 0 1 1 1 2 -1 40 18446744073709551615 noreply a broken YQ== b c f h k l q s \
                     t u v x I C1 E5 F1 J9 D2 MA ME MD N1 R9 T1 T-1 Oo \u{e9}";

fn pick<'a>(random: &mut Rng, words: &'a str) -> &'a str {
    random.choice(words.split(' ').collect::<Vec<_>>()).unwrap()
}

fn text_request(random: &mut Rng) -> Vec<u8> {
    let mut line = [pick(random, NAMES), pick(random, "a a b YQ== 1")].join(" ");
    let is_long = line.starts_with('g') && random.u8(..40) == 0;
    for _ in 0..random.usize(..if is_long { MAX_LINE } else { 6 }) {
        line.extend([" ", pick(random, WORDS)]);
    }
    (line + pick(random, "\r\n \r\n \n \r\n7\r\n")).into()
}

fn binary_request(random: &mut Rng) -> Vec<u8> {
    let shapes = [
        (0x00, 0, 0),
        (0x0D, 0, 0),
        (0x01, 8, 1),
        (0x12, 8, 1),
        (0x0E, 0, 1),
        (0x04, 0, 0),
        (0x05, 20, 0),
        (0x1C, 4, 0),
        (0x21, 0, 1),
        (0x10, 0, 0),
        (0x44, 3, 1),
    ];
    let (opcode, extras, has_value) = random.choice(shapes).unwrap();
    let extras: Vec<_> = (0..extras).map(|_| random.u8(..2)).collect();
    let value = vec![b'1'; has_value * random.usize(..MAX_ITEM + 5)];
    op(opcode, random.u64(..3), [&extras, pick(random, "a b PLAIN").as_bytes(), &value])
}

/// Requests that are mostly sound, with a few bytes changed.
fn stream(random: &mut Rng) -> Vec<u8> {
    let request = if random.bool() { text_request } else { binary_request };
    let mut bytes: Vec<_> = (0..40).flat_map(|_| request(random)).collect();
    for _ in 0..random.u8(..4) {
        let at = random.usize(..bytes.len());
        bytes[at] = random.u8(..);
    }
    bytes
}

fn in_pieces(random: &mut Rng, mut bytes: &[u8]) -> Vec<u8> {
    let (mut server, mut said) = (Server::new(), Vec::new());
    let longest = random.choice([2, 30, 3 * MAX_LINE]).unwrap();
    while let Some(piece) = bytes.split_off(..random.usize(1..=longest).min(bytes.len().max(1))) {
        said.extend(server.feed(piece));
    }
    said
}

#[test]
fn any_split_of_the_bytes_gives_the_same_replies() {
    let mut replied = 0;
    for seed in 0..SEEDS {
        let random = &mut Rng::with_seed(seed);
        let bytes = stream(random);
        let whole = Server::new().feed(&bytes);
        assert!(in_pieces(random, &bytes) == whole, "seed {seed}");
        replied += u64::from(whole.len() > 200);
    }
    assert!(replied > SEEDS / 2, "only {replied} streams got far");
}

#[test]
fn garbage_neither_panics_nor_piles_up() {
    for seed in 0..SEEDS {
        let random = &mut Rng::with_seed(seed);
        let mut bytes = vec![0; random.usize(1..3 * MAX_LINE)];
        random.fill(&mut bytes);
        let start = random.choice([&b""[..], b"\x80", b"get ", b"mg a ", b"ms a 1 "]).unwrap();
        let bytes = [start, &bytes].concat();
        assert!(in_pieces(random, &bytes) == Server::new().feed(&bytes), "seed {seed}");
    }
}
