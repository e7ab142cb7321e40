use super::server::{Server, converse};
use atoll_memcache::{Decoder, MAX_LINE, Op};
use atoll_model::Error;

const BAD_LINE: &str = "CLIENT_ERROR bad command line format\r\n";

#[test]
fn each_way_to_store_has_its_condition() {
    converse(&[
        ("replace a 0 0 1\r\nx\r\n", "NOT_STORED\r\n"),
        ("append a 0 0 1\r\nx\r\n", "NOT_STORED\r\n"),
        ("cas a 0 0 1 1\r\nx\r\n", "NOT_FOUND\r\n"),
        ("add a 7 0 1\r\nb\r\n", "STORED\r\n"),
        ("add a 0 0 1\r\nx\r\n", "NOT_STORED\r\n"),
        ("append a 0 0 1\r\nc\r\nprepend a 0 0 1\r\na\r\n", "STORED\r\nSTORED\r\n"),
        ("gets a b a\r\n", "VALUE a 7 3 3\r\nabc\r\nVALUE a 7 3 3\r\nabc\r\nEND\r\n"),
        ("cas a 0 0 1 2\r\nx\r\n", "EXISTS\r\n"),
        ("cas a 4294967295 0 2 3\r\n\r\n\r\n", "STORED\r\n"),
        ("  get   a \n", "VALUE a 4294967295 2\r\n\r\n\r\nEND\r\n"),
        ("set a 0 0 0\r\n\r\nget a\r\n", "STORED\r\nVALUE a 0 0\r\n\r\nEND\r\n"),
        ("delete a 0\r\ndelete a\r\n", "DELETED\r\nNOT_FOUND\r\n"),
    ]);
}

#[test]
fn a_count_wraps_upwards_stops_at_zero_and_keeps_its_width() {
    converse(&[
        ("incr a 1\r\n", "NOT_FOUND\r\n"),
        ("set a 3 0 2\r\n99\r\nincr a 1\r\ndecr a 91\r\n", "STORED\r\n100\r\n9\r\n"),
        ("get a\r\n", "VALUE a 3 3\r\n9  \r\nEND\r\n"),
        ("decr a 10\r\nincr a 18446744073709551615\r\n", "0\r\n18446744073709551615\r\n"),
        ("incr a 2\r\n", "1\r\n"),
        ("incr a -1\r\n", "CLIENT_ERROR invalid numeric delta argument\r\n"),
        (
            "set a 0 0 2\r\n1x\r\nincr a 1\r\n",
            "STORED\r\nCLIENT_ERROR cannot increment or decrement non-numeric value\r\n",
        ),
    ]);
}

#[test]
fn an_expiry_is_a_span_a_date_or_past_and_a_touch_keeps_the_version() {
    converse(&[
        ("set a 0 2592000 1\r\nx\r\nmg a t\r\n", "STORED\r\nHD t2592000\r\n"),
        ("touch a 1000000002\r\nmg a t\r\n", "TOUCHED\r\nHD t2\r\n"),
        ("gats 0 a\r\nmg a t\r\n", "VALUE a 0 1 1\r\nx\r\nEND\r\nHD t-1\r\n"),
        ("gat -1 a a\r\n", "VALUE a 0 1\r\nx\r\nEND\r\n"),
        ("set a 0 2592001 1\r\nx\r\ntouch a 0\r\n", "STORED\r\nNOT_FOUND\r\n"),
        ("set a 0 9223372036854775807 1\r\nx\r\nmg a\r\n", "STORED\r\nHD\r\n"),
        ("flush_all 10\r\nmg a\r\nflush_all\r\nmg a\r\n", "OK\r\nHD\r\nOK\r\nEN\r\n"),
    ]);
}

#[test]
fn noreply_silences_errors_too() {
    converse(&[
        ("set a 0 0 1 noreply\r\nx\r\nadd a 0 0 1 noreply\r\ny\r\nincr a 1 noreply\r\n", ""),
        ("touch a never noreply\r\nverbosity 1 noreply\r\ndelete broken noreply\r\n", ""),
        (&format!("set b 0 0 33 noreply\r\n{}\r\n", "x".repeat(33)), ""),
        ("get a b\r\n", "VALUE a 0 1\r\nx\r\nEND\r\n"),
        ("flush_all noreply\r\ndelete noreply\r\n", "NOT_FOUND\r\n"),
    ]);
}

#[test]
fn the_value_of_a_refused_write_is_never_taken_for_a_command() {
    converse(&[
        (&*format!("set {} 0 0 4\r\nquit\r\n", "k".repeat(251)), BAD_LINE),
        ("set a 4294967296 0 4\r\nquit\r\n", BAD_LINE),
        ("cas a 0 0 4 x\r\nquit\r\n", BAD_LINE),
        (
            &format!("set a 0 0 36\r\n{}\r\n", "quit\r\n".repeat(6)),
            "SERVER_ERROR object too large for cache\r\n",
        ),
        ("set a 0 0 1\r\nxyz\r\n", "CLIENT_ERROR bad data chunk\r\nERROR\r\n"),
        ("set a 0 0 -1\r\n", BAD_LINE),
        ("get a\r\n", "END\r\n"),
    ]);
}

#[test]
fn an_error_is_one_line_and_ends_the_reply_to_a_get() {
    converse(&[
        ("set a 0 0 1\r\nx\r\n", "STORED\r\n"),
        ("get a broken a broken\r\n", "VALUE a 0 1\r\nx\r\nSERVER_ERROR no  END  \r\n"),
        (&format!("get a {}\r\n", "k".repeat(251)), BAD_LINE),
        ("get b\r\n", "END\r\n"),
    ]);
}

#[test]
fn only_a_get_may_be_longer_than_a_line() {
    let (keys, hit) = (" a bb".repeat(MAX_LINE), "VALUE a 0 1\r\nx\r\n");
    converse(&[
        ("set a 0 0 1\r\nx\r\n", "STORED\r\n"),
        (&format!("gat 0{keys}\r\n"), &(hit.repeat(MAX_LINE) + "END\r\n")),
        (&format!("get a {}{keys}\r\n", "k".repeat(2 * MAX_LINE)), &format!("{hit}{BAD_LINE}")),
        (&format!("delete{keys}\r\nmn\r\n"), "CLIENT_ERROR line too long\r\n<close>"),
    ]);
}

#[test]
fn commands_about_the_server_are_answered_or_refused() {
    converse(&[
        ("version\r\nverbosity 5\r\n", "VERSION 1.6.45\r\nOK\r\n"),
        ("stats\r\nstats reset\r\n", "STAT group General\r\nEND\r\nRESET\r\n"),
        ("stats slabs\r\nstats bogus\r\n", "STAT group Classes\r\nEND\r\nERROR\r\n"),
        ("\r\nget\r\nverbosity\r\nset a 0 0\r\nGET a\r\n", &"ERROR\r\n".repeat(5)),
        (
            "shutdown\r\n",
            "CLIENT_ERROR Atoll does not serve commands that administer memcached\r\n",
        ),
        ("quit\r\nversion\r\n", "<close>"),
    ]);
}

#[test]
fn a_set_is_a_login_until_one_succeeds() {
    let mut server = Server::new();
    server.must_log_in = true;
    assert_eq!(server.feed(b"set k 0 0 3\r\nann\r\n"), b"CLIENT_ERROR who?\r\n");
    assert_eq!(server.feed(b"set k 0 0 10\r\nann secret\r\nget k\r\n"), b"STORED\r\nEND\r\n");
}

#[test]
fn a_value_can_be_refused_before_it_has_come() {
    let (mut decoder, mut input) = (Decoder::new(100), "set a 0 0 6\r\nmn".into());
    assert_eq!((decoder.decode(&mut input), decoder.awaited()), (None, 8));
    let error = Error::unavailable("no room");
    let refusal = decoder.refuse_value(error.clone()).unwrap();
    assert_eq!(refusal.op, Op::Refuse { error, outdated: Some("a".into()) });
    input.extend_from_slice(b"\r\nmn\r\nquit\r\n");
    assert_eq!(decoder.decode(&mut input).unwrap().op, Op::Close);
}
