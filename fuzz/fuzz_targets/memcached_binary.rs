//! memcached's binary protocol. The first byte says whether the client must log in.
//!
//! A part's tag is its opcode. Its content is the lengths of the extras and the key, a version, each
//! one byte, and then the body.

#![no_main]

use atoll_fuzz::input::{join, parts};
use atoll_fuzz::memcached::{is_end, replies};
use bytes::{Buf, BufMut};

atoll_fuzz::fuzzer!(check, seeds);

/// The usual tag of a raw part is the opcode of a login.
const RAW: u8 = 0xFF;
const NOOP: u8 = 0x0A;

fn push_request(requests: &mut Vec<u8>, opcode: u8, content: &[u8]) {
    let Some((&[extras, key, version], body)) = content.split_first_chunk() else { return };
    let opaque = requests.len() as u32;
    requests.put_slice(&[0x80, opcode, 0, key, extras, 0, 0, 0]);
    requests.put_u32(body.len() as u32);
    requests.put_u32(opaque);
    requests.put_u64(version.into());
    requests.put_slice(body);
}

/// The replies are whole packets, which answer requests that were sent, in order.
fn check(input: &[u8]) -> bool {
    let Some((&login, input)) = input.split_first() else { return false };
    let (mut requests, mut is_framed) = (Vec::new(), true);
    push_request(&mut requests, NOOP, &[0; 3]);
    for (opcode, content) in parts(input) {
        is_framed &= opcode != RAW;
        match opcode {
            RAW => requests.extend(content),
            _ => push_request(&mut requests, opcode, content),
        }
    }
    let replies = replies(&requests, login == b'L');
    let (mut rest, mut answered) = (&replies[..], 0);
    while !is_end(rest) {
        let (magic, opcode) = (rest.get_u8(), rest.get_u8());
        let (key, extras) = (usize::from(rest.get_u16()), usize::from(rest.get_u8()));
        rest.advance(3);
        let (body, opaque) = (rest.get_u32() as usize, rest.get_u32() as usize);
        assert!(magic == 0x81 && key + extras <= body);
        assert!(!is_framed || (opaque >= answered && requests[opaque + 1] == opcode));
        answered = opaque;
        rest.advance(size_of::<u64>() + body);
    }
    rest.is_empty()
}

fn seeds() -> Vec<Vec<u8>> {
    let part = |opcode: u8, extras: u8, key: &str, value: &str| {
        let lengths = [extras, key.len() as u8, 0];
        (opcode, [&lengths, &vec![0; extras.into()][..], key.as_ref(), value.as_ref()].concat())
    };
    let shapes: [(&[u8], _, _, _); _] = [
        (&[0x00, 0x09, 0x0C, 0x0D, 0x04, 0x14], 0, "a", ""),
        (&[0x1C, 0x1D, 0x1E, 0x23, 0x24], 4, "a", ""),
        (&[0x01, 0x02, 0x03, 0x11, 0x12, 0x13], 8, "a", "5"),
        (&[0x0E, 0x0F, 0x19, 0x1A], 0, "a", "0"),
        (&[0x05, 0x06, 0x15, 0x16], 20, "a", ""),
        (&[0x08, 0x18], 4, "", ""),
        (&[0x0B, 0x10, 0x20], 0, "", ""),
        (&[0x10], 0, "settings", ""),
        (&[0x00], 0, "broken", ""),
        (&[0x21, 0x22], 0, "PLAIN", "\0ann\0secret"),
    ];
    let mut seeds = Vec::new();
    for (opcodes, extras, key, value) in shapes {
        for &opcode in opcodes {
            let parts = [part(0x01, 8, "a", "12"), part(opcode, extras, key, value)];
            seeds.push([vec![if key == "PLAIN" { b'L' } else { b'-' }], join(parts)].concat());
        }
    }
    let mut raw = Vec::new();
    push_request(&mut raw, 0x00, b"\0\x01\0a");
    seeds.push([vec![b'-'], join([(RAW, raw)])].concat());
    seeds
}
