//! Writes the replies to classic commands, and the errors of meta commands too.

use super::NOT_COUNTER;
use crate::command::text::Verb;
use crate::words::{push_line, push_number};
use atoll_model::item::{Item, Outcome, Status};
use atoll_model::{Code, Error};

/// Clients read a line into a buffer of about a kilobyte.
const MESSAGE_BYTES: usize = 400;

pub fn reply(verb: Verb, outcome: &Outcome, output: &mut Vec<u8>) {
    let line = match (outcome.status, verb, &outcome.item) {
        (Status::Missing, ..) => "NOT_FOUND",
        (Status::NotStored | Status::TooLarge, ..) => "NOT_STORED",
        (Status::Changed, ..) => "EXISTS",
        (Status::NotCounter, ..) => NOT_COUNTER,
        (_, Verb::Count, Some(item)) => return push_line(output, &item.value),
        (_, Verb::Delete, _) => "DELETED",
        (_, Verb::Touch, _) => "TOUCHED",
        _ => "STORED",
    };
    push_line(output, line);
}

pub fn push_value(key: &[u8], item: &Item, with_version: bool, output: &mut Vec<u8>) {
    output.extend_from_slice(b"VALUE ");
    output.extend_from_slice(key);
    push_number(output, " ", item.meta.flags);
    push_number(output, " ", item.value.len());
    if with_version {
        push_number(output, " ", item.meta.version);
    }
    push_line(output, "");
    push_line(output, &item.value);
}

pub fn push_stats(stats: &[(&str, String)], output: &mut Vec<u8>) {
    for (name, value) in stats {
        push_text(&format!("STAT {name} "), value, output);
    }
    push_line(output, "END");
}

pub fn push_error(error: &Error, output: &mut Vec<u8>) {
    let start = match error.code {
        Code::Invalid | Code::Unauthorized | Code::Forbidden => "CLIENT_ERROR ",
        // Clients know a full server by these words.
        Code::Full => "SERVER_ERROR out of memory storing object: ",
        _ => "SERVER_ERROR ",
    };
    push_text(start, &error.message, output);
}

/// One short line, whatever `text` holds.
fn push_text(start: &str, text: &str, output: &mut Vec<u8>) {
    let text = &text[..text.floor_char_boundary(MESSAGE_BYTES)];
    output.extend_from_slice(start.as_bytes());
    push_line(output, text.replace(char::is_control, " "));
}
