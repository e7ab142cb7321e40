//! A connection to the server that the protocols' own tests use, which checks that what the decoder
//! keeps stays within its bound.

#[allow(dead_code)]
#[path = "../../host/memcache/tests/memcache_protocol/server.rs"]
mod server;

use crate::input::pieces;
use server::Server;

/// The replies to a connection's bytes, which must not depend on how those arrive.
pub fn replies(requests: &[u8], must_log_in: bool) -> Vec<u8> {
    let converse = |pieces: &[&[u8]]| {
        let mut server = Server::new();
        server.must_log_in = must_log_in;
        pieces.iter().map(|piece| server.feed(piece)).collect::<Vec<_>>().concat()
    };
    let replies = converse(&[requests]);
    assert_eq!(converse(&pieces(requests)), replies);
    replies
}

/// Whether no reply is left: the server shows a close as these bytes.
pub fn is_end(replies: &[u8]) -> bool {
    matches!(replies, b"" | b"<close>")
}
