use super::server::converse;

const FLAGS: &[u8] = b"\0\0\0\x04";
const FLAGS_AND_EXPIRY: &[u8] = b"\0\0\0\x04\0\0\0\0";
const NOTHING: Vec<u8> = Vec::new();

/// `parts` are the extras, the key and the value.
fn packet(magic: u8, opcode: u8, status: u8, cas: u64, parts: [&[u8]; 3]) -> Vec<u8> {
    let (body, key) = (parts.concat(), (parts[1].len() as u16).to_be_bytes());
    let start = [magic, opcode, key[0], key[1], parts[0].len() as u8, 0, 0, status];
    [&start[..], &(body.len() as u32).to_be_bytes(), b"echo", &cas.to_be_bytes(), &body].concat()
}

pub fn op(opcode: u8, cas: u64, parts: [&[u8]; 3]) -> Vec<u8> {
    packet(0x80, opcode, 0, cas, parts)
}

fn done(opcode: u8, cas: u64, parts: [&[u8]; 3]) -> Vec<u8> {
    packet(0x81, opcode, 0, cas, parts)
}

fn failed(opcode: u8, status: u8, text: &str) -> Vec<u8> {
    packet(0x81, opcode, status, 0, [b"", b"", text.as_bytes()])
}

#[test]
fn a_packet_has_the_layout_of_the_protocol() {
    converse(&[(
        b"\x80\x0C\0\x01\0\0\0\0\0\0\0\x01\x01\x02\x03\x04\0\0\0\0\0\0\0\0k",
        b"\x81\x0C\0\x01\0\0\0\x01\0\0\0\x01\x01\x02\x03\x04\0\0\0\0\0\0\0\0k",
    )]);
}

#[test]
fn items_are_stored_read_touched_and_deleted() {
    let (key, store) = ([&b""[..], b"a", b""], [FLAGS_AND_EXPIRY, b"a", b"x"]);
    converse(&[
        (op(0x00, 0, key), failed(0x00, 1, "Not found")),
        (op(0x03, 0, store), failed(0x03, 1, "Not found")),
        (op(0x0E, 0, [b"", b"a", b"y"]), failed(0x0E, 5, "Not stored.")),
        (op(0x02, 0, store), done(0x02, 1, Default::default())),
        (op(0x02, 0, store), failed(0x02, 2, "Data exists for key.")),
        (op(0x01, 9, store), failed(0x01, 2, "Data exists for key.")),
        (op(0x0F, 1, [b"", b"a", b"w"]), done(0x0F, 2, Default::default())),
        (op(0x0C, 0, key), done(0x0C, 2, [FLAGS, b"a", b"wx"])),
        (op(0x1C, 0, [FLAGS, b"a", b""]), done(0x1C, 2, [FLAGS, b"", b""])),
        (op(0x1D, 0, [FLAGS, b"a", b""]), done(0x1D, 2, [FLAGS, b"", b"wx"])),
        (op(0x04, 1, key), failed(0x04, 2, "Data exists for key.")),
        (op(0x04, 2, key), done(0x04, 0, Default::default())),
        (op(0x01, 0, [FLAGS_AND_EXPIRY, b"a", &[0x80; 33]]), failed(0x01, 3, "Too large.")),
        (op(0x00, 0, [b"", b"broken", b""]), failed(0x00, 0x86, "no\r\nEND\r\n")),
    ]);
}

#[test]
fn a_count_makes_its_item_unless_the_expiry_says_not_to() {
    let count = |opcode, expiry: u32| {
        let extras =
            [&3u64.to_be_bytes()[..], &10u64.to_be_bytes(), &expiry.to_be_bytes()].concat();
        op(opcode, 0, [&extras, b"a", b""])
    };
    converse(&[
        (count(0x05, u32::MAX), failed(0x05, 1, "Not found")),
        (count(0x05, 0), done(0x05, 1, [b"", b"", &10u64.to_be_bytes()])),
        (count(0x16, 0), NOTHING),
        (count(0x06, u32::MAX), done(0x06, 3, [b"", b"", &4u64.to_be_bytes()])),
    ]);
}

#[test]
fn a_quiet_get_hides_its_miss_and_any_other_its_success() {
    let (key, store) = ([&b""[..], b"a", b""], [FLAGS_AND_EXPIRY, b"a", b""]);
    converse(&[
        ([op(0x09, 0, key), op(0x0D, 0, key), op(0x11, 0, store)].concat(), NOTHING),
        (op(0x09, 0, key), done(0x09, 1, [FLAGS, b"", b""])),
        (op(0x12, 0, store), failed(0x12, 2, "Data exists for key.")),
        (op(0x18, 0, Default::default()), NOTHING),
        (op(0x14, 0, key), failed(0x14, 1, "Not found")),
        (op(0x17, 0, Default::default()), b"<close>".into()),
    ]);
}

#[test]
fn the_server_tells_of_itself_and_takes_a_plain_login() {
    let none = Default::default();
    converse(&[
        (op(0x0A, 0, none), done(0x0A, 0, none)),
        (op(0x0B, 0, none), done(0x0B, 0, [b"", b"", b"1.6.45"])),
        (
            op(0x10, 0, none),
            [done(0x10, 0, [b"", b"group", b"General"]), done(0x10, 0, none)].concat(),
        ),
        (op(0x10, 0, [b"", b"bogus", b""]), failed(0x10, 1, "Not found")),
        (op(0x20, 0, none), done(0x20, 0, [b"", b"", b"PLAIN"])),
        (op(0x21, 0, [b"", b"CRAM-MD5", b"\0ann\0secret"]), failed(0x21, 0x20, "who?")),
        (op(0x21, 0, [b"", b"PLAIN", b""]), failed(0x21, 0x20, "who?")),
        (
            op(0x21, 0, [b"", b"PLAIN", b"x\0ann\0secret"]),
            done(0x21, 0, [b"", b"", b"Authenticated"]),
        ),
        (op(0x7F, 0, [b"ab", b"cd", &[0x80; 99]]), failed(0x7F, 0x81, "Unknown command")),
        (op(0x07, 0, none), [done(0x07, 0, none), b"<close>".into()].concat()),
    ]);
}

#[test]
fn a_header_that_makes_no_sense_ends_the_connection() {
    let noop = op(0x0A, 0, Default::default());
    let mut short = op(0x00, 0, [b"", b"abc", b""]);
    short[11] = 2;
    for (request, reply) in [
        (op(0x00, 0, [b"", b"", b""]), failed(0x00, 4, "Invalid arguments")),
        (op(0x00, 0, [b"", &[b'k'; 251], b""]), failed(0x00, 4, "Invalid arguments")),
        (op(0x05, 0, [FLAGS, b"a", b""]), failed(0x05, 4, "Invalid arguments")),
        (short, failed(0x00, 0x81, "Unknown command")),
        (done(0x00, 0, [b"", b"a", b""]), NOTHING),
    ] {
        let closed = [reply, b"<close>".into()].concat();
        converse(&[
            (&noop, &done(0x0A, 0, Default::default())),
            (&request, &closed),
            (&noop, &NOTHING),
        ]);
    }
}
