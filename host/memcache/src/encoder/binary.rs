//! Writes the packets that answer a binary request.

use super::unfit;
use crate::VERSION;
use crate::command::binary::{Echo, Fault, HEADER_BYTES, Verb};
use crate::command::{Reply, too_large};
use crate::words::number;
use atoll_model::item::{Item, Mode, Outcome, Status};
use atoll_model::{Code, Error};
use bytes::BufMut;

const RESPONSE: u8 = 0x81;

#[derive(Default)]
struct Packet<'a> {
    status: u16,
    version: u64,
    extras: &'a [u8],
    key: &'a [u8],
    value: &'a [u8],
}

pub fn reply(echo: &Echo, answer: Result<&Reply, &Error>, output: &mut Vec<u8>) {
    let text = match (echo.verb, answer) {
        (Verb::Refused(fault), _) => return echo.fail(fault, fault.text(), output),
        (_, Err(error)) => return echo.report(error, output),
        (_, Ok(Reply::Item(outcome))) => return echo.tell(outcome, output),
        (_, Ok(Reply::Stats(stats))) => {
            for (name, value) in stats {
                let (key, value) = (name.as_bytes(), value.as_bytes());
                echo.send(Packet { key, value, ..Packet::default() }, output);
            }
            ""
        }
        (Verb::Version, _) => VERSION,
        (Verb::Mechanisms, _) => "PLAIN",
        (Verb::Login, _) => "Authenticated",
        _ => "",
    };
    if !echo.is_quiet {
        echo.send(Packet { value: text.as_bytes(), ..Packet::default() }, output);
    }
}

impl Echo {
    fn tell(&self, outcome: &Outcome, output: &mut Vec<u8>) {
        let fault = match (outcome.status, self.verb) {
            (Status::Done | Status::Claimed | Status::Created, _) => {
                return self.succeed(outcome.item.as_ref(), output);
            }
            (Status::Missing, Verb::Get { .. }) if self.is_quiet => return,
            (Status::Missing, Verb::Get { with_key: true, .. }) => {
                let status = Fault::Missing as u16;
                return self.send(Packet { status, key: &self.key, ..Packet::default() }, output);
            }
            (Status::Missing, _) | (Status::NotStored, Verb::Store(Mode::Replace)) => {
                Fault::Missing
            }
            (Status::Changed, _) | (Status::NotStored, Verb::Store(Mode::Add)) => Fault::Exists,
            (Status::NotStored | Status::TooLarge, _) => Fault::NotStored,
            (Status::NotCounter, _) => Fault::NotCounter,
        };
        self.fail(fault, fault.text(), output);
    }

    fn succeed(&self, item: Option<&Item>, output: &mut Vec<u8>) {
        let packet = Packet { version: item.map_or(0, |it| it.meta.version), ..Packet::default() };
        match (self.verb, item) {
            (Verb::Get { .. } | Verb::Touch, Some(Item { meta, value, .. })) => {
                let extras = &meta.flags.to_be_bytes();
                self.send(Packet { extras, key: &self.key, value, ..packet }, output);
            }
            _ if self.is_quiet => {}
            (Verb::Count { .. }, _) => match item.and_then(|item| number::<u64>(&item.value)) {
                Some(count) => self.send(Packet { value: &count.to_be_bytes(), ..packet }, output),
                None => self.report(&unfit(), output),
            },
            _ => self.send(packet, output),
        }
    }

    fn report(&self, error: &Error, output: &mut Vec<u8>) {
        let fault = match error.code {
            Code::Invalid => Fault::Invalid,
            Code::Unauthorized | Code::Forbidden => Fault::Unauthorized,
            Code::LimitExceeded => Fault::TooLarge,
            Code::Full => Fault::Full,
            Code::Overloaded => Fault::Busy,
            Code::Unavailable | Code::NotFound => Fault::Temporary,
            _ => Fault::Internal,
        };
        self.fail(fault, if *error == too_large() { fault.text() } else { &error.message }, output);
    }

    fn fail(&self, fault: Fault, text: &str, output: &mut Vec<u8>) {
        self.send(
            Packet { status: fault as u16, value: text.as_bytes(), ..Packet::default() },
            output,
        );
    }

    fn send(
        &self,
        Packet { status, version, extras, key, value }: Packet<'_>,
        output: &mut Vec<u8>,
    ) {
        let body = extras.len() + key.len() + value.len();
        output.reserve(HEADER_BYTES + body);
        output.put_slice(&[RESPONSE, self.opcode]);
        output.put_u16(key.len() as u16);
        output.put_slice(&[extras.len() as u8, 0]);
        output.put_u16(status);
        output.put_u32(body as u32);
        output.put_u32(self.opaque);
        output.put_u64(version);
        [extras, key, value].into_iter().for_each(|part| output.put_slice(part));
    }
}

impl Fault {
    /// memcached's words for it, which some clients compare. The rest come with an error's own.
    fn text(self) -> &'static str {
        match self {
            Self::Missing => "Not found",
            Self::Exists => "Data exists for key.",
            Self::TooLarge => "Too large.",
            Self::Invalid => "Invalid arguments",
            Self::NotStored => "Not stored.",
            Self::NotCounter => "Non-numeric server-side value for incr or decr",
            Self::Unknown => "Unknown command",
            Self::Unauthorized | Self::Full | Self::Internal | Self::Busy | Self::Temporary => "",
        }
    }
}
