//! Reads the flags of a meta command. Every command takes every flag, and uses those that it knows.

use crate::command::expiry;
use crate::words::{Words, number};
use atoll_model::item::Expiry;

/// With its letter.
const OPAQUE_BYTES: usize = 32;
const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format";
pub const LONG_OPAQUE: &str = "CLIENT_ERROR opaque token too long";

pub struct Flags {
    /// For each letter, its place among the flags from 1, or 0 if it is not there.
    places: [u8; 128],
    pub client_flags: u32,
    pub if_version: Option<u64>,
    pub new_version: Option<u64>,
    pub touch: Option<Expiry>,
    pub vivify: Option<Expiry>,
    pub recache_s: Option<u32>,
    pub mode: Option<u8>,
    pub initial: u64,
    pub delta: u64,
}

impl Flags {
    pub fn parse(words: Words<'_>) -> Result<Self, &'static str> {
        let mut flags = Self {
            places: [0; _],
            client_flags: 0,
            if_version: None,
            new_version: None,
            touch: None,
            vivify: None,
            recache_s: None,
            mode: None,
            initial: 0,
            delta: 1,
        };
        // No letter comes twice, so the places cannot run out.
        for (word, place) in words.zip(1..=u8::MAX) {
            let slot = flags.places.get_mut(usize::from(word[0])).filter(|slot| **slot == 0);
            *slot.ok_or("CLIENT_ERROR duplicate flag")? = place;
            flags.read(word[0], &word[1..])?;
        }
        Ok(flags)
    }

    pub fn has(&self, letter: u8) -> bool {
        self.place(letter) > 0
    }

    /// Whether both are there, in this order. Flags take effect from left to right.
    pub fn precedes(&self, first: u8, second: u8) -> bool {
        (1..self.place(second)).contains(&self.place(first))
    }

    /// The expiry of an item that the command makes.
    pub fn vivified(&self) -> Option<Expiry> {
        if self.precedes(b'N', b'T') { self.touch } else { self.vivify }
    }

    /// Whether `t` asks for the time to live before anything changes it.
    pub fn wants_prior_expiry(&self) -> bool {
        self.has(b't') && !self.precedes(b'T', b't') && !self.precedes(b'N', b't')
    }

    fn place(&self, letter: u8) -> u8 {
        self.places[usize::from(letter)]
    }

    fn read(&mut self, letter: u8, token: &[u8]) -> Result<(), &'static str> {
        let seconds = || number::<i64>(token).ok_or(BAD_TOKEN);
        match letter {
            b'C' => self.if_version = Some(number(token).ok_or(BAD_TOKEN)?),
            // To clients, 0 stands for no version.
            b'E' => self.new_version = Some(number(token).ok_or(BAD_TOKEN)?).filter(|&it| it != 0),
            b'F' => self.client_flags = number(token).ok_or(super::BAD_LINE)?,
            b'T' => self.touch = Some(expiry(seconds()?)),
            b'N' => self.vivify = Some(expiry(seconds()?)),
            b'R' => self.recache_s = Some(seconds()?.clamp(0, u32::MAX.into()) as u32),
            b'J' => {
                self.initial = number(token).ok_or("CLIENT_ERROR invalid numeric initial value")?;
            }
            b'D' => self.delta = number(token).ok_or("CLIENT_ERROR invalid numeric delta value")?,
            b'M' if token.len() == 1 => self.mode = Some(token[0]),
            b'M' => return Err("CLIENT_ERROR incorrect length for M token"),
            b'O' if token.len() >= OPAQUE_BYTES => return Err(LONG_OPAQUE),
            // `L` and `P` are hints to proxies.
            _ if b"ILOPbcfhklqstuvx".contains(&letter) => {}
            _ => return Err("CLIENT_ERROR invalid flag"),
        }
        Ok(())
    }
}
