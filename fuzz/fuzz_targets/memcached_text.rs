//! memcached's text and meta commands. The first byte says whether the client must log in.

#![no_main]

use atoll_fuzz::memcached::{is_end, replies};
use atoll_memcache::MAX_LINE;

atoll_fuzz::fuzzer!(check, seeds);

const FIRST_WORDS: &str = "CLIENT_ERROR DELETED EN END ERROR EX EXISTS HD ME MN NF NOT_FOUND \
                           NOT_STORED NS OK RESET SERVER_ERROR STAT STORED TOUCHED VERSION";

/// No request may make the replies lose their framing, or put a line of its own among them.
fn check(input: &[u8]) -> bool {
    let Some((&login, requests)) = input.split_first() else { return false };
    if requests.starts_with(&[0x80]) {
        return false;
    }
    let replies = replies(requests, login == b'L');
    let (mut rest, mut is_taken) = (&replies[..], !replies.is_empty());
    while !is_end(rest) {
        let end = rest.iter().position(|&byte| byte == b'\n').expect("a line ends");
        let line = rest.split_off(..=end).unwrap().strip_suffix(b"\r\n").expect("with CRLF");
        let line = String::from_utf8_lossy(line);
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["VALUE", _, _, length, ..] | ["VA", length, ..] => {
                let value = &rest[length.parse().expect("a length")..];
                rest = value.strip_prefix(b"\r\n").expect("a value is as long as was said");
            }
            [count] if count.parse::<u64>().is_ok() => {}
            [word, ..] if FIRST_WORDS.split(' ').any(|it| it == word) => {
                is_taken &= !word.ends_with("ERROR");
            }
            _ => panic!("{line:?} is no reply"),
        }
    }
    is_taken
}

fn seeds() -> Vec<Vec<u8>> {
    let long_get = format!("-gets{}\r\n", format!(" {}", "a".repeat(200)).repeat(MAX_LINE / 190));
    let seeds = [
        "-set a 1 0 2\r\n12\r\nget a b\r\ngets a\r\nincr a 5\r\ndecr a 99\r\ndelete a\r\n",
        "-add a 0 9 1 noreply\r\nx\r\nappend a 0 0 1\r\ny\r\nprepend a 0 0 0\r\n\r\ngats 5 a\n",
        "-set a 0 2592001 1\r\nx\r\ncas a 0 -1 1 1\r\ny\r\nreplace a 0 0 1\r\nz\r\ntouch a 1\r\n",
        "-version\r\nstats\r\nstats reset\r\nverbosity 1\r\nflush_all 9\r\nquit\r\n",
        "-ms a 1 T9 F3 c k Oo\r\n7\r\nmg a v f h l s t R30 T1\r\nme a\r\nmd a I T5 q\r\nmn\r\n",
        "-ma YQ== b N0 J5 v t\r\nma a MD D2 C1 E7\r\nms a 1 MA N1 I s\r\n0\r\nmd a x\r\nmg b N9 u\r\n",
        "Lset x 0 0 10\r\nann secret\r\nget a\r\n",
        &long_get,
    ];
    seeds.map(Vec::from).into()
}
