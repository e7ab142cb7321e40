//! The binary protocol: a header of 24 bytes, then extras, a key and a value.

use atoll_model::item::Mode;
use bytes::Bytes;

/// The first byte of every request.
pub const REQUEST: u8 = 0x80;
pub const HEADER_BYTES: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Get {
        with_key: bool,
        touches: bool,
    },
    Touch,
    Store(Mode),
    Delete,
    Count {
        is_down: bool,
    },
    Quit,
    Flush,
    Noop,
    Version,
    Stat,
    Mechanisms,
    Login,
    LoginStep,
    /// The reply is this status, whatever was asked.
    Refused(Fault),
}

impl Verb {
    /// The verb of an opcode, and whether it is quiet.
    pub fn of(opcode: u8) -> (Self, bool) {
        let verb = match opcode {
            0x00 | 0x09 => Self::Get { with_key: false, touches: false },
            0x0C | 0x0D => Self::Get { with_key: true, touches: false },
            0x1D | 0x1E => Self::Get { with_key: false, touches: true },
            0x23 | 0x24 => Self::Get { with_key: true, touches: true },
            0x1C => Self::Touch,
            0x01 | 0x11 => Self::Store(Mode::Set),
            0x02 | 0x12 => Self::Store(Mode::Add),
            0x03 | 0x13 => Self::Store(Mode::Replace),
            0x0E | 0x19 => Self::Store(Mode::Append),
            0x0F | 0x1A => Self::Store(Mode::Prepend),
            0x04 | 0x14 => Self::Delete,
            0x05 | 0x15 => Self::Count { is_down: false },
            0x06 | 0x16 => Self::Count { is_down: true },
            0x07 | 0x17 => Self::Quit,
            0x08 | 0x18 => Self::Flush,
            0x0A => Self::Noop,
            0x0B => Self::Version,
            0x10 => Self::Stat,
            0x20 => Self::Mechanisms,
            0x21 => Self::Login,
            0x22 => Self::LoginStep,
            _ => Self::Refused(Fault::Unknown),
        };
        (verb, matches!(opcode, 0x09 | 0x0D | 0x11..=0x1A | 0x1E | 0x24))
    }
}

/// A status other than success.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Missing = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    Invalid = 0x04,
    NotStored = 0x05,
    NotCounter = 0x06,
    Unauthorized = 0x20,
    Unknown = 0x81,
    Full = 0x82,
    Internal = 0x84,
    Busy = 0x85,
    Temporary = 0x86,
}

/// What the reply repeats of its request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Echo {
    pub opcode: u8,
    pub opaque: u32,
    pub verb: Verb,
    pub is_quiet: bool,
    /// Empty unless the reply is to have it.
    pub key: Bytes,
}
