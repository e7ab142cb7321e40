//! Writes the reply to a meta command.

use super::NOT_COUNTER;
use crate::command::meta::{Echo, Verb};
use crate::words::{Words, push_line, push_number};
use atoll_model::item::{Item, Outcome, Status};

pub fn reply(echo: &Echo, outcome: &Outcome, now_ms: u64, output: &mut Vec<u8>) {
    let item = outcome.item.as_ref();
    let value = item.filter(|it| echo.with_value && echo.known_version != Some(it.meta.version));
    let code = match (echo.verb, outcome.status) {
        (Verb::Debug, _) => return describe(echo, item, now_ms, output),
        (Verb::Get, Status::Missing) if echo.is_quiet => return,
        (Verb::Get, Status::Missing) => "EN",
        (Verb::Set | Verb::Delete | Verb::Arithmetic, Status::Done | Status::Created)
            if echo.is_quiet =>
        {
            return;
        }
        (_, Status::Done | Status::Claimed | Status::Created) => "HD",
        (_, Status::Missing) => "NF",
        (_, Status::NotStored | Status::TooLarge) => "NS",
        (_, Status::Changed) => "EX",
        (_, Status::NotCounter) => return push_line(output, NOT_COUNTER),
    };
    match value {
        Some(item) => push_number(output, "VA ", item.value.len()),
        None => output.extend_from_slice(code.as_bytes()),
    }
    for flag in Words(&echo.flags) {
        push_flag(echo, flag, item, now_ms, output);
    }
    if let (Verb::Get, Some(Item { meta, .. })) = (echo.verb, item) {
        let wins = outcome.status == Status::Claimed;
        for (holds, mark) in
            [(meta.is_claimed && !wins, b" Z"), (meta.is_stale, b" X"), (wins, b" W")]
        {
            if holds {
                output.extend_from_slice(mark);
            }
        }
    }
    push_line(output, "");
    if let Some(item) = value {
        push_line(output, &item.value);
    }
}

fn push_flag(echo: &Echo, flag: &[u8], item: Option<&Item>, now_ms: u64, output: &mut Vec<u8>) {
    match (flag[0], echo.verb, item) {
        (b'O', ..) => {
            output.push(b' ');
            output.extend_from_slice(flag);
        }
        (b'k', ..) => {
            output.extend_from_slice(b" k");
            output.extend_from_slice(&echo.key);
            output.extend_from_slice(if echo.is_base64 { b" b" } else { b"" });
        }
        (b'c', Verb::Set, None) => push_number(output, " c", 0),
        (b'c', _, Some(item)) => push_number(output, " c", item.meta.version),
        (b't', Verb::Get | Verb::Arithmetic, Some(item)) => push_life(output, " t", item, now_ms),
        (b's', Verb::Get | Verb::Set, Some(item)) => push_number(output, " s", item.size),
        (b'f', Verb::Get, Some(item)) => push_number(output, " f", item.meta.flags),
        (b'h', Verb::Get, Some(item)) => push_number(output, " h", u8::from(item.was_read)),
        (b'l', Verb::Get, Some(item)) => push_number(output, " l", item.idle_s),
        _ => {}
    }
}

fn push_life(output: &mut Vec<u8>, before: &str, item: &Item, now_ms: u64) {
    push_number(output, before, item.meta.life_s(now_ms).map_or(-1, i128::from));
}

fn describe(echo: &Echo, item: Option<&Item>, now_ms: u64, output: &mut Vec<u8>) {
    let Some(item) = item else { return push_line(output, "EN") };
    output.extend_from_slice(b"ME ");
    output.extend_from_slice(&echo.key);
    push_life(output, " exp=", item, now_ms);
    push_number(output, " la=", item.idle_s);
    push_number(output, " cas=", item.meta.version);
    output.extend_from_slice(if item.was_read { b" fetch=yes" } else { b" fetch=no" });
    push_number(output, " size=", item.size);
    push_line(output, "");
}
