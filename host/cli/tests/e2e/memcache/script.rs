//! Random commands, of which two servers that behave alike say the same.
//!
//! It leaves out what memcached itself does not say the same of twice, or in all its releases:
//! `h` and `l`, and the flags that came after 1.6.18.

use super::socket::Packet;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use fastrand::Rng;
use std::time::SystemTime;

pub const KEYS: usize = 6;
/// As the key of a reply, it means that its CAS value names nothing that can be read again.
pub const GONE: usize = KEYS;
/// A command's text has this where its CAS value is to go.
pub const CAS: &str = "<cas>";
/// Every time to live is a multiple of this, so that one can be told from another a while later.
pub const LIFE_STEP_S: i64 = 1_000;
const LONG_AGO: i64 = 2_592_001;
const FAULTS: [&str; 14] = [
    "",
    "bogus",
    "get",
    "GET k0",
    "gat soon k0",
    "set k0 0 0",
    "set k0 0 0 -1",
    "set k0 0 0 1\r\nxyz",
    "incr k0 -1",
    "touch k0 soon",
    "mg k0 v v",
    "mg k0 Tsoon",
    "ms k0 1 MQ\r\nx",
    "ma k0 MQ",
];

#[derive(Debug)]
pub enum Wording {
    Text(String),
    Binary(Packet),
}

pub struct Command {
    pub wording: Wording,
    pub key: usize,
    /// If it quotes a CAS value: how many before the key's latest that is.
    pub cas_age: Option<usize>,
    pub is_count: bool,
}

pub struct Script {
    random: Rng,
    key: usize,
}

impl Script {
    pub fn new(seed: u64) -> Self {
        Self { random: Rng::with_seed(seed), key: 0 }
    }

    /// Commands to send at once, all in text or all binary.
    pub fn batch(&mut self) -> Vec<Command> {
        let (is_binary, length) = (self.random.u8(..3) == 0, self.random.usize(1..8));
        let mut batch: Vec<_> = (0..length).map(|_| self.command(is_binary)).collect();
        // memcached pads a count only if no reply that is still to be sent refers to the item.
        batch.sort_by_key(|command| !command.is_count);
        batch
    }

    fn command(&mut self, is_binary: bool) -> Command {
        self.key = self.random.usize(..KEYS);
        let cas_age = self.pick(&[0, 0, 0, 1, 3]);
        if is_binary {
            let packet = self.packet();
            let is_count = matches!(packet.opcode & 0x0F, 5 | 6);
            let cas_age = (self.random.u8(..4) == 0).then_some(cas_age);
            return Command { wording: Wording::Binary(packet), key: self.key, cas_age, is_count };
        }
        let text = if self.random.bool() { self.classic() } else { self.meta() };
        let is_count = ["incr", "decr", "ma "].iter().any(|name| text.starts_with(name));
        Command {
            wording: Wording::Text(text + "\r\n"),
            key: self.key,
            cas_age: Some(cas_age),
            is_count,
        }
    }

    fn classic(&mut self) -> String {
        let (key, flags, expiry, value) = (self.key, self.flags(), self.expiry(), self.value());
        let (quiet, length) = (self.pick(&["", "", "", " noreply"]), value.len());
        let keys: String =
            (0..self.random.u8(1..5)).map(|_| format!(" k{}", self.random.usize(..KEYS))).collect();
        match self.random.u8(..100) {
            0..30 => {
                let name = self.pick(&["set", "set", "add", "replace", "append", "prepend"]);
                format!("{name} k{key} {flags} {expiry} {length}{quiet}\r\n{value}")
            }
            30..40 => format!("cas k{key} {flags} {expiry} {length} {CAS}{quiet}\r\n{value}"),
            40..62 => format!("{}{keys}", self.pick(&["get", "gets", "gets"])),
            62..68 => format!("{} {expiry}{keys}", self.pick(&["gat", "gats"])),
            68..73 => format!("touch k{key} {expiry}{quiet}"),
            73..86 => format!("{} k{key} {}{quiet}", self.pick(&["incr", "decr"]), self.count()),
            86..93 => format!("delete k{key}{}{quiet}", self.pick(&["", " 0"])),
            93 => format!("flush_all{}{quiet}", self.pick(&["", " 0"])),
            _ => self.pick(&FAULTS).into(),
        }
    }

    fn meta(&mut self) -> String {
        let (key, value, life, count) = (self.key, self.value(), self.life(), self.count());
        let (touch, vivify) = (format!("T{life}"), format!("N{}", self.life()));
        let (cas, flags) = (format!("C{CAS}"), format!("F{}", self.flags()));
        // Of two ways to set an expiry, only one is used beside `t`.
        let timed =
            self.pick(&[["t", &touch], ["t", &vivify], [&touch, &vivify]]).map(String::from);
        let [first, second] = [&timed[0][..], &timed[1]];
        let (name, length, options) = match self.random.u8(..100) {
            0..40 => (
                "mg",
                None,
                self.some(&["v", "c", "f", "s", "k", "q", "u", "R1500", first, second]),
            ),
            40..68 => {
                let mode = self.pick(&["MS", "ME", "MR", "MA", "MP"]);
                (
                    "ms",
                    Some(value.len()),
                    self.some(&["c", "k", "q", "I", mode, &cas, &flags, &touch]),
                )
            }
            68..82 => ("md", None, self.some(&["k", "q", "I", &cas, &touch])),
            82..96 => {
                let (mode, delta) = (self.pick(&["MI", "MD", "M+", "M-"]), format!("D{count}"));
                // 1.6.18 answers a quiet count that makes its item.
                let either = self.pick(&["q", &vivify]);
                ("ma", None, self.some(&["v", "c", "t", "k", "J99", mode, &delta, &cas, either]))
            }
            // memcached loses the new expiry of a count that gains a digit.
            _ => ("ma", None, self.some(&["v", first, second]) + " D0"),
        };
        // memcached shows the key of an item that was set in base64 that way to all who ask.
        let (name_of_key, encoding) = match (name, self.random.u8(..4)) {
            ("md" | "ma", 0) => (BASE64_STANDARD.encode(format!("k{key}")), " b"),
            _ => (format!("k{key}"), ""),
        };
        match length {
            Some(length) => {
                format!("ms {name_of_key} {length}{options} O{key}\r\n{value}")
            }
            None => format!("{name} {name_of_key}{options}{encoding} O{key}"),
        }
    }

    fn packet(&mut self) -> Packet {
        let expiry = self.expiry().try_into().unwrap_or(LONG_AGO as u32);
        let (seconds, value) = (expiry.to_be_bytes(), self.value().into_bytes());
        let (opcodes, extras, value): (&[u8], _, _) = match self.random.u8(..100) {
            0..28 => (&[0x00, 0x09, 0x0C, 0x0D], vec![], vec![]),
            28..38 => (&[0x1C, 0x1D, 0x1E, 0x23, 0x24], seconds.into(), vec![]),
            38..63 => (
                &[0x01, 0x02, 0x03, 0x11, 0x12, 0x13],
                [self.flags().to_be_bytes(), seconds].concat(),
                value,
            ),
            63..73 => (&[0x0E, 0x0F, 0x19, 0x1A], vec![], value),
            73..81 => (&[0x04, 0x14], vec![], vec![]),
            81..97 => {
                let counts = [self.count().to_be_bytes(), self.count().to_be_bytes()].concat();
                (
                    &[0x05, 0x06, 0x15, 0x16],
                    [&counts[..], &self.pick(&[seconds, [0xFF; 4]])].concat(),
                    vec![],
                )
            }
            97 => return Packet::new(self.pick(&[0x08, 0x18]), ""),
            _ => return Packet::new(self.pick(&[0x1B, 0x30, 0xFF]), ""),
        };
        let opaque = if i64::from(expiry) == LONG_AGO { GONE } else { self.key } as u32;
        let packet = Packet::new(self.pick(opcodes), &format!("k{}", self.key));
        Packet { opaque, extras, value, ..packet }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    /// Some of the flags, in any order, each after a space.
    fn some(&mut self, flags: &[&str]) -> String {
        let mut flags: Vec<_> = flags.iter().filter(|_| self.random.u8(..5) < 2).collect();
        self.random.shuffle(&mut flags);
        flags.iter().map(|flag| format!(" {flag}")).collect()
    }

    fn flags(&mut self) -> u32 {
        self.pick(&[0, 0, 4, u32::MAX])
    }

    fn count(&mut self) -> u64 {
        self.pick(&[0, 1, 1, 7, 95, 1 << 40, u64::MAX])
    }

    fn life(&mut self) -> i64 {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
        self.pick(&[0, LIFE_STEP_S, 2 * LIFE_STEP_S, 2_592_000, now + 5 * LIFE_STEP_S])
    }

    fn expiry(&mut self) -> i64 {
        if self.random.u8(..10) == 0 { self.pick(&[-1, LONG_AGO]) } else { self.life() }
    }

    fn value(&mut self) -> String {
        let length = match self.random.u8(..40) {
            0..18 => return self.count().to_string(),
            18..22 => return self.pick(&["", " 5", "5 x", "+5", "-5", "\r\nEND\r\n"]).into(),
            22 => self.pick(&[4_096, 4_097, 20_000]),
            _ => self.random.usize(1..30),
        };
        (0..length).map(|_| self.random.alphanumeric()).collect()
    }
}
